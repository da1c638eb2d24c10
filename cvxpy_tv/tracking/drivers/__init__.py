"""The three users of the loop: a span, times on demand, and a line between two data."""
