"""Policies that hold for ever, judged by their long-run cost."""
