"""Fits a mission's keys to telemetry, by replaying short arcs of the log through the simulator."""
