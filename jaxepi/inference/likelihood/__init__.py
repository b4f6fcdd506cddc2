"""The likelihood of observations: along one path, or by a particle filter."""
