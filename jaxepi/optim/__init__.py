"""Minimisation and root finding, for any objective."""
