"""Gain tables for flight software, from a results folder."""
