"""Newton's method at one time, which turns a good guess into an optimal state."""
