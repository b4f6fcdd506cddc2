"""Policies that change over a finite time."""
