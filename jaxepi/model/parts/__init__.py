"""The optional tables of a model, one to a file."""
