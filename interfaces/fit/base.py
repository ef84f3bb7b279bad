"""The base of the estimators' interfaces, which loads a run, applies an estimator and publishes its maps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from nipype.interfaces.base import File, traits

from ...errors import InputError, UsageError
from ...formats.derivatives.facts import merge_facts
from ...formats.io.images import Image, load_image, save_image
from ...messages import Message
from ...models.calibration.convention import BLOOD_M0_AS_TISSUE, BLOOD_M0_CONSENSUS, BLOOD_M0_UNKNOWN
from ...models.estimators.catalogue import ESTIMATORS, FINGERPRINTS, SCANNER_MAP, Estimator
from ...models.estimators.contract import Estimate, FitInput, relative_estimate
from ...models.estimators.given_maps import ATT_MAP, T1_MAP, MapKind, seconds_from_map, t1_from_tissues
from ...models.estimators.one_delay import (
    fit_model_beside_formula,
    has_one_modelled_delay,
    late_arrival_shortfall,
)
from ...models.estimators.options import EstimatorOptions
from ...models.numerics.voxel_rows import image_from_rows, voxel_rows
from ...models.parameters import PARAMETERS, RELATIVE_MAPS, Parameter
from ...models.scan.acquisition import Acquisition
from ...models.scan.constants import ConstantFacts, Constants
from ...models.scan.physiology import Physiology, brain_length, choose_population
from ..base import Step, StepInputs, StepOutputs, optional_file

_MODEL_CBF = "Cerebral blood flow by the kinetic model at an assumed transit time, unsmoothed"
# By Estimator.signal. An estimator that departs from this says so in Estimate.details.
_BLOOD_M0 = {FINGERPRINTS: BLOOD_M0_AS_TISSUE, SCANNER_MAP: BLOOD_M0_UNKNOWN}


class FitInputs(StepInputs):
    """Inputs of every estimator. Images are on the mask's grid, except the T1 and ATT maps."""

    mask_file = File(exists=True, mandatory=True, desc="3D: the voxels to fit")
    constants = traits.Instance(Constants, mandatory=True, desc="the run's constants")
    physiology = traits.Instance(
        Physiology, desc="the population's typical values; by default chosen from the size of the mask"
    )
    differences_file = optional_file("4D: control minus label as fractions of blood M0, one volume per pair")
    difference_timing = traits.Instance(Acquisition, desc="the timing table of differences_file")
    series_file = optional_file("4D, scanner units: the unsubtracted series, for estimators that model it")
    series_timing = traits.Instance(Acquisition, desc="the timing table of series_file")
    excluded_volumes = traits.Either(
        None, traits.List(traits.Int), desc="positions of the series' outlier volumes, from 0"
    )
    m0_file = optional_file("3D: equilibrium tissue M0 in scanner units")
    m0_measured = traits.Bool(True, usedefault=True, desc="M0 comes from an M0 scan or M0Estimate")
    relative = traits.Bool(
        False, usedefault=True, desc="there is no usable M0, so CBF is scaled to a median of 1"
    )
    tissue_file = optional_file("4D fractions of grey matter, white matter and CSF")
    t1_map_file = optional_file("3D: tissue T1 in seconds, on any grid")
    t2_file = optional_file("3D: T2 of static tissue in seconds, for several echoes")
    att_map_file = optional_file("3D: ATT in seconds, on any grid, for bayes on one delay")
    t1_by_tissue = traits.Either(
        None,
        traits.Tuple(traits.Float, traits.Float),
        desc="T1 of grey and white matter in seconds; needs tissue_file",
    )
    random_seed = traits.Int(0, usedefault=True, desc="for estimators that draw random numbers")


Spec = TypeVar("Spec", bound=FitInputs)


class FitOutputs(StepOutputs):
    """Outputs of every estimator."""

    maps = traits.Dict(
        traits.Str, File(exists=True), desc="3D images by BIDS suffix, in the units that parameters gives"
    )
    sds = traits.Dict(traits.Str, File(exists=True), desc="3D: the SD of each of maps, by the same suffix")
    parameters = traits.Dict(
        traits.Str, traits.Instance(Parameter), desc="by suffix, each map's description and units"
    )
    cbf_file = File(exists=True, desc="3D: CBF in mL/100 g/min or, if relative, with a median of 1")
    predicted_file = optional_file("4D: the fitted signal, like the differences or else the series")


