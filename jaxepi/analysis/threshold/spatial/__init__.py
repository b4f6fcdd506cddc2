"""The threshold of a spatial model."""
