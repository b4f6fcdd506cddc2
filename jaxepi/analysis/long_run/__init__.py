"""Long-run means, stationary densities and extinction."""
