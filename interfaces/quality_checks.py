"""Applying the plausibility checks to one run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..formats.bids.run import Run
from ..formats.images import Image, load_image
from ..messages import Message
from ..models.acquisition import PERFUSION_TYPES, Acquisition
from ..models.preprocessing.subtraction import mean_difference
from ..models.quality import plausibility


@dataclass(frozen=True, kw_only=True)
class Results:
    """A processed run. ``differences`` is (voxels, pairs), and ``motion`` (volumes, 6)."""

    run: Run
    acquisition: Acquisition
    series: Image
    raw_series_file: str
    mask: np.ndarray
    reference: np.ndarray
    maps: dict[str, np.ndarray]
    differences: np.ndarray | None
    difference_timing: Acquisition
    motion: np.ndarray | None

    @property
    def length(self) -> float:
        """Of the brain, in mm."""
        return plausibility.brain_length(self.mask, self.series.voxel_size)


def check_flow(results: Results) -> Message | None:
    """Whether there is any perfusion signal."""
    if results.differences is None:
        return None
    groups = results.difference_timing.measurement_groups()
    return plausibility.no_flow(results.differences, groups, results.mask)


def check_cbf(results: Results, measures: Mapping[str, float | None], m0_scale: float) -> Message | None:
    """Whether absolute CBF is physiological, and what might be wrong if it is not."""
    cbf, what = measures["cbf_gm"], "Grey-matter CBF"
    if cbf is None:
        cbf, what = measures["cbf_brain"], "The brain's median CBF"
    if cbf is None or not (problem := plausibility.implausible_cbf(cbf, what, results.length)):
        return None
    run = results.run
    if run.acquisition.fingerprinting:
        advice = "Check that the labeling worked, and that the sidecar holds the schedule that was run."
    elif not len(run.acquisition.indices(*PERFUSION_TYPES)):
        advice = "Check the units of the scanner's CBF map."
    else:
        advice = plausibility.scaling_advice(cbf, results.length, m0_scale, run.manufacturer, run.excitations)
    return Message("cbf-implausible", f"{problem} {advice}")


def check_images(results: Results, *, perfused: bool, user_mask: bool) -> list[Message]:
    """What is wrong with the noise, M0, the mask and the motion."""
    m0 = _stored_m0(results.run, results.raw_series_file)
    perfusion = (
        mean_difference(results.series.data, results.acquisition)
        if perfused and not results.acquisition.fingerprinting
        else None
    )
    differences = results.differences if perfused else None
    warnings = [
        None if differences is None else plausibility.mostly_noise(differences),
        None if m0 is None else plausibility.clipped_m0(m0),
        plausibility.missed_brain(
            results.mask, results.series.voxel_size, results.reference, perfusion, user_mask
        ),
        None if results.motion is None else plausibility.much_motion(results.motion, results.length),
    ]
    return [warning for warning in warnings if warning]


def _stored_m0(run: Run, raw_series_file: str) -> np.ndarray | None:
    """The brightest calibration volume before any resampling, which would blur a ceiling away."""
    if run.m0.kind == "separate":
        images = [load_image(path, 4).data for path in run.m0.files]
    elif run.m0.kind in ("included", "controls"):
        rows = run.acquisition.indices("m0scan" if run.m0.kind == "included" else "control")
        images = [load_image(raw_series_file, 4).data[..., rows]]
    else:
        return None
    return max((volume for image in images for volume in np.moveaxis(image, 3, 0)), key=np.mean)
