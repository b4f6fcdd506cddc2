"""The text and JSON that several commands print."""
