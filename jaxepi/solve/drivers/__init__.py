"""What acts on a path besides its flows: regimes, noise and the filter."""
