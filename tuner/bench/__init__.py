"""Ground testing: the Helmholtz cage, magnetometer calibration, and a board in the loop."""
