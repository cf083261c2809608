"""What a working day adds to the spacecraft: power, keep-out cones, and the passes and eclipses that it expects."""
