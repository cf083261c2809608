"""The jitted simulation loop. Plain SI numbers in, plain SI numbers out."""
