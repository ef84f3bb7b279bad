"""What each imported session holds, and how its ASL protocol differs from that of the other sessions."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..bids.layout import entities, images_in, stem
from ..io.images import read_header
from ..io.text import read_json

# A table's column, and the folder and suffixes of the images that it counts.
KINDS = {
    "asl": ("perf", ("asl",)),
    "m0scan": ("perf", ("m0scan",)),
    "fieldmap": ("fmap", ("phasediff", "phase1", "fieldmap", "epi", "m0scan")),
    **{suffix: ("anat", (suffix,)) for suffix in ("T1w", "T2w", "FLAIR", "UNIT1", "MP2RAGE")},
}
_COMPARED = (
    "Manufacturer", "ManufacturersModelName", "SoftwareVersions", "MagneticFieldStrength", "ReceiveCoilName",
    "PulseSequenceDetails", "MRAcquisitionType", "ArterialSpinLabelingType", "PostLabelingDelay",
    "LabelingDuration", "BolusCutOffDelayTime", "LabelingEfficiency", "BackgroundSuppression",
    "BackgroundSuppressionNumberPulses", "M0Type", "TotalAcquiredPairs", "RepetitionTimePreparation",
    "EchoTime", "FlipAngle", "PhaseEncodingDirection",
)  # fmt: skip


@dataclass(frozen=True)
class Inventory:
    """A session's number of images of each of ``KINDS``, and by ASL run the protocol's values as text."""

    counts: dict[str, int]
    protocols: dict[str, dict[str, str]]


def take_inventory(folder: Path) -> Inventory:
    """Count the images in a session's folder, and read the protocol of each ASL run."""
    counts = {
        kind: sum(len(images_in(folder / place, suffix)) for suffix in suffixes)
        for kind, (place, suffixes) in KINDS.items()
    }
    protocols: dict[str, dict[str, str]] = {}
    seen: Counter[str] = Counter()
    for image in sorted(
        images_in(folder / "perf", "asl"), key=lambda path: entities(path).get("run", "").zfill(9)
    ):
        own = entities(image)
        labels = "_".join(f"{key}-{own[key]}" for key in ("task", "acq", "echo") if key in own)
        seen[labels] += 1
        name = " ".join(filter(None, [labels, f"run {seen[labels]}" if seen[labels] > 1 else ""]))
        sidecar, header = read_json(image.with_name(f"{stem(image)}_asl.json")), read_header(image)
        protocols[name] = {key: _shown(sidecar.get(key)) for key in _COMPARED} | {
            "matrix": "x".join(map(str, header.shape[:3])),
            "voxel size": "x".join(f"{size:.3g}" for size in np.linalg.norm(header.affine[:3, :3], axis=0)),
        }
    return Inventory(counts, protocols)


def _shown(value: Any) -> str:
    """Return a field as text, without the digits that vary from scan to scan or the repeats in a list."""
    if isinstance(value, list):
        return ",".join(dict.fromkeys(_shown(item) for item in value if item))
    if isinstance(value, bool):
        return str(value).lower()
    return "none" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def differences(sessions: Mapping[str, Inventory]) -> dict[str, list[str]]:
    """Return, for each session with ASL, where it departs from the most common count or value."""
    sessions = {name: one for name, one in sessions.items() if one.protocols}
    values: dict[str, dict[str, str]] = defaultdict(dict)
    for name, one in sessions.items():
        for kind, number in one.counts.items():
            values[f"{kind} images"][name] = str(number)
        labels = sorted({run.partition(" ")[0] for run in one.protocols if "-" in run})
        values["labels"][name] = " ".join(labels) or "none"
        for run, protocol in one.protocols.items():
            for key, value in protocol.items():
                values[f"{run} {key}".strip()][name] = value
    found: dict[str, list[str]] = {name: [] for name in sessions}
    for what, by_session in values.items():
        (usual, most), *others = Counter(by_session.values()).most_common()
        tied = others and others[0][1] == most
        for name, value in by_session.items():
            if value != usual:
                found[name].append(f"{what} {value} ({'others' if tied else 'most'}: {usual})")
    return found
