"""Loading a run's results, for the steps that grade it and draw it."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, traits

from ...formats.bids.run import Run
from ...formats.derivatives.facts import has_template_tissues, merge_facts
from ...formats.io.images import load_image
from ...formats.io.tables import read_table
from ...models.estimators.att_diagnostics import EARLY_ARRIVAL, LATE_ARRIVAL, UNRESOLVED_ATT
from ...models.numerics.voxel_rows import voxel_rows
from ...models.parameters import Parameter
from ...models.preprocessing.motion.rigid import PARAMETER_NAMES
from ...models.quality.measures import dvars
from ...models.scan.acquisition import Acquisition
from ...models.scan.physiology import Physiology, brain_length, choose_population
from ..base import Step, StepInputs, optional_file
from .checks import ProcessedRun

_MOTION_COLUMNS = (*PARAMETER_NAMES, "framewise_displacement")
_MODEL_CBF = "desc-model_cbf"


class ProcessedRunInputs(StepInputs):
    """A run's results. All images are on the grid of the series."""

    run = traits.Instance(Run, mandatory=True, desc="the run as it was read")
    acquisition = traits.Instance(Acquisition, desc="the timing that was used; the run's by default")
    physiology = traits.Instance(Physiology, desc="of the population; by default chosen from the mask's size")
    raw_series_file = File(exists=True, mandatory=True, desc="4D: the series before any resampling")
    series_file = File(exists=True, mandatory=True, desc="4D: all volumes, after motion correction")
    reference_file = File(exists=True, mandatory=True, desc="3D: the image on which the mask was drawn")
    mask_file = File(exists=True, mandatory=True, desc="3D: the brain mask")
    maps = traits.Dict(traits.Str, File(exists=True), mandatory=True, desc="3D, by BIDS suffix; includes cbf")
    parameters = traits.Dict(
        traits.Str, traits.Instance(Parameter), mandatory=True, desc="each map's description and units"
    )
    relative = traits.Bool(False, usedefault=True, desc="whether CBF has no absolute scale")
    motion_file = optional_file("rigid parameters and framewise displacement, one row for each volume")
    differences_file = optional_file("4D: control minus label, as fractions of blood M0")
    difference_timing = traits.Instance(Acquisition, desc="the timing table of differences_file")
    excluded_volumes = traits.Either(None, traits.List(traits.Int), desc="indices of outlier volumes, from 0")
    predicted_file = optional_file("4D: the fitted differences, or the fitted series if there are none")
    tissue_file = optional_file("4D: fractions of grey matter, white matter and CSF")
    territories_file = optional_file("3D: the labels of the atlas of arterial territories")
    registration_record = traits.Dict(desc="of the registration, which tells where the tissue maps are from")
    fit_record = traits.Dict(desc="of the fit, with what smoothing and late arrival would cost")
    user_mask = traits.Bool(False, usedefault=True, desc="whether the user supplied the mask")
    motion_estimated = traits.Bool(True, usedefault=True, desc="if false, the motion measures are n/a")
    fit_files = traits.Either(
        None, traits.List(File(exists=True)), desc="the fit's derivatives, for its SD maps and masks"
    )
    corrected_files = traits.Either(
        None, traits.List(File(exists=True)), desc="the derivatives of partial-volume correction"
    )


class ProcessedRunStep(Step):
    """A step that looks at all of a run's results."""

    input_spec = ProcessedRunInputs

    def load_run(self) -> tuple[ProcessedRun, dict[str, np.ndarray]]:
        """Return the run's results, and the columns of its confounds table."""
        files = map(Path, [*(self.given("fit_files") or ()), *(self.given("corrected_files") or ())])
        self.extra_maps = {path.name.removesuffix(".nii.gz"): path for path in files if path.suffix == ".gz"}
        motion = self._read_motion()
        data = self._load(motion)
        return data, self._confounds(data, motion)

    def _read_motion(self) -> dict[str, np.ndarray]:
        """Return the columns of the motion table, or none if motion was not estimated."""
        if not (self.inputs.motion_estimated and (path := self.given("motion_file"))):
            return {}
        table = read_table(path, _MOTION_COLUMNS)
        return {
            name: np.array([cell.replace("n/a", "nan") for cell in table[name]], float)
            for name in _MOTION_COLUMNS
        }

    def _load(self, motion: dict[str, np.ndarray]) -> ProcessedRun:
        """Load the input images. Also keep the differences at all echo times, and the fitted signal."""
        mask, series = load_image(self.inputs.mask_file, 3).data > 0, load_image(self.inputs.series_file, 4)
        length = brain_length(mask, series.voxel_size)
        acquisition = self.given("acquisition") or self.inputs.run.acquisition
        timing = self.given("difference_timing") or acquisition
        differences_file, tissue_file = self.given("differences_file"), self.given("tissue_file")
        self.all_echoes = voxel_rows(load_image(differences_file, 4).data, mask) if differences_file else None
        predicted_file = self.given("predicted_file")
        self.predicted = voxel_rows(load_image(predicted_file, 4).data, mask) if predicted_file else None
        registration, territories_file = (
            self.given("registration_record") or {},
            self.given("territories_file"),
        )
        # Only the first echo is measured, so that the same limits apply to single-echo and multi-echo runs.
        self.first_echoes = np.unique(timing.first_echoes())
        return ProcessedRun(
            run=self.inputs.run,
            acquisition=acquisition,
            physiology=self.given("physiology") or choose_population(None, None, length).physiology,
            brain_length=length,
            series=series,
            raw_series_file=self.inputs.raw_series_file,
            mask=mask,
            user_mask=self.inputs.user_mask,
            reference=load_image(self.inputs.reference_file, 3).data,
            tissues=load_image(tissue_file, 4).data if tissue_file else None,
            tissues_from_template=has_template_tissues(registration.get("Anatomy", {})),
            territories=load_image(territories_file, 3).data if territories_file else None,
            maps={suffix: load_image(path, 3).data for suffix, path in self.inputs.maps.items()},
            relative=bool(self.inputs.relative),
            differences=None if self.all_echoes is None else self.all_echoes[:, self.first_echoes],
            difference_timing=timing.select(self.first_echoes),
            motion=np.column_stack([motion[name] for name in PARAMETER_NAMES]) if motion else None,
            unresolved_att=self.estimator_mask(UNRESOLVED_ATT),
            early_arrival=self.estimator_mask(EARLY_ARRIVAL),
            # A mask that follows from an assumed ATT says nothing about these images.
            late_arrival=self.estimator_mask(LATE_ARRIVAL) if "att" in self.inputs.maps else None,
            model_cbf=load_image(path, 3).data if (path := self.extra_maps.get(_MODEL_CBF)) else None,
            fit_facts=merge_facts([self.given("fit_record") or {}]),
        )

    def estimator_mask(self, ending: str) -> np.ndarray | None:
        """Load the mask with this BIDS ending, if the estimator wrote one."""
        return load_image(self.extra_maps[ending], 3).data > 0 if ending in self.extra_maps else None

    def _confounds(self, data: ProcessedRun, motion: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the columns of the confounds table, each with one row for each volume."""
        n_volumes = len(data.acquisition)
        return {
            **{name: motion.get(name, np.full(n_volumes, np.nan)) for name in _MOTION_COLUMNS},
            "dvars": dvars(voxel_rows(data.series.data, data.mask), data.acquisition),
            "outlier": np.isin(np.arange(n_volumes), self.given("excluded_volumes") or []).astype(int),
        }
