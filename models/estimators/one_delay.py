"""The kinetic model's CBF for a scan with one delay, which is reported beside the consensus formula's."""

from __future__ import annotations

from .catalogue import ESTIMATORS
from .contract import Estimate, FitInput


def fit_model_beside_formula(data: FitInput) -> Estimate | None:
    """Fit ``bayes`` to a scan with one delay; return None for other scans, and if CBF is only relative."""
    timing = data.difference_timing
    if timing is None or timing.n_measurements > 1 or timing.scheme.why_no_kinetic_model(timing):
        return None
    return None if data.relative else ESTIMATORS["bayes"].fit(data)
