"""The loop that joins segments into a path, across changes of face."""
