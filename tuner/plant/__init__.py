"""What is true of the spacecraft, one piece of hardware or physics to a file."""
