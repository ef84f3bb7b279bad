"""Applying the quality measures and the plausibility checks to one processed run."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ...formats.atlases.territories import split_labels
from ...formats.bids.run import Run
from ...formats.derivatives.facts import Facts, M0Facts
from ...formats.io.images import Image, load_image, load_volumes
from ...messages import Message, code_of
from ...models.preprocessing.subtraction import mean_difference
from ...models.quality import measures, plausibility, regions, timing_checks
from ...models.quality.advice import ScaleEvidence, check_cbf_level
from ...models.quality.catalogue import MEASURES
from ...models.quality.contrast import DIAMETERS_MM, check_contrast
from ...models.scan.acquisition import Acquisition
from ...models.scan.physiology import Physiology

Values = Mapping[str, float | None]  # quality measures by name; None if one could not be measured
# The limits of these measures hold only for tissue maps that follow the subject's own gyri.
_NEED_OWN_TISSUES = ("qei", "gm_wm_ratio", "spatial_cov_gm", "negative_gm")


@dataclass(frozen=True, kw_only=True)
class ProcessedRun:
    """A run's results, loaded for quality control. All images are on the grid of the series.

    Attributes
    ----------
    run
        As it was read.
    acquisition
        The timing table with which the series was processed.
    physiology, brain_length
        What is typical of its population, and the longest side of the mask's bounding box in mm.
    series, raw_series_file
        The 4D series after motion correction, and the file of the series before any resampling.
    mask, user_mask
        (X, Y, Z) booleans of the brain, and whether they came from ``--mask``.
    reference
        (X, Y, Z): the static image on which the mask was drawn.
    tissues, tissues_from_template
        (X, Y, Z, 3) fractions of grey matter, white matter and CSF, or None; and if from the template.
    territories
        (X, Y, Z) labels of the atlas of arterial territories; None if the run does not reach the template.
    maps, relative
        (X, Y, Z) estimates by BIDS suffix, and whether CBF has no absolute scale.
    differences, difference_timing
        (voxels, pairs) of control minus label at the first echo, if the series has any, and their timing.
    motion
        (volumes, 6) translations in mm and rotations in radians; None if motion was not estimated.
    unresolved_att, early_arrival, late_arrival
        (X, Y, Z) booleans, if the estimator gives them: where the scan cannot determine ATT, where label
        arrives by the first delay, and where it arrives too late for the last.
    model_cbf, fit_facts
        The (X, Y, Z) CBF of the kinetic model, if it stands beside the formula's; and the fit's record.
    """

    run: Run
    acquisition: Acquisition
    physiology: Physiology
    brain_length: float
    series: Image
    raw_series_file: str
    mask: np.ndarray
    user_mask: bool
    reference: np.ndarray
    tissues: np.ndarray | None
    tissues_from_template: bool
    territories: np.ndarray | None
    maps: dict[str, np.ndarray]
    relative: bool
    differences: np.ndarray | None
    difference_timing: Acquisition
    motion: np.ndarray | None
    unresolved_att: np.ndarray | None
    early_arrival: np.ndarray | None
    late_arrival: np.ndarray | None
    model_cbf: np.ndarray | None
    fit_facts: Facts

    @property
    def has_computed_human_mask(self) -> bool:
        """Whether aslflow computed the mask, and it spans a human brain. A user's may be any region."""
        return not self.user_mask and self.physiology.is_whole_human_brain(self.brain_length)


def measure_run(data: ProcessedRun, confounds: Mapping[str, np.ndarray]) -> dict[str, float | None]:
    """Return every measure of the catalogue, in its order and to five significant digits.

    ``confounds`` has the columns ``outlier`` and ``framewise_displacement``, with one row for each volume.
    """
    mask, cbf, voxel_size, affine = data.mask, data.maps["cbf"], data.series.voxel_size, data.series.affine
    values: dict[str, float | None] = dict.fromkeys(MEASURES)
    values |= measures.map_measures(cbf, mask, voxel_size, data.tissues, data.relative)
    if data.model_cbf is not None:
        of_model = measures.map_measures(data.model_cbf, mask, voxel_size, data.tissues)
        values.update(cbf_model_gm=of_model.get("cbf_gm"), cbf_model_brain=of_model.get("cbf_brain"))
    values["contrast_kept"] = data.fit_facts.get("ContrastKept", {}).get(str(DIAMETERS_MM[-1]))
    if data.tissues_from_template:
        values |= dict.fromkeys(_NEED_OWN_TISSUES)
    values["arterial_share"] = regions.arterial_fraction(cbf, mask, voxel_size)
    if data.physiology.is_whole_human_brain(data.brain_length):
        values["coverage"] = regions.coverage(mask, voxel_size)
        if regions.has_both_hemispheres(mask, affine):
            values |= _asymmetries(data)
    for name, flagged in (
        ("att_unresolved", data.unresolved_att),
        ("early_share", data.early_arrival),
        ("late_share", data.late_arrival),
    ):
        values[name] = None if flagged is None else float(flagged[mask].mean())
    # Whether a voxel is resolved depends on its ATT, so leaving out the unresolved would bias the median.
    if "att" in data.maps and values["att_unresolved"] != 1:
        values["att_brain"] = float(np.median(data.maps["att"][mask]))
    if data.differences is not None:
        groups = data.difference_timing.measurement_groups()
        values["tsnr"] = measures.temporal_snr(data.differences, groups)
        values |= measures.signal_measures(data.differences, groups)
        values["outlier_share"] = confounds["outlier"][data.acquisition.labeled_volumes()].mean()
    if data.motion is not None and len(displacements := confounds["framewise_displacement"][1:]):
        values.update(fd_mean=displacements.mean(), fd_max=displacements.max())
    return {name: None if value is None else float(f"{value:.5g}") for name, value in values.items()}


