"""The data as functions of time: the terms θ(t) and their power series."""
