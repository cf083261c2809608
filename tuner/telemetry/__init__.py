"""Reads logs as ground systems and terminals export them."""
