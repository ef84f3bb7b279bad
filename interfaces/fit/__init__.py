"""Steps that apply an estimator and publish its maps."""
