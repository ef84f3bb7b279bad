"""Measures of a run, whether it is plausible, and how it stands in its group."""
