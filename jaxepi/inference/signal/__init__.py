"""The Wonham filter of a recorded signal."""
