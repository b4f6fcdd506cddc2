"""What is observed, how it is distributed, and when."""
