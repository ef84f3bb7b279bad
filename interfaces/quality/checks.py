"""Applying the measures and the plausibility checks to one run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...formats.bids.run import Run
from ...formats.derivatives.facts import M0Facts
from ...formats.io.images import Image, load_image
from ...messages import Message, code_of
from ...models.preprocessing.subtraction import mean_difference
from ...models.quality import measures, plausibility, regions, timing_checks
from ...models.quality.advice import ScaleEvidence, scaling_advice
from ...models.scan.acquisition import PERFUSION_TYPES, Acquisition
from ...models.scan.physiology import Physiology, brain_length


@dataclass(frozen=True, kw_only=True)
class Results:
    """A processed run. ``differences`` is (voxels, pairs), and ``motion`` (volumes, 6).

    ``unresolved`` and ``late`` are the estimator's 3D masks of where ATT cannot be told, and is too long.
    """

    run: Run
    acquisition: Acquisition
    physiology: Physiology
    series: Image
    raw_series_file: str
    mask: np.ndarray
    reference: np.ndarray
    maps: dict[str, np.ndarray]
    differences: np.ndarray | None
    difference_timing: Acquisition
    motion: np.ndarray | None
    user_mask: bool
    unresolved: np.ndarray | None
    late: np.ndarray | None

    @cached_property
    def length(self) -> float:
        """Of the brain, in mm."""
        return brain_length(self.mask, self.series.voxel_size)

    @property
    def human(self) -> bool:
        """Whether the mask is our own, and long enough to be a human brain from front to back."""
        return not self.user_mask and self.physiology.is_whole_human_brain(self.length)


def pattern_measures(results: Results) -> dict[str, float | None]:
    """The measures of arrival, of the spread of flow over the brain, and of the differences' noise."""
    mask, cbf, sizes = results.mask, results.maps["cbf"], results.series.voxel_size
    found: dict[str, float | None] = {"arterial_share": regions.arterial_share(cbf, mask, sizes)}
    if results.physiology.is_whole_human_brain(results.length):
        found["coverage"] = regions.coverage(mask, sizes)
        if regions.has_two_sides(mask, results.series.affine):
            found |= regions.asymmetries(cbf, mask, results.series.affine)
    if "att" in results.maps:
        resolved = mask if results.unresolved is None else mask & ~results.unresolved
        found["att_brain"] = float(np.median(results.maps["att"][resolved])) if resolved.any() else None
    for name, flagged in (("att_unresolved", results.unresolved), ("late_share", results.late)):
        found[name] = None if flagged is None else float(flagged[mask].mean())
    if results.differences is not None:
        groups = results.difference_timing.measurement_groups()
        found["tsnr"] = measures.temporal_snr(results.differences, groups)
        found |= measures.signal_measures(results.differences, groups)
    return found


def check_signal(results: Results, values: Mapping[str, float | None]) -> list[Message]:
    """Whether there is any perfusion signal and, if so, whether it is clear and suits the timing."""
    if results.differences is None:
        return []
    timing = results.difference_timing
    if absent := plausibility.no_flow(results.differences, timing.measurement_groups(), results.mask):
        return [absent]
    att = float(np.median(results.maps["att"][results.mask])) if "att" in results.maps else None
    doubted = "delay-doubtful" in map(code_of, results.run.warnings) or not results.human
    warnings = [
        plausibility.mostly_noise(results.differences),
        timing_checks.erratic_curve(results.differences, timing)
        or timing_checks.reversed_delays(results.differences, results.mask, timing),
        None if doubted else timing_checks.inflow_times(timing, values["cbf_brain"], att),
    ]
    return [warning for warning in warnings if warning]


def check_cbf(
    results: Results, values: Mapping[str, float | None], m0: M0Facts, warnings: Sequence[str]
) -> Message | None:
    """Whether absolute CBF is physiological and, given the other warnings' codes, what might be wrong."""
    cbf, what = values["cbf_gm"], "Grey-matter CBF"
    if cbf is None:
        cbf, what = values["cbf_brain"], "The brain's median CBF"
    if cbf is None or not (problem := plausibility.implausible_cbf(cbf, what, results.physiology)):
        return plausibility.high_cbf(values["cbf_brain"], results.physiology)
    run = results.run
    if not run.acquisition.readout.is_subtracted:
        advice = "Check that the labeling worked, and that the sidecar holds the schedule that was run."
    elif not len(run.acquisition.indices(*PERFUSION_TYPES)):
        advice = "Check the units of the scanner's CBF map."
    else:
        evidence = ScaleEvidence(
            acquisition=results.acquisition,
            m0_kind=run.m0.kind,
            manufacturer=run.manufacturer,
            excitations=run.excitations,
            m0_scale=m0.get("Scale", 1.0),
            control_ratio=m0.get("ControlRatio"),
            same_as_controls=m0.get("SameAsControls", False),
            warnings=warnings,
        )
        advice = scaling_advice(cbf, results.physiology, evidence)
    return Message("cbf-implausible", f"{problem} {advice}")


def check_images(results: Results, *, perfused: bool) -> list[Message]:
    """What is wrong with M0, the mask and the motion."""
    m0, sizes = _stored_m0(results.run, results.raw_series_file), results.series.voxel_size
    perfusion = (
        mean_difference(results.series.data, results.acquisition)
        if perfused and results.acquisition.readout.is_subtracted
        else None
    )
    warnings = [
        None if m0 is None else plausibility.clipped_m0(m0),
        plausibility.missed_brain(
            results.mask, sizes, results.reference, perfusion, results.user_mask, results.physiology
        )
        or plausibility.unlikely_mask(results.mask, sizes, results.user_mask),
        None
        if results.motion is None
        else plausibility.much_motion(results.motion, results.length, results.physiology),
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
