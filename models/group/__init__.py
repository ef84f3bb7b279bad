"""Statistics across subjects: designs, tests and running moments."""
