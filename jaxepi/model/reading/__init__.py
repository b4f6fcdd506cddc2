"""From what a user writes to a checked declaration."""
