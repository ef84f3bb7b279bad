"""Statistics across subjects: design matrices, hypothesis tests, mean maps and outliers."""
