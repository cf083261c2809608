"""What is wrong with a mission, or legal but unlikely to be meant."""
