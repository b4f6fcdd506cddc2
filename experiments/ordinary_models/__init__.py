"""Seeded ordinary models, on which jaxepi is compared with plain SciPy and NumPy."""
