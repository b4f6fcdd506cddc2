"""Reading single cells: numbers, dates and weeks."""
