"""Fingerprinting schedules as timing tables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ....errors import InputError
from ...scan.acquisition import Acquisition

FRAME_KINDS = ("label", "control", "silence")
DELAY = 0.055  # from the end of labeling to the excitation (Lahiri 2020)
WAIT = 0.0824  # readout and adjustment, before the next label (Lahiri 2020)
_SHORTEST_DURATION = 0.05
# Short frames tell the transit time, long ones M0 and CBF, and the change between them T1.
_DEFAULT_PROFILE = (1.9, 0.25, 0.2, 2.4, 0.5, 0.2, 1.6)
_DEFAULT_SHARES = (0.5, 0.25, 0.25)


def fingerprint_acquisition(
    durations: ArrayLike,
    order: Sequence[str] | np.ndarray,
    *,
    delay: float = DELAY,
    wait: float = WAIT,
    flip_angle: float = 90.0,
    slice_offsets: ArrayLike = (),
) -> Acquisition:
    """The table of frames that each last ``wait + duration + delay`` seconds.

    ``order`` gives each frame's kind, as one of ``FRAME_KINDS`` or as its position there. A silent frame
    takes its time too, and is written as a control of duration 0.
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
    """A fingerprinting schedule whose label durations sweep between short and long.

    Parameters
    ----------
    n_frames
        How many volumes.
    scan_time
        Seconds.
    seed
        Of the order of labels, controls and silences.
    slice_offsets
        Seconds after the first slice, one a slice. The wait before each label holds them all.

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
    wait = WAIT + float(np.asarray(slice_offsets, float).max(initial=0.0))
    shortest_frame = wait + _SHORTEST_DURATION + DELAY
    if n_frames < len(_DEFAULT_PROFILE) or not n_frames * shortest_frame <= scan_time < np.inf:
        raise InputError(
            f"{n_frames} frames do not make a schedule of {scan_time:g} s: it needs at least "
            f"{len(_DEFAULT_PROFILE)} frames of {shortest_frame:.3g} s or more."
        )
    knots = np.linspace(0, 1, len(_DEFAULT_PROFILE))
    profile = np.interp(np.linspace(0, 1, n_frames), knots, _DEFAULT_PROFILE)
    durations = _SHORTEST_DURATION + profile / profile.sum() * (scan_time - n_frames * shortest_frame)
    kinds = np.searchsorted(np.cumsum(_DEFAULT_SHARES), (np.arange(n_frames) + 0.5) / n_frames)
    order = np.random.default_rng(seed).permutation(kinds)
    return fingerprint_acquisition(durations.round(4), order, wait=wait, slice_offsets=slice_offsets)
