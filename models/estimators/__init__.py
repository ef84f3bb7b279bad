"""The estimators, which turn a run's images into maps.

Each is ``fit_<name>(FitInput, **options) -> Estimate``. ``contract`` defines those two types, and
``catalogue`` lists the estimators with what each one needs.
"""
