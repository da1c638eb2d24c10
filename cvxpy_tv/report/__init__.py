"""What people read: tables, plots and the progress bar."""
