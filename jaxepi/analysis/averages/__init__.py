"""Time averages along simulated paths, refined until their error is small enough."""
