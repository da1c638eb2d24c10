"""The methods, each of which extends an optimal state to a segment of the path."""
