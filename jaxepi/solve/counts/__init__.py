"""The two methods of `[counts]`: their schemes, their drivers, and checks on a request."""
