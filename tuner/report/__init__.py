"""Results and missions, for people to read."""
