"""Whether a few whole people start a major outbreak."""
