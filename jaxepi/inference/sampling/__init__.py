"""Markov chains that draw from the posterior of a fit."""
