"""Quality measures, plausibility checks and figures of one run."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ...formats.bids.run import Run
from ...formats.derivatives.facts import M0Facts, merge_facts
from ...formats.io.images import load_image
from ...formats.io.tables import read_table, write_table
from ...formats.io.text import read_json
from ...messages import code_of
from ...models.estimators.bayes.late_arrival import LATE_ARRIVAL
from ...models.estimators.unresolved import UNRESOLVED_ATT
from ...models.numerics.voxel_rows import voxel_rows
from ...models.parameters import Parameter
from ...models.preprocessing.motion.rigid import PARAMETER_NAMES
from ...models.quality import measures as quality
from ...models.quality.catalogue import MEASURES
from ...models.quality.grade import grade_run
from ...models.scan.acquisition import PERFUSION_TYPES, Acquisition
from ...models.scan.physiology import Physiology, brain_length, choose_population
from ...reports import figures, map_figures, methods
from ..base import Step, StepInputs, StepOutputs, optional_file
from .checks import Results, check_cbf, check_images, check_signal, pattern_measures

_MOTION = (*PARAMETER_NAMES, "framewise_displacement")
_COMPANIONS = re.compile(r"desc-(relative)?(sd_(cbf|att|texch)|pvc[GW]M_(cbf|att))")
_VISIBLE_SHARE = 0.002  # of the brain: a map that is 0 in all the rest would be an empty picture
_FEWEST_SLICES_OF_A_BRAIN = 5  # fewer are meant as a sample of it


def _record(step: str) -> Any:
    return traits.Either(None, traits.Dict(), desc=f"of {step}, whose findings bear on the advice and grade")


class QualityControlInputs(StepInputs):
    """Inputs of ``QualityControl``. All images are on the grid of the series."""

    run = traits.Instance(Run, mandatory=True, desc="the run as it was read")
    source_files = traits.List(File(exists=True), desc="the run's M0 images, so that a change recomputes")
    acquisition = traits.Instance(Acquisition, desc="the timing that was used; the run's by default")
    physiology = traits.Instance(Physiology, desc="of the population; by default from the size of the mask")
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
    fit_files = traits.Either(
        None, traits.List(File(exists=True)), desc="the fit's derivatives, with SD maps"
    )
    corrected_files = traits.Either(None, traits.List(File(exists=True)), desc="partial-volume maps")
    loading_record = _record("LoadRun")
    calibration_record = _record("Calibration")
    subtraction_record = _record("Subtraction")


class QualityControlOutputs(StepOutputs):
    """Outputs of ``QualityControl``."""

    confounds_file = File(exists=True, desc="motion, DVARS and outliers, one row a volume")
    quality_file = File(exists=True, desc="one row of quality measures")


class QualityControl(Step):
    """Measure a run's quality, warn of what is implausible, grade it, and draw its figures."""

    input_spec = QualityControlInputs
    output_spec = QualityControlOutputs

    def execute(self) -> dict[str, Any]:
        """Write both tables and the figures; the measures are recorded under ``Quality``."""
        files = map(Path, [*(self.given("fit_files") or ()), *(self.given("corrected_files") or ())])
        self.others = {path.name.removesuffix(".nii.gz"): path for path in files if path.suffix == ".gz"}
        motion = self._read_motion()
        data = self._load(motion)
        confounds = self._confounds(data, motion)
        self.record["Quality"] = measures = self._measure(data, confounds)
        self._check(data, measures)
        self._describe(data, measures)
        for figure in self._draw(data, confounds):
            self.publish(self.save_figure(figure))
        confounds_file = write_table(self.folder / "desc-confounds_timeseries.tsv", confounds)
        row = {name: [value] for name, value in measures.items()} | {"grade": [self.record["Grade"]]}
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
        timing = self.given("difference_timing") or acquisition
        self.echoes = voxel_rows(load_image(differences, 4).data, mask) if differences else None
        # A run is judged by its first echo, as any other is by its only one.
        self.first = np.unique(timing.first_echoes())
        series = load_image(self.inputs.series_file, 4)
        length = brain_length(mask, series.voxel_size)
        return Results(
            physiology=self.given("physiology") or choose_population(None, None, length).physiology,
            run=self.inputs.run,
            acquisition=acquisition,
            series=series,
            raw_series_file=self.inputs.raw_series_file,
            mask=mask,
            reference=load_image(self.inputs.reference_file, 3).data,
            maps={suffix: load_image(path, 3).data for suffix, path in self.inputs.maps.items()},
            differences=None if self.echoes is None else self.echoes[:, self.first],
            difference_timing=timing.select(self.first),
            motion=np.column_stack([motion[name] for name in PARAMETER_NAMES]) if motion else None,
            user_mask=self.inputs.user_mask,
            unresolved=self._flags(UNRESOLVED_ATT),
            late=self._flags(LATE_ARRIVAL),
        )

    def _flags(self, ending: str) -> np.ndarray | None:
        return load_image(self.others[ending], 3).data > 0 if ending in self.others else None

    def _confounds(self, data: Results, motion: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        count = len(data.acquisition)
        return {
            **{name: motion.get(name, np.full(count, np.nan)) for name in _MOTION},
            "dvars": quality.dvars(voxel_rows(data.series.data, data.mask), data.acquisition),
            "outlier": np.isin(np.arange(count), self.given("excluded_volumes") or []).astype(int),
        }

    def _measure(self, data: Results, confounds: dict[str, np.ndarray]) -> dict[str, float | None]:
        tissues = load_image(path, 4).data if (path := self.given("tissue_file")) else None
        found: dict[str, Any] = dict.fromkeys(MEASURES)
        size, relative = data.series.voxel_size, self.inputs.relative
        found.update(quality.map_measures(data.maps["cbf"], data.mask, size, tissues, relative))
        found.update(pattern_measures(data))
        if data.differences is not None:
            found["outlier_share"] = confounds["outlier"][data.acquisition.indices(*PERFUSION_TYPES)].mean()
        if data.motion is not None and len(steps := confounds["framewise_displacement"][1:]):
            found.update(fd_mean=steps.mean(), fd_max=steps.max())
        return {name: None if value is None else float(f"{value:.5g}") for name, value in found.items()}

    def _check(self, data: Results, measures: dict[str, float | None]) -> None:
        steps = ("loading", "calibration", "subtraction")
        earlier = merge_facts(self.given(f"{step}_record") or {} for step in steps)

        def codes() -> list[str]:
            return [
                *map(code_of, [*data.run.warnings, *earlier.get("Warnings", ()), *self.record["Warnings"]])
            ]

        self.warn(*check_signal(data, measures))
        perfused = "no-flow" not in codes()
        self.warn(*check_images(data, perfused=perfused))
        m0: M0Facts = {**earlier.get("M0", {}), "Scale": self.inputs.m0_scale}
        if perfused and (doubt := check_cbf(data, measures, m0, codes())):
            self.warn(doubt)
        for warning in self.record["Warnings"]:
            if warning.code in ("no-flow", "cbf-implausible"):
                self.record["ReportUnusable"] = warning
        whole = data.human and min(data.mask.shape) >= _FEWEST_SLICES_OF_A_BRAIN
        grade = grade_run(measures, codes(), relative=self.inputs.relative, whole=whole)
        self.record.update({"Grade": grade.word, "GradeReasons": list(grade.reasons)})

    def _describe(self, data: Results, measures: dict[str, float | None]) -> None:
        self.describe(
            "acquisition", methods.acquisition_sentence(data.run, data.acquisition, data.series.voxel_size)
        )
        if measures["qei"] is not None:
            self.describe("quality", "The CBF map was rated with the quality evaluation index (Dolui 2024).")
        self.record["ReportTiming"] = methods.timing_table(data.run, data.acquisition, data.series.voxel_size)

    def _draw(self, data: Results, confounds: dict[str, np.ndarray]) -> list[figures.RunFigure]:
        affine, mask, relative = data.series.affine, data.mask, self.inputs.relative
        drawn: list[figures.RunFigure | None] = []
        for name, image in data.maps.items():
            held, unresolved = self.inputs.parameters[name], data.unresolved if name == "att" else None
            if name == "cbf" or (np.ptp(image[mask]) > 0 and np.mean(image[mask] != 0) > _VISIBLE_SHARE):
                drawn.append(map_figures.map_figure(name, image, affine, mask, held, relative, unresolved))
        for ending in filter(_COMPANIONS.fullmatch, self.others):
            image, about = (
                load_image(self.others[ending], 3).data,
                self.others[ending].with_name(f"{ending}.json"),
            )
            if image[mask].any():
                held = Parameter(*(read_json(about).get(key, "") for key in ("Description", "Units")))
                drawn.append(map_figures.companion_figure(ending, image, affine, mask, held))
        timing, fitted = data.difference_timing, self.given("predicted_file")
        if data.differences is not None and timing.n_measurements > 1:
            drawn.append(map_figures.differences_figure(data.differences, timing, affine, mask, relative))
        model = voxel_rows(load_image(fitted, 4).data, mask) if fitted else None
        if model is not None and data.differences is None:
            drawn.append(figures.series_fit_figure(voxel_rows(data.series.data, mask), model))
        elif model is not None and data.differences is not None and self.echoes is not None:
            att = data.maps["att"][mask] if "att" in data.maps else None
            if len(timing) > 1:
                drawn.append(
                    figures.difference_fit_figure(
                        data.differences, model[:, self.first], timing, att, relative
                    )
                )
            if (every := self.given("difference_timing")) and every.readout.n_echoes > 1:
                drawn.append(figures.echo_fit_figure(self.echoes, model, every, relative))
        drawn += [figures.motion_figure(confounds), figures.mask_figure(data.reference, affine, mask)]
        return [figure for figure in drawn if figure]
