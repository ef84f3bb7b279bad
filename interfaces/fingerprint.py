"""Fingerprinting: filtering a series, training networks for its schedule, and inferring its maps."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import Directory, File, traits

from ..errors import InputError
from ..formats.images import load_image, save_image
from ..formats.network import read_networks, write_networks
from ..formats.network_cache import cache_name, cached_networks
from ..messages import Message
from ..models.acquisition import Acquisition
from ..models.constants import Constants
from ..models.estimators.choice import FINGERPRINT_ESTIMATORS
from ..models.estimators.contract import Estimate, FitInput
from ..models.fingerprint.estimators import fit_network, fit_network_paper
from ..models.fingerprint.filtering import high_pass, normalise
from ..models.fingerprint.networks import Networks
from ..models.fingerprint.training import DEFAULT_NOISE, DEFAULT_SAMPLES, train_networks
from ..models.numerics.compiled import map_chunks
from ..reports.fingerprint import fingerprint_figure
from .base import Step, StepInputs, StepOutputs, optional_file
from .fit import Fit, FitInputs


class _FilterInputs(StepInputs):
    series_file = File(exists=True, mandatory=True, desc="the 4D fingerprinting series")


class _FilterOutputs(StepOutputs):
    filtered_file = File(exists=True, desc="the series over its first frame, high-pass filtered")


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
    noise = traits.Float(DEFAULT_NOISE, usedefault=True, desc="their noise SD, as a fraction of M0")
    random_seed = traits.Int(0, usedefault=True, desc="for the simulations and the first weights")
    cache_dirs = traits.List(
        Directory(), nohash=True, desc="folders to look in first; the first writable one keeps the result"
    )


class _TrainingOutputs(StepOutputs):
    network_file = File(exists=True, desc="the six networks")


class NetworkTraining(Step):
    """Train the networks of a schedule, unless a cache holds them."""

    input_spec = _TrainingInputs
    output_spec = _TrainingOutputs

    def execute(self) -> dict[str, Any]:
        subject = self.inputs.schedule, self.inputs.constants
        options = {
            "samples": self.inputs.samples,
            "noise": self.inputs.noise,
            "seed": self.inputs.random_seed,
        }
        networks = cached_networks(
            cache_name(*subject, **options),
            [Path(folder) for folder in self.given("cache_dirs") or ()],
            lambda: train_networks(*subject, **options, n_threads=self.inputs.num_threads),
        )
        return {"network_file": write_networks(self.folder / "network.npz", networks)}


class _InferenceInputs(FitInputs):
    network_file = File(exists=True, mandatory=True, desc="networks trained for series_timing")
    filtered_file = optional_file("from FingerprintFilter; without it the series is filtered here")
    method = traits.Enum(*FINGERPRINT_ESTIMATORS, usedefault=True, desc="network-paper does not refine")
    spatial_prior = traits.Bool(True, usedefault=True, desc="let neighbouring voxels inform each other")


class NetworkInference(Fit):
    """CBF, ATT, arterial volume, MT rate, T1 and flip angle from a fingerprinting series."""

    input_spec = _InferenceInputs
    needs_series = True
    uses_t1_tissue = False

    @property
    def estimator(self) -> str:  # type: ignore[override]
        """The name that sidecars record."""
        return self.inputs.method

    def estimate(self, data: FitInput) -> Estimate:
        networks, filtered = self._networks(data), self._voxels("filtered_file", 4)
        if self.estimator == "network":
            estimate = fit_network(data, networks, spatial_prior=self.inputs.spatial_prior, filtered=filtered)
        else:
            estimate = fit_network_paper(data, networks, filtered=filtered)
        assert data.series is not None
        means = (np.mean(signal, axis=0, dtype=float) for signal in (data.series, estimate.predicted))
        self.publish(self.save_figure(fingerprint_figure(*means)))
        self.note(
            Message(
                "fingerprint-unvalidated",
                "The fingerprinting estimators have been validated in simulation only.",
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

    def publish_estimate(self, estimate: Estimate, *, relative: bool) -> dict[str, Any]:
        """A fingerprint carries its own M0, so its maps are absolute even with no M0 scan."""
        return super().publish_estimate(estimate, relative=False)

    def _networks(self, data: FitInput) -> Networks:
        path = self.inputs.network_file
        networks = read_networks(path)
        if data.series_timing is not None and (
            reason := networks.mismatch(data.series_timing, data.constants)
        ):
            raise InputError(
                f"{path}: this network was trained for another schedule: {reason}. Leave out --network, or "
                "make one with 'aslflow train' from this run's sidecar and with the same constants."
            )
        return networks
