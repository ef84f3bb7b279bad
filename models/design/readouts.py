"""The precision of an acquired protocol that has a Look-Locker train or several echoes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..kinetics.model import KineticModel, Readouts
from ..kinetics.multi_echo import MultiEcho
from ..kinetics.readouts import as_read_out
from ..preprocessing.subtraction import pair_volumes
from ..scan.acquisition import Acquisition
from .priors import Prior

_STEP = 1e-4  # of a logarithm
_LOG_TEXCH_SD = 0.8  # what is known of the exchange time beforehand
_VALUES_AT_ONCE = 200_000


def readout_information(
    scan: Acquisition, prior: Prior, model: KineticModel, t1_blood: float, signal_to_noise: float, count: int
) -> np.ndarray:
    """Fisher matrices (samples, count, count) of CBF, ATT and T1, with any exchange time unknown too.

    ``signal_to_noise`` turns ``model.tissue`` at unit CBF into SDs of one pair, at 90 degrees and the first
    echo.
    """
    pairing = pair_volumes(scan)
    _, first, members = np.unique(pairing.timing.measurement_groups(), return_index=True, return_inverse=True)
    worth = [2 / np.dot(d.weights, d.weights) if len(d.weights) > 1 else 1.0 for d in pairing.differences]
    gain = signal_to_noise * (np.sin(np.radians(scan.look_locker[0][1])) if scan.look_locker else 1.0)
    timing, precision = pairing.timing.select(first), np.bincount(members, worth) * gain**2
    model = as_read_out(model, timing)
    model.require_support(timing)
    if isinstance(model, MultiEcho) and not model.texch:
        model = replace(model, texch=MultiEcho.texch)
    chunk, parts = _VALUES_AT_ONCE // len(timing) + 1, []
    for start in range(0, len(prior.att), chunk):
        cbf, att, t1, offset = (column[start : start + chunk, None] for column in prior[:4])
        at = Readouts.of(timing, t1_blood, offset)
        curve, by_att, by_t1 = model.tissue_gradient(at, att, t1)
        gradients = np.stack((curve, cbf * by_att, cbf * by_t1)[:count], axis=1)
        weighted = gradients * precision
        parts.append(weighted @ gradients.swapaxes(1, 2))
        if isinstance(model, MultiEcho):
            longer = replace(model, texch=model.texch * np.exp(_STEP))
            slope = cbf * (longer.tissue(at, att, t1) - curve) / _STEP
            shared, own = weighted @ slope[..., None], slope**2 @ precision + _LOG_TEXCH_SD**-2
            parts[-1] -= shared @ shared.swapaxes(1, 2) / own[:, None, None]
    return np.concatenate(parts)


def readout_note(scan: Acquisition) -> str:
    """What such a score rests on."""
    parts = ["each Look-Locker readout's flip angle and the label that it uses up"] * bool(scan.look_locker)
    parts += [
        "the decay across its echoes, with independent noise and the exchange time unknown"
    ] * scan.multi_echo
    return (
        f"Your protocol's score allows for {', and for '.join(parts)}. Any other protocol here has one "
        "readout of 90 degrees at the first echo, and the figures draw yours as if it had too."
    )
