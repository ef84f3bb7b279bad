"""Quality measures, plausibility checks and figures of one run."""

from __future__ import annotations

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..formats.bids.run import Run
from ..formats.images import load_image
from ..formats.tables import read_table, write_table
from ..models.acquisition import PERFUSION_TYPES, Acquisition
from ..models.parameters import Parameter
from ..models.preprocessing.motion.rigid import PARAMETER_NAMES
from ..models.quality import measures as quality
from ..reports import figures, methods
from .base import Step, StepInputs, StepOutputs, optional_file
from .quality_checks import Results, check_cbf, check_flow, check_images

_MOTION = (*PARAMETER_NAMES, "framewise_displacement")


class QualityControlInputs(StepInputs):
    """Inputs of ``QualityControl``. All images are on the grid of the series."""

    run = traits.Instance(Run, mandatory=True, desc="the run as it was read")
    source_files = traits.List(File(exists=True), desc="the run's M0 images, so that a change recomputes")
    acquisition = traits.Instance(Acquisition, desc="the timing that was used; the run's by default")
    raw_series_file = File(exists=True, mandatory=True, desc="the series before any resampling")
    series_file = File(exists=True, mandatory=True, desc="the corrected series, all volumes")
    reference_file = File(exists=True, mandatory=True, desc="the best static image")
    mask_file = File(exists=True, mandatory=True, desc="brain mask")
    maps = traits.Dict(traits.Str, File(exists=True), mandatory=True, desc="by BIDS suffix, with cbf")
    parameters = traits.Dict(traits.Str, traits.Instance(Parameter), mandatory=True, desc="what each holds")
    relative = traits.Bool(False, usedefault=True, desc="CBF has no absolute scale")
    motion_file = optional_file("rigid parameters and framewise displacement, one row a volume")
    differences_file = optional_file("control minus label, in fractions of blood M0")
    difference_timing = traits.Instance(Acquisition, desc="the timing of differences_file")
    excluded_volumes = traits.Either(None, traits.List(traits.Int), desc="outlier volumes, from 0")
    predicted_file = optional_file("the fitted signal, like the differences or else like the series")
    tissue_file = optional_file("fractions of grey matter, white matter and CSF")
    m0_scale = traits.Float(1.0, usedefault=True, desc="the factor that M0 was multiplied by")
    user_mask = traits.Bool(False, usedefault=True, desc="the mask is the user's")
    motion_estimated = traits.Bool(True, usedefault=True, desc="False makes the motion measures n/a")


class QualityControlOutputs(StepOutputs):
    """Outputs of ``QualityControl``."""

    confounds_file = File(exists=True, desc="motion, DVARS and outliers, one row a volume")
    quality_file = File(exists=True, desc="one row of quality measures")


