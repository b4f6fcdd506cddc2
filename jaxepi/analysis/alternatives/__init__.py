"""Comparing a scenario with its alternatives, on the same random numbers."""
