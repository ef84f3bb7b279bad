"""Two-stage least squares (Lahiri 2020)."""
