"""What ``network`` learned of a scan besides its maps, and how that is told."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ....messages import Message
from ...kinetics.two_compartment import CBF, FingerprintModel
from .likelihood import Likelihood
from .misfit import ModelTest
from .noise import Correlation
from .pooled_transit import TransitFit
from .rhythms import Rhythms
from .slice_profile import Layered

FEWEST_POOLED = 20  # voxels that a spatial prior, or anything else of the whole scan, can be learned from
MOST_DROPPED = 0.2  # of the frames
_MANY_DROPPED = 0.05
# On the variance that voxels share: one unlucky draw of that error puts a whole tissue out of its intervals.
_SHARED_MARGIN = 1.5
_MOST_NAMED = 20  # frames in a message


@dataclass
class Findings:
    """What a fit learned besides its parameters.

    Attributes
    ----------
    sd
        (V, 6) given everything else that is here.
    floor
        The noise floor that was removed, in the series' units.
    test
        None if there were too few voxels to learn anything of the whole scan.
    """

    sd: np.ndarray
    floor: float = 0.0
    correlation: Correlation = field(default_factory=Correlation)
    rhythms: Rhythms | None = None
    transit: TransitFit | None = None
    test: ModelTest | None = None

    def total_sd(self) -> np.ndarray:
        """``sd`` with the errors that all voxels share."""
        sd = self.sd.copy()
        shared = _SHARED_MARGIN * sum(part.cbf_variance for part in (self.rhythms, self.transit) if part)
        sd[:, CBF] = np.sqrt(sd[:, CBF] ** 2 + shared)
        return self.test.widened(sd) if self.test else sd


def additions(model: FingerprintModel) -> str:
    """What the model holds beyond the published one, as the end of a sentence."""
    transit, pulse = model.transit, model.excitation
    parts = [
        (transit.dispersion, "gamma-distributed transit times with a coefficient of variation of {:.2f}"),
        (transit.tissue_lag, "a lag of {:.2f} s from arteries to tissue"),
        (transit.white_delay, "label reaching a voxel's white matter {:.2f} s after its grey"),
        (isinstance(pulse, Layered), "a slice profile that was fitted to the scan"),
        (pulse.slab_time, "excitation of blood for {:g} s before it arrives"),
    ]
    held = [text.format(value) for value, text in parts if value]
    return f", allowing for {' and '.join(held)}" if held else ""


def sidecar_facts(fit: Likelihood, found: Findings) -> dict[str, Any]:
    """JSON-ready; docs/fingerprinting.md explains each key."""
    transit, pulse, sds = fit.model.transit, fit.model.excitation, found.transit.sds if found.transit else {}
    terms = {"dispersion": 0, "tissue_lag": 0, "white_delay": 0} | sds
    profile, rhythms, test = pulse.slice_profile, found.rhythms, found.test
    if isinstance(pulse, Layered) and isinstance(profile, str) and profile == "none":
        profile = "auto"
    return {
        "DriftPeakToPeak": round(float(np.ptp(fit.gain)), 5),
        "LocalDriftSD": round(float(np.linalg.norm(fit.basis @ fit.local_drift) / len(fit.basis) ** 0.5), 5),
        "Transit": {_key(name): round(getattr(transit, name), 3) for name in terms},
        "TransitSD": {_key(name): round(sd, 3) for name, sd in sds.items()},
        "SliceProfile": profile if isinstance(profile, str) else list(map(float, profile)),
        "SliceLayers": _layers(pulse) if isinstance(pulse, Layered) else None,
        "SlabTime": pulse.slab_time,
        "DroppedFrames": _dropped(fit),
        "NoiseFloor": float(f"{found.floor:.4g}"),
        "NoiseInflation": round(found.correlation.inflation, 2),
        "Rhythms": rhythms and {"RMS": round(rhythms.size, 5), "Frequency": round(rhythms.frequency, 2)},
        "ModelTest": test and {"Passed": test.passed, "Ratio": round(test.ratio, 2), "Cause": test.cause},
    }


def describe_findings(fit: Likelihood, found: Findings) -> tuple[tuple[Message, ...], tuple[Message, ...]]:
    """The warnings and the notes."""
    warnings, notes = list(found.test.warnings() if found.test else ()), []
    if not found.test:
        warnings.append(
            Message(
                "fingerprint-few-voxels",
                f"Fewer than {FEWEST_POOLED} voxels cannot show dispersion, breathing or a misfit, any of "
                "which would bias CBF. Fit the whole brain, and mask the maps afterwards.",
            )
        )
    if dropped := _dropped(fit):
        named = ", ".join(str(frame + 1) for frame in dropped[:_MOST_NAMED]) + "..." * (
            len(dropped) > _MOST_NAMED
        )
        text = f"Frames with a spike or a like artefact were left out, counting from 1: {named}."
        if (share := len(dropped) / len(fit.model.acquisition)) > _MANY_DROPPED:
            advice = (
                f" They are {share:.0%} of the scan, and weaker ones may remain. Have the scanner checked."
            )
            warnings.append(Message("fingerprint-many-spikes", text + advice))
        else:
            notes.append(Message("fingerprint-spikes", text))
    if rhythms := found.rhythms:
        text = (
            f"A rhythm such as breathing or pulse, of {rhythms.size:.2%} of the signal and strongest near "
            f"{rhythms.frequency:.2f} Hz, was removed. The SD of CBF holds what may be left of it."
        )
        notes.append(Message("fingerprint-rhythms", text))
    if found.floor:
        text = f"The background shows a noise floor of {found.floor:.3g}, which was removed."
        notes.append(Message("fingerprint-noise-floor", text))
    if (inflation := found.correlation.inflation) > 1:
        text = (
            f"About {inflation:.1f} voxels share their noise. The spatial prior and the SD maps allow for it."
        )
        notes.append(Message("fingerprint-noise-correlated", text))
    return tuple(warnings), tuple(notes)


def _dropped(fit: Likelihood) -> list[int]:
    return np.setdiff1d(np.arange(len(fit.model.acquisition)), fit.frames).tolist()


def _layers(pulse: Layered) -> dict[str, Any]:
    facts = {"Angles": pulse.angles, "Shares": pulse.shares, "FlipAngle": pulse.flip, "Slopes": pulse.slopes}
    return {key: np.asarray(values).round(4).tolist() for key, values in facts.items()}


def _key(name: str) -> str:
    return name.title().replace("_", "")
