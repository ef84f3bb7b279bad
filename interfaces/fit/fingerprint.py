"""Fingerprinting: filtering a series, training networks for its schedule, and inferring its maps."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import Directory, File, traits

from ...errors import InputError
from ...formats.derivatives.network import cache_name, cached_networks, read_networks_for, write_networks
from ...formats.io.images import load_image, save_image
from ...messages import Message
from ...models.estimators.catalogue import ESTIMATORS, FINGERPRINTS
from ...models.estimators.contract import Estimate, FitInput
from ...models.estimators.fingerprint.estimators import CheckedEstimate
from ...models.estimators.fingerprint.networks import high_pass, normalise
from ...models.estimators.fingerprint.training import DEFAULT_NOISE, DEFAULT_SAMPLES, train_networks
from ...models.numerics.compiled import map_chunks
from ...models.scan.acquisition import Acquisition
from ...models.scan.constants import Constants
from ...reports.fingerprint import fingerprint_figure, residual_figure
from ..base import Step, StepInputs, StepOutputs, optional_file
from .base import Fit, FitInputs, taking_options_of


class _FilterInputs(StepInputs):
    series_file = File(exists=True, mandatory=True, desc="the 4D fingerprinting series, in scanner units")


class _FilterOutputs(StepOutputs):
    filtered_file = File(
        exists=True, desc="4D, no unit: the series divided by its first frame, high-pass filtered"
    )


class FingerprintFilter(Step):
    """Divide each voxel by its first frame and remove drift with the paper's Butterworth filter."""

    input_spec = _FilterInputs
    output_spec = _FilterOutputs

    def execute(self) -> dict[str, Any]:
        image = load_image(self.inputs.series_file, ndim=4)

        def filter_in_place(slices: slice) -> None:
            image.data[:, :, slices] = high_pass(normalise(image.data[:, :, slices]))

        map_chunks(filter_in_place, image.data.shape[2], 1, self.inputs.num_threads)
        return {"filtered_file": save_image(self.folder / "filtered.nii", image.data, image.affine)}


class _TrainingInputs(StepInputs):
    schedule = traits.Instance(Acquisition, mandatory=True, desc="a fingerprinting timing table")
    constants = traits.Instance(Constants, mandatory=True, desc="the run's constants")
    samples = traits.Int(DEFAULT_SAMPLES, usedefault=True, desc="how many fingerprints to simulate")
    noise = traits.Float(DEFAULT_NOISE, usedefault=True, desc="SD of the training noise, as a fraction of M0")
    random_seed = traits.Int(0, usedefault=True, desc="for the simulations and the initial weights")
    cache_dirs = traits.List(
        Directory(),
        nohash=True,
        desc="cache folders to search; new networks are saved in the first writable one",
    )


class _TrainingOutputs(StepOutputs):
    network_file = File(exists=True, desc="the six networks")


class NetworkTraining(Step):
    """Train the networks of a schedule, unless a cache holds them."""

    input_spec = _TrainingInputs
    output_spec = _TrainingOutputs

    def execute(self) -> dict[str, Any]:
        trained_for = self.inputs.schedule, self.inputs.constants
        options = {
            "samples": self.inputs.samples,
            "noise": self.inputs.noise,
            "seed": self.inputs.random_seed,
        }
        networks = cached_networks(
            cache_name(*trained_for, **options),
            [Path(folder) for folder in self.given("cache_dirs") or ()],
            lambda: train_networks(*trained_for, **options, n_threads=self.inputs.num_threads),
        )
        return {"network_file": write_networks(self.folder / "network.npz", networks)}


_BACKGROUND_VOXELS = 1000  # sampled outside the mask, to measure the noise floor
_METHODS = {name: estimator for name, estimator in ESTIMATORS.items() if estimator.signal == FINGERPRINTS}


@taking_options_of(*_METHODS.values())
class _InferenceInputs(FitInputs):
    network_file = File(exists=True, mandatory=True, desc="networks trained for series_timing")
    filtered_file = optional_file("4D, from FingerprintFilter; without it the series is filtered here")
    method = traits.Enum(
        *_METHODS, usedefault=True, desc="network refines the estimates; network-paper does not"
    )


class NetworkInference(Fit):
    """Estimate CBF, ATT, arterial volume, MT rate, T1 and flip angle from a fingerprinting series."""

    input_spec = _InferenceInputs

    def execute(self) -> dict[str, Any]:
        self.estimator = _METHODS[self.inputs.method]
        return super().execute()

    def estimate(self, data: FitInput) -> Estimate:
        if data.series_timing is None:
            raise InputError("Fingerprinting needs the timing of every frame. Set the series_timing input.")
        networks = read_networks_for(self.inputs.network_file, data.series_timing, data.constants)
        options = self.options()
        if self.inputs.method == "network":
            options["background"] = self._background()
        estimate = self.estimator.fit(data, networks, filtered=self._voxels("filtered_file", 4), **options)
        assert data.series is not None
        means = (np.mean(signal, axis=0, dtype=float) for signal in (data.series, estimate.predicted))
        self.publish(self.save_figure(fingerprint_figure(*means)))
        if isinstance(estimate, CheckedEstimate) and estimate.test:
            self.publish(self.save_figure(residual_figure(estimate.test)))
        self.note(
            Message(
                "fingerprint-unvalidated",
                "The fingerprinting estimators have been validated only in simulation, not on real scans.",
            )
        )
        if data.m0 is not None and data.m0_measured:
            self.note(
                Message(
                    "fingerprint-own-m0",
                    "M0 was fitted to the fingerprints, so the M0 scan and --m0-scale do not affect the "
                    "maps.",
                )
            )
        return estimate

    def _background(self) -> np.ndarray:
        """Return the time courses (B, N) of an even sample of the voxels outside the mask."""
        outside = np.argwhere(~self.mask)
        chosen = outside[:: 1 + len(outside) // _BACKGROUND_VOXELS]
        return load_image(self.inputs.series_file, ndim=4).data[tuple(chosen.T)]

    def publish_estimate(self, estimate: Estimate, *, relative: bool) -> dict[str, Any]:
        """Write the maps in absolute units. M0 is fitted to the fingerprints, so no M0 scan is needed.

        Parameters
        ----------
        estimate
            Maps (V,) over the mask.
        relative
            Ignored.

        Returns
        -------
        dict
            The interface's outputs, by name.
        """
        return super().publish_estimate(estimate, relative=False)
