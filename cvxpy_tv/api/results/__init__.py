"""What a run returns: paths, points, events, derivatives and diagnoses."""