def _asymmetries(data: ProcessedRun) -> dict[str, float]:
    """Compare CBF between sides and arterial territories: the atlas's, or else geometric ones."""
    if data.territories is None:
        return regions.asymmetries(
            data.maps["cbf"][data.mask], *regions.territories(data.mask, data.series.affine)
        )
    labelled = data.mask & (data.territories > 0)
    return regions.asymmetries(data.maps["cbf"][labelled], *split_labels(data.territories[labelled]))


def check_signal(data: ProcessedRun, values: Values) -> list[Message]:
    """Warn if there is no perfusion signal, or else if it is very noisy or contradicts the timing."""
    differences, timing = data.differences, data.difference_timing
    if differences is None:
        return []
    if no_signal := plausibility.check_perfusion_signal(differences, timing.measurement_groups(), data.mask):
        return [no_signal]
    warnings = [
        plausibility.check_noise(differences),
        timing_checks.check_curve_dip(differences, timing)
        or timing_checks.check_delay_order(differences, data.mask, timing),
    ]
    # This check's limits are for a whole human brain, and the reader may have given its warning already.
    if data.has_computed_human_mask and "delay-doubtful" not in map(code_of, data.run.warnings):
        att = float(np.median(data.maps["att"][data.mask])) if "att" in data.maps else None
        warnings.append(timing_checks.check_inflow_times(timing, values["cbf_brain"], att))
    return [warning for warning in warnings if warning]


def check_cbf(data: ProcessedRun, values: Values, m0: M0Facts, warnings: Collection[str]) -> list[Message]:
    """Warn if absolute CBF is implausible, or else if it is unusually high.

    Parameters
    ----------
    data
        The run.
    values
        Its quality measures. Grey-matter CBF is checked if there is one, and otherwise the brain's median.
    m0
        What calibration recorded about the M0 image.
    warnings
        The codes of the run's other warnings, which may explain the value.
    """
    cbf, name = values["cbf_gm"], "Grey-matter CBF"
    if cbf is None:
        cbf, name = values["cbf_brain"], "The brain's median CBF"
    if cbf is None:
        return []
    evidence = ScaleEvidence(
        acquisition=data.acquisition,
        m0_kind=data.run.m0.kind,
        manufacturer=data.run.manufacturer,
        excitations=data.run.excitations,
        m0_scale=m0.get("Scale", 1.0),
        control_ratio=m0.get("ControlRatio"),
        same_as_controls=m0.get("SameAsControls", False),
        warnings=warnings,
    )
    implausible = check_cbf_level(cbf, name, data.physiology, evidence)
    warning = implausible or plausibility.check_high_cbf(values["cbf_brain"], data.physiology)
    return [warning] if warning else []


def check_smoothing(data: ProcessedRun) -> list[Message]:
    """Warn if the CBF map would hide much of a lesion's contrast."""
    kept = data.fit_facts.get("ContrastKept")
    warning = check_contrast(kept, data.fit_facts.get("ContrastKeptUnsmoothed")) if kept else None
    return [warning] if warning else []


def check_images(data: ProcessedRun, *, perfused: bool) -> list[Message]:
    """Warn of a clipped M0, a faulty mask and large motion. ``perfused`` is False if there is no signal."""
    m0, mask, voxel_size = _raw_m0(data.run, data.raw_series_file), data.mask, data.series.voxel_size
    perfusion = None
    if perfused and data.acquisition.readout.is_subtracted:
        perfusion = mean_difference(data.series.data, data.acquisition)
    missed_brain = plausibility.check_missed_brain(
        mask, voxel_size, data.reference, perfusion, data.user_mask, data.physiology
    )
    warnings = [
        None if m0 is None else plausibility.check_m0_clipping(m0),
        missed_brain or plausibility.unlikely_mask(mask, voxel_size, data.user_mask),
    ]
    if data.motion is not None:
        warnings.append(plausibility.check_motion(data.motion, data.brain_length, data.physiology))
    return [warning for warning in warnings if warning]


def _raw_m0(run: Run, raw_series_file: str) -> np.ndarray | None:
    """Load the brightest M0 volume as it was stored, since interpolation would hide any clipping."""
    if run.m0.kind == "separate":
        images = [load_image(path, 4).data for path in run.m0.files]
    elif run.m0.kind in ("included", "controls"):
        volumes = run.acquisition.indices("m0scan" if run.m0.kind == "included" else "control")
        images = [load_volumes(raw_series_file, volumes.tolist()).data]
    else:
        return None
    return max((volume for image in images for volume in np.moveaxis(image, 3, 0)), key=np.mean)
