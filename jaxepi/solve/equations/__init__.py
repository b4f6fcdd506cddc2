"""A model's equations in the form that the schemes step."""
