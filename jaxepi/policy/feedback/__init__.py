"""Policies that respond to the state of the epidemic."""
