"""Two-stage least squares (Lahiri 2020): ``recovery`` is stage 1 and ``att_search`` is stage 2."""
