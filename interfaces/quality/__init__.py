"""The quality control step of one run."""
