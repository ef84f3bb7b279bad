"""The forward model of the *blood contrast*, from which the water exchange time is estimated.

Blood has a longer T2 than tissue, so label that is still in the vessels decays more slowly across the echoes.
``echoes`` forms two weighted sums of the echoes: the *merged signal*, which gives CBF and ATT, and the blood
contrast, in which pure tissue cancels. This module predicts the blood contrast from the fit of the merged
signal, at any exchange time. ``exchange_time`` compares that prediction with the data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...kinetics.model import apparent_t1
from ...kinetics.multi_echo import MultiEcho
from ..contract import FitInput
from ..curves import calibration_error_factor
from ..spatial.predictors import Normal
from .att_grid import ARTERIAL_LEADS
from .dispersion import dispersed_model
from .multi_delay import Inference

_SHARED_ATT_SD = 0.06  # seconds: the error of ATT that neighbouring voxels have in common
_SHARED_DISPERSION_SD = 0.05
_LOG_T2_STEP = 0.02  # of the finite difference by T2
# The SD allowed for a voxel's arterial volume, per mL/100 g/min of CBF. It is far above any real volume on
# purpose: arterial signal adds up over a window while noise averages out. Delays at which the arteries may
# hold label therefore get almost no weight.
_ARTERIAL_VOLUME_SD = 0.2 / 60


@dataclass(frozen=True)
class EchoWeights:
    """The two weighted sums of each voxel's echoes.

    Attributes
    ----------
    echo_times, t2
        (E,) echo times and (V,) tissue T2, in seconds.
    tissue_decay
        (V, E) signal of tissue, relative to the first echo.
    merging
        (V, E) weights that give the merged signal: the least-squares amplitude of ``tissue_decay``.
    blood_contrast
        (V, E) unit vectors along the decay of blood, made orthogonal to ``tissue_decay``. They cancel
        tissue, and with it the physiological noise of tissue.
    """

    echo_times: np.ndarray
    t2: np.ndarray
    tissue_decay: np.ndarray
    merging: np.ndarray
    blood_contrast: np.ndarray

    @classmethod
    def from_decays(cls, echo_times: np.ndarray, t2: np.ndarray, blood_decay: np.ndarray) -> EchoWeights:
        """Compute the weights from the (V,) tissue T2 and the (E,) signal of blood at each echo."""
        tissue = np.exp(-(echo_times - echo_times[0]) / t2[:, None])
        merging = tissue / (tissue**2).sum(axis=1, keepdims=True)
        orthogonal = blood_decay - tissue * (tissue @ blood_decay / (tissue**2).sum(axis=1))[:, None]
        contrast = orthogonal / (np.linalg.norm(orthogonal, axis=1, keepdims=True) + 1e-12)
        return cls(echo_times, t2, tissue, merging, contrast)

    def apply(self, decay: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (V, 1) merged signal and blood contrast of label that has this (V, E) decay."""
        return (
            (decay * self.merging).sum(axis=1, keepdims=True),
            (decay * self.blood_contrast).sum(axis=1, keepdims=True),
        )


