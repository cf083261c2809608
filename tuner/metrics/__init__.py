"""What is measured of a flight."""
