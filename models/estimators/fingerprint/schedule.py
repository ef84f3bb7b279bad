"""Fingerprinting schedules as timing tables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ....errors import InputError
from ...scan.acquisition import Acquisition

FRAME_KINDS = ("label", "control", "silence")  # a silent frame has no labeling RF
_PAPER_DELAY = 0.055  # seconds from the end of labeling to the excitation (Lahiri 2020)
_PAPER_WAIT = 0.0824  # seconds for the readout and adjustment, before the next label (Lahiri 2020)
_SHORTEST_DURATION = 0.05  # seconds
# Relative label durations at evenly spaced points of the default schedule. Short frames are sensitive to ATT,
# long ones to M0 and CBF, and the change between them to T1.
_DEFAULT_PROFILE = (1.9, 0.25, 0.2, 2.4, 0.5, 0.2, 1.6)
_DEFAULT_KIND_FRACTIONS = (0.5, 0.25, 0.25)  # of the frames, in the order of FRAME_KINDS


def fingerprint_acquisition(
    durations: ArrayLike,
    order: Sequence[str] | np.ndarray,
    *,
    delay: float = _PAPER_DELAY,
    wait: float = _PAPER_WAIT,
    flip_angle: float = 90.0,
    slice_offsets: ArrayLike = (),
) -> Acquisition:
    """Build the timing table of a schedule, in which each frame lasts ``wait + duration + delay``.

    Parameters
    ----------
    durations
        (N,) the label duration of each frame, in seconds.
    order
        (N,) each frame's kind: one of ``FRAME_KINDS``, or its index there. A silent frame lasts as long as
        any other, and is written as a control with a label duration of 0.
    delay, wait
        Seconds from the end of labeling to the excitation, and from the excitation to the next label.
    flip_angle
        Degrees.
    slice_offsets
        Seconds by which each slice is read after the first; empty for 3D or one slice.
    """
    durations, kinds = np.asarray(durations, dtype=float), np.asarray(order)
    if kinds.dtype.kind in "iu":
        kinds = np.array(FRAME_KINDS)[kinds]
    if kinds.shape != durations.shape or not np.isin(kinds, FRAME_KINDS).all():
        raise InputError(f"Give one of {', '.join(FRAME_KINDS)} for each of the {durations.size} durations.")
    return Acquisition(
        "PCASL",
        np.where(kinds == "label", "label", "control").tolist(),
        np.where(kinds == "silence", 0.0, durations),
        delay,
        (wait + durations + delay).round(9),
        flip_angle,
        slice_offsets=slice_offsets,
        fingerprinting=True,
    )


def default_schedule(
    n_frames: int = 700, scan_time: float = 600.0, *, seed: int = 0, slice_offsets: ArrayLike = ()
) -> Acquisition:
    """Build a fingerprinting schedule whose label durations sweep between short and long.

    Parameters
    ----------
    n_frames
        How many volumes.
    scan_time
        Seconds.
    seed
        For the random order of labels, controls and silences.
    slice_offsets
        Seconds by which each slice is read after the first. The wait before each label is extended to fit.

    Returns
    -------
    Acquisition
        Of ``n_frames`` rows.

    Raises
    ------
    InputError
        If the frames are too few, or do not fit in the time.

    Examples
    --------
    >>> len(default_schedule(200, scan_time=180))
    200
    """
    wait = _PAPER_WAIT + float(np.asarray(slice_offsets, float).max(initial=0.0))
    shortest_frame = wait + _SHORTEST_DURATION + _PAPER_DELAY
    if n_frames < len(_DEFAULT_PROFILE) or not n_frames * shortest_frame <= scan_time < np.inf:
        raise InputError(
            f"A schedule of {n_frames} frames in {scan_time:g} s is not possible. It needs at least "
            f"{len(_DEFAULT_PROFILE)} frames, and at least {shortest_frame:.3g} s for each. Change the "
            "number of frames or the scan time."
        )
    knots = np.linspace(0, 1, len(_DEFAULT_PROFILE))
    profile = np.interp(np.linspace(0, 1, n_frames), knots, _DEFAULT_PROFILE)
    durations = _SHORTEST_DURATION + profile / profile.sum() * (scan_time - n_frames * shortest_frame)
    kinds = np.searchsorted(np.cumsum(_DEFAULT_KIND_FRACTIONS), (np.arange(n_frames) + 0.5) / n_frames)
    order = np.random.default_rng(seed).permutation(kinds)
    return fingerprint_acquisition(durations.round(4), order, wait=wait, slice_offsets=slice_offsets)
