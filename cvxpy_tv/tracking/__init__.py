"""Following the standard form along t: methods, crossings, restarts. Numbers only."""