class BloodContrastModel:
    """Predicts the (V, K) blood contrast, given the fit of the merged signal.

    Parameters
    ----------
    data, inference
        The merged signal, and its fit.
    att
        (V,) fitted or assumed ATT, in seconds.
    weights
        Of the two sums.

    Attributes
    ----------
    kinetics
        The kinetic model of that fit, with each voxel's own T2.
    merged_signal
        (V, K) fitted merged signal, as fractions of blood M0.
    """

    def __init__(self, data: FitInput, inference: Inference, att: Normal, weights: EchoWeights) -> None:
        self._inference, self._att, self._weights = inference, att, weights
        self.curves = curves = inference.curves
        fitted = curves.model
        assert isinstance(fitted, MultiEcho)
        self.kinetics = MultiEcho(fitted.inner, fitted.texch, weights.t2[:, None], fitted.t2_blood)  # type: ignore[arg-type]
        self._efficiency = curves.timing.scheme.efficiency(data.constants)
        self._cbf, bolus = inference.moments["cbf"].mean, inference.moments.get("bolus")
        self._at = curves.readouts(curves.offsets[:, None], None if bolus is None else bolus.mean[:, None])
        partition = data.constants.partition_coefficient * calibration_error_factor(curves.typical_cbf())
        self._t1 = apparent_t1(self._cbf, curves.t1_tissue, partition)[:, None]
        echo_times = tuple(weights.echo_times)
        self._echo_table = replace(curves.timing.select([0] * len(echo_times)), echo_times=echo_times)
        # The labeling efficiency fluctuates between measurements, by the same factor in every echo.
        predicted = inference.predicted
        labeling = (curves.mean * predicted).sum(axis=0) / ((predicted**2).sum(axis=0) + 1e-100)
        self.merged_signal = predicted * np.clip(labeling, 0.5, 1.5)

    def unit_curves(self, kinetics: MultiEcho, att_shift: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Return the (V, K) merged signal and blood contrast of unit flow, at ATT plus ``att_shift``."""
        att = np.maximum(self._att.mean[:, None] + att_shift, 0)
        in_vessels, in_tissue = kinetics.pools(self._at, att, self._t1)
        vessel_decay, tissue_decay, _ = kinetics.decays(self._echo_table)
        vessel_signal, vessel_contrast = self._weights.apply(vessel_decay)
        tissue_signal, tissue_contrast = self._weights.apply(tissue_decay)
        return (
            in_vessels * vessel_signal + in_tissue * tissue_signal,
            in_vessels * vessel_contrast + in_tissue * tissue_contrast,
        )

    def predict(self, kinetics: MultiEcho, att_shift: float = 0.0) -> np.ndarray:
        """Predict the (V, K) blood contrast, assuming that none of the merged signal is in large arteries."""
        signal, contrast = self.unit_curves(kinetics, att_shift)
        # Where the model has almost no label yet, any that is observed is taken to be in the vessels.
        vessel_signal, vessel_contrast = self._weights.apply(kinetics.decays(self._echo_table)[0])
        floor = 1e-3 * signal.max(axis=1, keepdims=True) + 1e-30
        return self.merged_signal * (contrast + floor * vessel_contrast / vessel_signal) / (signal + floor)

    def nuisance_derivatives(self) -> np.ndarray:
        """Return the (3, V, K) change of the prediction per log T2, and per SD of ATT and dispersion."""
        kinetics, prediction = self.kinetics, self.predict(self.kinetics)
        longer_t2 = replace(kinetics, t2=kinetics.t2 * np.exp(_LOG_T2_STEP))
        by_t2 = (self.predict(longer_t2) - prediction) / _LOG_T2_STEP
        att_is_fitted = "att" in self._inference.moments
        att_sd = _SHARED_ATT_SD if att_is_fitted else np.sqrt(np.median(self._att.variance))
        by_att = (self.predict(kinetics, att_sd) - self.predict(kinetics, -att_sd)) / 2
        by_dispersion = np.zeros_like(prediction)
        if dispersion := self._inference.dispersion.value:
            more_dispersed = dispersed_model(dispersion + _SHARED_DISPERSION_SD, kinetics)
            assert isinstance(more_dispersed, MultiEcho)
            by_dispersion = self.predict(more_dispersed) - prediction
        return np.array([by_t2, by_att, by_dispersion])

    def arterial_derivatives(self) -> np.ndarray:
        """Return the (V, leads, K) change of the prediction per SD of arterial volume, at each lead time."""
        kinetics, prediction, att = self.kinetics, self.predict(self.kinetics), self._att.mean
        arterial_signal, arterial_contrast = self._weights.apply(kinetics.decays(self._echo_table)[2])
        # The merged signal is fixed, so arterial label replaces label that had the predicted contrast.
        contrast_per_signal = np.divide(
            prediction, self.merged_signal, out=np.zeros_like(prediction), where=self.merged_signal != 0
        )
        extra_contrast = arterial_contrast - arterial_signal * contrast_per_signal
        amplitude = 2 * self._efficiency * _ARTERIAL_VOLUME_SD * self._cbf[:, None]
        arrivals = [np.maximum(att - lead, att / 3)[:, None] for lead in ARTERIAL_LEADS[1:]]
        return np.stack(
            [amplitude * kinetics.inner.artery(self._at, arrival) * extra_contrast for arrival in arrivals],
            axis=1,
        )
