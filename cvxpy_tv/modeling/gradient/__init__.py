"""Derivatives between the Parameters and the terms θ, and of the user's expressions."""
