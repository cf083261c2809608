"""What flight software can drive."""
