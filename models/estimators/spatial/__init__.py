"""Empirical Bayes spatial priors: their strength is estimated from the map that they are applied to.

``predictors`` predicts each voxel from its neighbours, leaving the voxel itself out. ``shrinkage`` builds a
mixture prior from those predictions and computes the posterior. The ``bayes`` estimator uses both.
"""
