"""Smooth trends over space."""

from __future__ import annotations

import itertools

import numpy as np


def polynomial(offsets: np.ndarray, degree: int) -> np.ndarray:
    """Every product of up to ``degree`` coordinates, as columns; the first is constant."""
    padded = np.column_stack([np.ones(len(offsets)), offsets])
    terms = itertools.combinations_with_replacement(range(4), degree)
    return np.column_stack([padded[:, term].prod(axis=1) for term in terms])