def _option_input(name: str) -> Any:
    """Build the input trait for one field of ``EstimatorOptions``, described by that option's help."""
    spec = EstimatorOptions.specification()[name]
    # The flag of an option that is on by default turns it off, so its help describes the value False.
    relation = "false is" if spec.default is True else "as"
    meaning = f"{relation} {spec.flags[0]}: {spec.help}"
    details = {"usedefault": True, "desc": f"{meaning} ({spec.unit})" if spec.unit else meaning}
    if spec.choices:
        return traits.Enum(spec.default, spec.choices, **details)
    return (traits.Bool if spec.kind is bool else traits.Any)(spec.default, **details)


def taking_options_of(*estimators: Estimator) -> Callable[[type[Spec]], type[Spec]]:
    """Decorate an input specification, to give it an input for each option of these estimators."""

    def add(spec: type[Spec]) -> type[Spec]:
        for name in dict.fromkeys(name for estimator in estimators for name in estimator.options):
            spec.add_class_trait(name, _option_input(name))
        return spec

    return add


class Fit(Step):
    """Load a run, apply ``estimator``, and publish its maps."""

    input_spec = FitInputs
    output_spec = FitOutputs
    estimator: Estimator

    def options(self) -> dict[str, Any]:
        """Return the estimator's keyword arguments, from the inputs of the same names."""
        return {name: getattr(self.inputs, name) for name in self.estimator.options}

    def estimate(self, data: FitInput) -> Estimate:
        """Fit the run.

        Parameters
        ----------
        data
            From ``load_input``, over the V voxels of the mask.

        Returns
        -------
        Estimate
            Maps (V,).
        """
        return self.estimator.fit(data, **self.options())

    def execute(self) -> dict[str, Any]:
        data = self.load_input()
        estimate = self.estimate(data)
        outputs = self.publish_estimate(estimate, relative=data.relative)
        if allows_further_fits(self.estimator) and has_one_modelled_delay(data):
            self._publish_one_delay_results(data, estimate)
        return outputs

    def load_input(self) -> FitInput:
        """Load the input files, and return them as arrays over the voxels of the mask."""
        self.grid = load_image(self.inputs.mask_file, ndim=3)
        self.mask = self.grid.data > 0
        data = FitInput(
            mask=self.mask,
            constants=self.inputs.constants,
            voxel_size=self.grid.voxel_size,
            differences=self._voxels("differences_file", 4),
            difference_timing=self.given("difference_timing"),
            series=self._voxels("series_file", 4) if self.estimator.needs_series else None,
            series_timing=self.given("series_timing"),
            excluded_volumes=tuple(self.given("excluded_volumes") or ()),
            m0=self._voxels("m0_file", 3),
            m0_measured=self.inputs.m0_measured,
            relative=self.inputs.relative,
            tissue_fractions=self._voxels("tissue_file", 4),
            t2_tissue=self._voxels("t2_file", 3),
            n_threads=self.inputs.num_threads,
            seed=self.inputs.random_seed,
            physiology=self._physiology(),
            affine=self.grid.affine,
        )
        if path := self.given("att_map_file"):
            att, warnings = _load_seconds(ATT_MAP, path, self.grid)
            self.warn(*warnings)
            data = replace(data, att=att)
        return replace(data, t1_tissue=self._tissue_t1(data))

    def publish_estimate(self, estimate: Estimate, *, relative: bool) -> dict[str, Any]:
        """Publish the maps, their SDs and the diagnostics, and record the model.

        Parameters
        ----------
        estimate
            Maps (V,) over the mask.
        relative
            Whether the run has no usable M0, so that CBF is to be scaled to a median of 1.

        Returns
        -------
        dict
            The interface's outputs, by name.
        """
        if relative:
            estimate = relative_estimate(estimate)
        self._check_maps(estimate)
        maps, sds, parameters = {}, {}, {}
        for suffix, values in estimate.maps.items():
            parameter = estimate.parameters.get(suffix) or PARAMETERS[suffix]
            label = ""
            if relative and suffix in RELATIVE_MAPS:
                label, parameter = "relative", parameter.relative()
            parameters[suffix] = parameter
            maps[suffix], sd_file = self._publish_with_sd(
                label, suffix, values, estimate.sd.get(suffix), parameter
            )
            if sd_file is not None:
                sds[suffix] = sd_file
            if suffix in estimate.unsmoothed:
                self._publish_with_sd(
                    f"{label}unsmoothed",
                    suffix,
                    estimate.unsmoothed[suffix],
                    estimate.unsmoothed_sd.get(suffix),
                    replace(
                        parameter, description=f"{parameter.description}, unsmoothed and not clipped at zero"
                    ),
                )
        for ending, diagnostic in estimate.diagnostics.items():
            self._publish(ending, diagnostic.values, diagnostic.description, diagnostic.units)
        self.warn(*estimate.warnings)
        self.note(*estimate.notes)
        self.record.update(
            {"Estimator": self.estimator.name, "Model": estimate.model, "Equation": estimate.equation}
        )
        self.record["BloodM0Convention"] = _BLOOD_M0.get(self.estimator.signal, BLOOD_M0_CONSENSUS)
        self.record = merge_facts([self.record, estimate.details])
        self.describe("fit", f"Perfusion was quantified by {estimate.model}.")
        self.record.setdefault("ReportUnusedConstants", []).extend(estimate.unused_constants)
        predicted = None
        if estimate.predicted.size:
            predicted = save_image(
                self.folder / "predicted.nii",
                image_from_rows(estimate.predicted, self.mask),
                self.grid.affine,
            )
        return {
            "maps": maps,
            "sds": sds,
            "parameters": parameters,
            "cbf_file": maps["cbf"],
            "predicted_file": predicted,
        }

    def _publish_one_delay_results(self, data: FitInput, estimate: Estimate) -> None:
        """Publish the kinetic model's CBF beside the formula's, and record what late arrival would cost."""
        if self.estimator.name == "consensus":
            estimate, note = fit_model_beside_formula(data, estimate)
            if not data.relative:  # the two would differ only in their scale
                parameter = replace(PARAMETERS["cbf"], description=_MODEL_CBF)
                cbf, sd = estimate.unsmoothed["cbf"], estimate.unsmoothed_sd["cbf"]
                self._publish_with_sd("model", "cbf", cbf, sd, parameter)
                self.note(note)
        if data.att is None:
            assumed_att = estimate.details["ATTPrior"]["Mean"]
            self.record["LateArrivalShortfall"] = late_arrival_shortfall(data, assumed_att)

    def _physiology(self) -> Physiology:
        """Return the physiology that was given, or else the one that the size of the mask suggests."""
        if (physiology := self.given("physiology")) is not None:
            return physiology
        length = brain_length(self.mask, self.grid.voxel_size) if self.mask.any() else None
        return choose_population(None, None, length).physiology

    def _check_maps(self, estimate: Estimate) -> None:
        """Raise an error unless the estimator, which may be a user's, gave valid maps as it declares."""
        name = self.estimator.name
        if missing := {"cbf", *self.estimator.maps} - set(estimate.maps):
            raise UsageError(
                f"The {name} estimator gave no {min(missing)} map. Estimate.maps must have cbf and every "
                "suffix in Estimator.maps."
            )
        for suffix, values in estimate.maps.items():
            if suffix not in PARAMETERS and not (suffix in estimate.parameters and suffix.isalnum()):
                raise UsageError(
                    f"The {name} estimator gave a map {suffix!r}. Name it with letters and digits alone, as "
                    "BIDS requires of a suffix, and describe it in Estimate.parameters."
                )
            if np.shape(values) != (self.mask.sum(),) or not np.isfinite(values).all():
                raise InputError(
                    f"The {name} estimator's {suffix} map must have one finite number for each of the "
                    f"{self.mask.sum()} voxels in the mask, but it has another shape, NaN or infinite values."
                )

    def _voxels(self, name: str, ndim: int) -> np.ndarray | None:
        """Load the image of the input ``name`` with a row for each voxel of the mask; None if unset."""
        if (path := self.given(name)) is None:
            return None
        image = load_image(path, ndim=ndim)
        if image.data.shape[:3] != self.mask.shape or not np.allclose(
            image.affine, self.grid.affine, atol=0.01
        ):
            raise InputError(
                f"{path}: the image is not on the grid of the mask, {self.inputs.mask_file}. Resample it to "
                "that grid first."
            )
        return voxel_rows(image.data, self.mask)

    def _publish(self, ending: str, values: np.ndarray, description: str, units: str) -> str:
        """Publish a map as a derivative, and return its path.

        Parameters
        ----------
        ending
            Of the file name, such as ``desc-sd_cbf``.
        values
            (V,) over the mask.
        description, units
            For its sidecar.
        """
        volume = image_from_rows(values, self.mask)
        return str(self.publish_image(ending, volume, self.grid.affine, Description=description, Units=units))

    def _publish_with_sd(
        self, label: str, suffix: str, values: np.ndarray, sd: np.ndarray | None, parameter: Parameter
    ) -> tuple[str, str | None]:
        """Publish a map and any SD of it, and return their paths.

        Parameters
        ----------
        label, suffix
            The files end in ``desc-<label>_<suffix>`` and ``desc-<label>sd_<suffix>``; it may be empty.
        values, sd
            (V,) over the mask.
        parameter
            The description and units for the sidecars.
        """
        description, units = parameter.description, parameter.units
        path = self._publish(f"desc-{label}_{suffix}" if label else suffix, values, description, units)
        if sd is None:
            return path, None
        return path, self._publish(
            f"desc-{label}sd_{suffix}", sd, f"{description}: standard deviation", units
        )

    def _tissue_t1(self, data: FitInput) -> np.ndarray | None:
        """Return the (V,) tissue T1 in seconds from a map or from tissue fractions, and record its source.

        Return None if the run's constant applies everywhere, or if the estimator does not use tissue T1.
        """
        path, by_tissue = self.given("t1_map_file"), self.given("t1_by_tissue")
        if not self.estimator.uses_tissue_t1(data.difference_timing):
            self.record["ReportUnusedConstants"] = ["T1Tissue"]
            if path or by_tissue or dict(data.constants.sources).get("t1_tissue", "").startswith("option"):
                text = (
                    f"The {self.estimator.name} estimator does not use a given tissue T1 for this scan, so "
                    "--t1-tissue can affect only the calibration of M0 and, as one number, desc-model_cbf."
                )
                self.note(Message("t1-tissue-unused", text))
            return None
        if path is not None:
            t1, warnings = load_t1_map(path, self.grid, data.constants.t1_tissue)
            self.warn(*warnings)
            source = f"map {path}"
        elif by_tissue is not None and by_tissue[0] == by_tissue[1]:  # this needs no tissue maps
            t1 = np.full(np.count_nonzero(data.mask), by_tissue[0])
            source = f"{by_tissue[0]:g} s in both grey and white matter"
        elif by_tissue is not None:
            if data.tissue_fractions is None:
                raise InputError(
                    "--t1-tissue gives grey and white matter their own T1, but this run has no tissue maps. "
                    "Give one number or a T1 map instead. If the subject has a T1w image, the run's warnings "
                    "will then say why it could not be used."
                )
            grey, white = by_tissue
            t1 = t1_from_tissues(data.tissue_fractions, grey, white, data.physiology)
            source = f"{grey:g} s in grey and {white:g} s in white matter"
        else:
            return None
        entry: ConstantFacts = {
            "Value": round(float(np.median(t1)), 4),
            "Source": f"option --t1-tissue: median of {source}",
        }
        self.record["Constants"] = {"T1Tissue": entry}
        return t1


