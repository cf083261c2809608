"""What flight software can read."""
