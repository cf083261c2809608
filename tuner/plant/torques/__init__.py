"""What acts on the body unasked."""