class EstimatorInputs(FitInputs):
    estimator = traits.Instance(
        Estimator, mandatory=True, desc="an estimator from the catalogue, or your own"
    )
    options = traits.Dict(usedefault=True, desc="keyword arguments of the estimator")


class EstimatorFit(Fit):
    """Apply the estimator that is given as an input."""

    input_spec = EstimatorInputs

    def options(self) -> dict[str, Any]:
        return dict(self.inputs.options)

    def execute(self) -> dict[str, Any]:
        self.estimator = self.inputs.estimator
        return super().execute()

    def load_input_again(self) -> FitInput:
        """Load the input for a further fit, without repeating the warnings and facts of the first one."""
        self.estimator = self.inputs.estimator
        data = self.load_input()
        self.record = {"Warnings": [], "Notes": []}
        return data


def allows_further_fits(estimator: Estimator) -> bool:
    """Decide whether a fit may be followed by others, such as the one that measures ``ContrastKept``.

    They need one of aslflow's own estimators of difference images. A user's estimator is called only once.
    """
    return estimator in ESTIMATORS.values() and not estimator.needs_series


def load_t1_map(path: str, mask: Image, fallback: float) -> tuple[np.ndarray, list[Message]]:
    """Load a ``--t1-tissue`` map; return (V,) seconds, with ``fallback`` in its gaps, and warnings."""
    t1, warnings = _load_seconds(T1_MAP, path, mask)
    return np.nan_to_num(t1, nan=fallback), warnings


def _load_seconds(kind: MapKind, path: str, mask: Image) -> tuple[np.ndarray, list[Message]]:
    """Load a map of times by ``seconds_from_map``, and name the file and its option in every message."""
    image, subject = load_image(path, ndim=3), f"{path} ({kind.flag})"
    try:
        values, warnings = seconds_from_map(kind, image.data, image.affine, mask.data > 0, mask.affine)
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None
    return values, [warning.about(subject) for warning in warnings]
