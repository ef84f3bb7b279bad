"""Training the networks on a stream of simulated fingerprints (Lahiri 2020, section 2.4)."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ....errors import InputError, UsageError
from ...kinetics.two_compartment import ATT, PARAMETERS, FingerprintModel
from ...scan.acquisition import Acquisition
from ...scan.constants import Constants
from .networks import (
    HIDDEN_LAYERS,
    HIGH_PASSED,
    Network,
    Networks,
    apply_networks,
    high_pass,
    normalise,
    training_ranges,
)

DEFAULT_SAMPLES = 500_000
DEFAULT_NOISE = 0.01  # SD, as a fraction of M0
_MIN_SAMPLES = 10_000
_MIN_FRAMES = 30
_BATCH_SIZE = 5000  # fingerprints in memory at a time
_FILTERED_COMPONENTS = 128  # principal components that are kept of high-pass filtered fingerprints
_UNFILTERED_COMPONENTS = 16  # and of unfiltered ones
_AVERAGED_FRACTION = 0.15  # the weights are averaged over this last part of training, to remove Adam's noise


@dataclass(frozen=True)
class _Batch:
    """B simulations: the true parameters (B, 6), slice time offsets (B,) and normalised signals (B, N)."""

    targets: np.ndarray
    offsets: np.ndarray
    fingerprints: np.ndarray


class _Stream:
    """A source of simulated fingerprints, with parameters and slices drawn uniformly at random."""

    def __init__(self, model: FingerprintModel, seed: int, n_threads: int) -> None:
        self.model, self.n_threads = model, n_threads
        self.ranges = training_ranges(model.acquisition)
        self.offsets = np.unique(model.acquisition.slice_offsets or 0.0)
        self.random = np.random.default_rng(seed)

    def draw(self, noise: float) -> _Batch:
        """Simulate the next batch, with Gaussian noise whose SD is this fraction of M0."""
        parameters = self.random.uniform(self.ranges[:, 0], self.ranges[:, 1], (_BATCH_SIZE, len(PARAMETERS)))
        offsets = self.random.choice(self.offsets, _BATCH_SIZE)
        signals = self.model.signals(parameters, offsets, n_threads=self.n_threads, dtype=np.float32)
        signals += np.float32(noise) * self.random.standard_normal(signals.shape, np.float32)
        return _Batch(parameters, offsets, normalise(signals))


class _Whitening:
    """A linear map from fingerprints to whitened principal components, damped where noise dominates.

    Perfusion is 0.1% of the input's variance, and Adam is slow to find it in the raw frames. After training,
    the map is multiplied into the first layer, so that the networks keep the paper's architecture.

    Parameters
    ----------
    clean
        Noise-free simulations, from which the components are computed.
    noise
        The SD of the training noise.
    high_passed
        Whether the map is for the networks whose input is filtered.

    Attributes
    ----------
    matrix, centre
        The features are ``inputs @ matrix - centre``. The last input and the last feature are the offset.
    """

    def __init__(self, clean: _Batch, noise: float, high_passed: bool) -> None:
        inputs = (high_pass(clean.fingerprints) if high_passed else clean.fingerprints).astype(float)
        variances, axes = np.linalg.eigh(np.cov(inputs, rowvar=False))
        n_components = _FILTERED_COMPONENTS if high_passed else _UNFILTERED_COMPONENTS
        kept = slice(None, -n_components - 1, -1)
        axes = axes[:, kept] * np.sqrt(np.abs(variances[kept])) / (variances[kept] + noise**2)
        self.matrix = np.zeros(np.add(axes.shape, 1))
        self.matrix[:-1, :-1] = axes
        self.matrix[-1, -1] = 1 / clean.offsets.std() if np.ptp(clean.offsets) else 0.0
        self.centre = np.append(inputs.mean(axis=0), clean.offsets.mean()) @ self.matrix
        # The filter is linear too, so it is applied once to the axes and not to every sample.
        frames = high_pass(np.eye(len(axes))) @ self.matrix[:-1] if high_passed else self.matrix[:-1]
        self._from_frames = frames.astype(np.float32)

    def __call__(self, batch: _Batch) -> np.ndarray:
        """Return the features (B, components + 1) of a batch."""
        features = batch.fingerprints @ self._from_frames
        features[:, -1] = batch.offsets * self.matrix[-1, -1]
        features -= self.centre.astype(np.float32)
        return features


class _Learner:
    """Trains the network of one parameter ``column``, whose ``limits`` are scaled to -1 and 1."""

    def __init__(self, column: int, limits: np.ndarray, seed: int) -> None:
        from sklearn.neural_network import MLPRegressor

        self.column, self.centre, self.scale = column, limits.mean(), np.ptp(limits) / 2
        layers = HIDDEN_LAYERS[PARAMETERS[column]]
        self.regressor = MLPRegressor(
            hidden_layer_sizes=layers,
            alpha=0.0,
            batch_size=250,
            learning_rate_init=0.01,
            shuffle=False,
            random_state=seed,
        )
        self.mean_weights: list[np.ndarray] = []
        self.n_averaged = 0

    def learn(self, features: np.ndarray, batch: _Batch, average: bool) -> None:
        """Train on one batch and, if ``average``, add the new weights to their running mean."""
        targets = batch.targets[:, self.column]
        if self.column == ATT:  # ``apply_networks`` adds the offset back
            targets = targets - batch.offsets
        with warnings.catch_warnings():
            # scikit-learn turns Ctrl-C into this warning and carries on.
            warnings.filterwarnings("error", "Training interrupted")
            try:
                self.regressor.partial_fit(
                    features, ((targets - self.centre) / self.scale).astype(np.float32)
                )
            except UserWarning:
                raise KeyboardInterrupt from None
        if average:
            self.n_averaged += 1
            arrays = [array.astype(float) for array in self.regressor.coefs_ + self.regressor.intercepts_]
            pairs = zip(self.mean_weights or arrays, arrays, strict=True)
            self.mean_weights = [mean + (array - mean) / self.n_averaged for mean, array in pairs]

    def network(self, whitening: _Whitening) -> Network:
        """Return the averaged network, with the input's whitening and the output's scaling built into it."""
        weights, biases = (
            self.mean_weights[: len(self.mean_weights) // 2],
            self.mean_weights[len(self.mean_weights) // 2 :],
        )
        weights[0], biases[0] = whitening.matrix @ weights[0], biases[0] - whitening.centre @ weights[0]
        weights[-1], biases[-1] = weights[-1] * self.scale, biases[-1] * self.scale + self.centre
        return Network(tuple(w.astype(np.float32) for w in weights), tuple(biases), np.zeros((2, 1)))


def train_networks(
    schedule: Acquisition,
    constants: Constants | None = None,
    *,
    samples: int = DEFAULT_SAMPLES,
    noise: float = DEFAULT_NOISE,
    seed: int = 0,
    n_threads: int = 1,
    progress: Callable[[float, float], None] | None = None,
) -> Networks:
    """Train the paper's six networks with Adam on squared error, using each simulation once.

    Parameters
    ----------
    schedule
        A fingerprinting timing table.
    constants
        By default those of PCASL at 3 T.
    samples
        Fingerprints to simulate, rounded up to whole batches.
    noise
        Their noise SD, as a fraction of M0.
    seed
        The random seed of the simulations and the initial weights.
    n_threads
        For the simulations.
    progress
        Called after each batch, with the number of samples used so far and their total.

    Returns
    -------
    Networks
        For ``fit_network`` or ``aslflow.formats.write_networks``.
    """
    _check_request(schedule, samples, noise, seed)
    stream = _Stream(FingerprintModel(schedule, constants), seed, n_threads)
    clean = stream.draw(0.0)
    whitenings = {filtered: _Whitening(clean, noise, filtered) for filtered in (True, False)}
    learners = {name: _Learner(i, stream.ranges[i], seed) for i, name in enumerate(PARAMETERS)}
    n_batches = -(-samples // _BATCH_SIZE)
    total = n_batches * _BATCH_SIZE
    for number in range(1, n_batches + 1):
        batch, average = stream.draw(noise), number > (1 - _AVERAGED_FRACTION) * n_batches
        features = {filtered: whitening(batch) for filtered, whitening in whitenings.items()}
        for name, learner in learners.items():
            learner.learn(features[name in HIGH_PASSED], batch, average)
        if progress:
            progress(number * _BATCH_SIZE, total)
    members = {name: learner.network(whitenings[name in HIGH_PASSED]) for name, learner in learners.items()}
    members, rmse = _measure_errors(members, stream.draw(noise))
    return Networks(members, schedule, stream.model.constants, stream.ranges, noise, total, seed, rmse)


def _check_request(schedule: Acquisition, samples: int, noise: float, seed: int) -> None:
    """Raise an error unless ``train_networks`` can work with these arguments, which it describes."""
    if not 0 <= seed < 2**32:
        raise UsageError(f"--random-seed is {seed}. It must be from 0 to {2**32 - 1}.")
    if samples < _MIN_SAMPLES:
        raise UsageError(f"--samples is {samples}. Training needs at least {_MIN_SAMPLES}.")
    if not 1e-4 <= noise <= 0.1:
        raise UsageError(f"--noise is {noise:g}. Give the noise SD as a fraction of M0, from 0.0001 to 0.1.")
    if schedule.readout.is_subtracted:
        raise InputError(
            'The sidecar does not have "Fingerprinting": true. Add it if this is a fingerprinting scan. '
            "Other scans need no networks."
        )
    if len(schedule) < _MIN_FRAMES:
        raise InputError(
            f"The schedule has {len(schedule)} frames. Six parameters need at least {_MIN_FRAMES}."
        )
    if not np.any(np.take(schedule.durations, schedule.indices("label"))):
        raise InputError(
            "No label frame has a LabelingDuration above 0, so the scan has no perfusion signal. Check "
            "LabelingDuration and aslcontext.tsv."
        )


def _measure_errors(
    members: dict[str, Network], batch: _Batch
) -> tuple[dict[str, Network], dict[str, float]]:
    """Test the networks on a held-out batch. Return them with their ``errors``, and each one's RMSE."""
    estimates = apply_networks(members, batch.fingerprints, high_pass(batch.fingerprints), batch.offsets)
    squares = (estimates - batch.targets) ** 2
    measured = {}
    for column, name in enumerate(PARAMETERS):
        deciles = np.argsort(estimates[:, column]).reshape(10, -1)
        errors = [estimates[deciles, column].mean(axis=1), np.sqrt(squares[deciles, column].mean(axis=1))]
        measured[name] = replace(members[name], errors=np.array(errors))
    return measured, dict(zip(PARAMETERS, np.sqrt(squares.mean(axis=0)).tolist(), strict=True))
