"""The group report and its figures."""
