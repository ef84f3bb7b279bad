"""The Bayesian estimator. docs/bayes.md derives it."""
