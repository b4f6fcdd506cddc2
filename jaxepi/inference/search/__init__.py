"""The search for the highest likelihood or posterior density, and intervals around it."""
