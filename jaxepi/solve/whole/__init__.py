"""Whole people: how the state holds them, and the ways in which they move."""