class QualityControl(Step):
    """Measure a run's quality, warn of what is implausible, and draw its figures."""

    input_spec = QualityControlInputs
    output_spec = QualityControlOutputs

    def execute(self) -> dict[str, Any]:
        """Write both tables and the figures; the measures are recorded under ``Quality``."""
        motion = self._read_motion()
        data = self._load(motion)
        confounds = self._confounds(data, motion)
        self.record["Quality"] = measures = self._measure(data, confounds)
        self._check(data, measures)
        self._describe(data, measures)
        for figure in self._draw(data, confounds):
            self.publish(self.save_figure(figure))
        confounds_file = write_table(self.folder / "desc-confounds_timeseries.tsv", confounds)
        row = {name: [value] for name, value in measures.items()}
        quality_file = write_table(self.folder / "desc-qualitycontrol_cbf.tsv", row)
        return {"confounds_file": self.publish(confounds_file), "quality_file": self.publish(quality_file)}

    def _read_motion(self) -> dict[str, np.ndarray]:
        if not (self.inputs.motion_estimated and (path := self.given("motion_file"))):
            return {}
        table = read_table(path, _MOTION)
        return {
            name: np.array([cell.replace("n/a", "nan") for cell in table[name]], float) for name in _MOTION
        }

    def _load(self, motion: dict[str, np.ndarray]) -> Results:
        mask = load_image(self.inputs.mask_file, 3).data > 0
        acquisition, differences = (
            self.given("acquisition") or self.inputs.run.acquisition,
            self.given("differences_file"),
        )
        return Results(
            run=self.inputs.run,
            acquisition=acquisition,
            series=load_image(self.inputs.series_file, 4),
            raw_series_file=self.inputs.raw_series_file,
            mask=mask,
            reference=load_image(self.inputs.reference_file, 3).data,
            maps={suffix: load_image(path, 3).data for suffix, path in self.inputs.maps.items()},
            differences=load_image(differences, 4).data[mask] if differences else None,
            difference_timing=self.given("difference_timing") or acquisition,
            motion=np.column_stack([motion[name] for name in PARAMETER_NAMES]) if motion else None,
        )

    def _confounds(self, data: Results, motion: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        count = len(data.acquisition)
        return {
            **{name: motion.get(name, np.full(count, np.nan)) for name in _MOTION},
            "dvars": quality.dvars(data.series.data[data.mask], data.acquisition),
            "outlier": np.isin(np.arange(count), self.given("excluded_volumes") or []).astype(int),
        }

    def _measure(self, data: Results, confounds: dict[str, np.ndarray]) -> dict[str, float | None]:
        tissues = load_image(path, 4).data if (path := self.given("tissue_file")) else None
        found: dict[str, Any] = dict.fromkeys(quality.MEASURES)
        size, relative = data.series.voxel_size, self.inputs.relative
        found.update(quality.map_measures(data.maps["cbf"], data.mask, size, tissues, relative))
        if "att" in data.maps:
            found["att_brain"] = np.median(data.maps["att"][data.mask])
        if data.differences is not None:
            found["tsnr"] = quality.temporal_snr(
                data.differences, data.difference_timing.measurement_groups()
            )
            found["outlier_share"] = confounds["outlier"][data.acquisition.indices(*PERFUSION_TYPES)].mean()
        if data.motion is not None and len(steps := confounds["framewise_displacement"][1:]):
            found.update(fd_mean=steps.mean(), fd_max=steps.max())
        return {name: None if value is None else float(f"{value:.5g}") for name, value in found.items()}

    def _check(self, data: Results, measures: dict[str, float | None]) -> None:
        no_flow = check_flow(data)
        if unusable := no_flow or check_cbf(data, measures, self.inputs.m0_scale):
            self.record["ReportUnusable"] = unusable
            self.warn(unusable)
        self.warn(*check_images(data, perfused=not no_flow, user_mask=self.inputs.user_mask))

    def _describe(self, data: Results, measures: dict[str, float | None]) -> None:
        self.describe("acquisition", methods.acquisition_sentence(data.run, data.acquisition))
        if measures["qei"] is not None:
            self.describe("quality", "The CBF map was rated with the quality evaluation index (Dolui 2024).")
        self.record["ReportTiming"] = methods.timing_table(data.run, data.acquisition, data.series.voxel_size)

    def _draw(self, data: Results, confounds: dict[str, np.ndarray]) -> list[figures.RunFigure]:
        affine, mask, relative = data.series.affine, data.mask, self.inputs.relative
        drawn = [
            figures.map_figure(name, image, affine, mask, self.inputs.parameters[name], relative)
            for name, image in data.maps.items()
        ]
        if path := self.given("predicted_file"):
            fitted, timing = load_image(path, 4).data[mask], data.difference_timing
            if data.differences is None:
                drawn.append(figures.series_fit_figure(data.series.data[mask], fitted))
            else:
                att = data.maps["att"][mask] if "att" in data.maps else None
                drawn.append(figures.difference_fit_figure(data.differences, fitted, timing, att, relative))
        if len(data.acquisition) > 1:
            drawn.append(figures.motion_figure(confounds))
        return [*drawn, figures.mask_figure(data.reference, affine, mask)]
