"""The model without infection, and a rare infection on top of it."""
