"""Forecasts from the data up to a date, and how well such forecasts have done."""
