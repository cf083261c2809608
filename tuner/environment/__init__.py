"""Orbit, field, Sun and air along each case's path. None of it depends on the gains."""
