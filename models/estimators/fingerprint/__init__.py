"""ASL fingerprinting (Lahiri 2020): the signal model, networks and estimators."""
