"""Estimates of parameters, with their intervals and forecasts."""
