"""What is done to a fingerprint before a network sees it (Lahiri 2020, sections 2.4 and 2.5)."""

from __future__ import annotations

import numpy as np

FILTER_ORDER = 4
CUTOFF = 0.05  # of the frame rate


def normalise(fingerprints: np.ndarray) -> np.ndarray:
    """Divide each row by its first frame. A row that does not start above 0 becomes 0."""
    first = fingerprints[..., :1]
    return fingerprints / np.where(first > 0, first, np.inf).astype(first.dtype)


def high_pass(fingerprints: np.ndarray) -> np.ndarray:
    """Remove drift from each row with a Butterworth filter; the label's pattern is faster, and passes."""
    from scipy.signal import butter, sosfilt

    sections = butter(FILTER_ORDER, CUTOFF, "highpass", fs=1.0, output="sos")
    return sosfilt(sections.astype(np.result_type(fingerprints, np.float32)), fingerprints)
