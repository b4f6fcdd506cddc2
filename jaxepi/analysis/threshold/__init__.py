"""The threshold λ and R0, with one file for each method."""
