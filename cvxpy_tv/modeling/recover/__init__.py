"""The way back: from samples to the user's values, duals and ranks."""
