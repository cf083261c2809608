"""Studies of given gains: single histories, Monte Carlo campaigns and sweeps."""
