"""Head motion: estimating it under changing contrast, and undoing it."""
