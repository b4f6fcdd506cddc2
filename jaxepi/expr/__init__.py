"""Expressions: parsing, evaluation, and what their form proves."""
