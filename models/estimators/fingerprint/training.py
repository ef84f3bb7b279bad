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
from .filtering import high_pass, normalise
from .networks import HIDDEN_LAYERS, HIGH_PASSED, Network, Networks, apply_networks, training_ranges

DEFAULT_SAMPLES = 500_000
DEFAULT_NOISE = 0.01
FEWEST_SAMPLES = 10_000
FEWEST_FRAMES = 30
_CHUNK = 5000  # fingerprints in memory at a time
_COMPONENTS = {True: 128, False: 16}  # with and without the high-pass filter
_AVERAGED_SHARE = 0.15  # the weights of the last part of training are averaged, to still Adam's jitter


@dataclass(frozen=True)
class _Batch:
    targets: np.ndarray
    offsets: np.ndarray
    fingerprints: np.ndarray


class _Stream:
    """Normalised fingerprints of uniformly drawn parameters and slices."""

    def __init__(self, model: FingerprintModel, seed: int, n_threads: int) -> None:
        self.model, self.n_threads = model, n_threads
        self.ranges = training_ranges(model.acquisition)
        self.offsets = np.unique(model.acquisition.slice_offsets or 0.0)
        self.random = np.random.default_rng(seed)

    def draw(self, noise: float) -> _Batch:
        parameters = self.random.uniform(self.ranges[:, 0], self.ranges[:, 1], (_CHUNK, len(PARAMETERS)))
        offsets = self.random.choice(self.offsets, _CHUNK)
        signals = self.model.signals(parameters, offsets, n_threads=self.n_threads, dtype=np.float32)
        signals += np.float32(noise) * self.random.standard_normal(signals.shape, np.float32)
        return _Batch(parameters, offsets, normalise(signals))


class _Whitening:
    """Principal components of the network's input, whitened, and damped where noise dominates.

    Perfusion is a thousandth of the input's variance, and Adam is slow to find it in raw frames. The map is
    linear, so it is folded into the first layer afterwards and the networks keep the paper's shape.
    """

    def __init__(self, clean: _Batch, noise: float, high_passed: bool) -> None:
        inputs = (high_pass(clean.fingerprints) if high_passed else clean.fingerprints).astype(float)
        variances, axes = np.linalg.eigh(np.cov(inputs, rowvar=False))
        kept = slice(None, -_COMPONENTS[high_passed] - 1, -1)
        axes = axes[:, kept] * np.sqrt(np.abs(variances[kept])) / (variances[kept] + noise**2)
        self.matrix = np.zeros(np.add(axes.shape, 1))
        self.matrix[:-1, :-1] = axes
        self.matrix[-1, -1] = 1 / clean.offsets.std() if np.ptp(clean.offsets) else 0.0
        self.centre = np.append(inputs.mean(axis=0), clean.offsets.mean()) @ self.matrix
        # The filter is linear too: applying it to the axes once spares filtering every sample.
        frames = high_pass(np.eye(len(axes))) @ self.matrix[:-1] if high_passed else self.matrix[:-1]
        self._from_frames = frames.astype(np.float32)

    def __call__(self, batch: _Batch) -> np.ndarray:
        features = batch.fingerprints @ self._from_frames
        features[:, -1] = batch.offsets * self.matrix[-1, -1]
        features -= self.centre.astype(np.float32)
        return features


class _Learner:
    """One scikit-learn network, and the running mean of its weights."""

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
        self.mean: list[np.ndarray] = []
        self.averaged = 0

    def learn(self, features: np.ndarray, batch: _Batch, average: bool) -> None:
        targets = batch.targets[:, self.column] - (self.column == ATT) * batch.offsets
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
            self.averaged += 1
            arrays = [array.astype(float) for array in self.regressor.coefs_ + self.regressor.intercepts_]
            pairs = zip(self.mean or arrays, arrays, strict=True)
            self.mean = [mean + (array - mean) / self.averaged for mean, array in pairs]

    def network(self, whitening: _Whitening) -> Network:
        weights, biases = self.mean[: len(self.mean) // 2], self.mean[len(self.mean) // 2 :]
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
        Of the simulations and the first weights.
    n_threads
        For the simulations.
    progress
        Called with the samples used and their total.

    Returns
    -------
    Networks
        For ``fit_network`` or ``aslflow.formats.write_networks``.
    """
    _check(schedule, samples, noise, seed)
    stream = _Stream(FingerprintModel(schedule, constants), seed, n_threads)
    clean = stream.draw(0.0)
    whitenings = {passed: _Whitening(clean, noise, passed) for passed in (True, False)}
    learners = {name: _Learner(i, stream.ranges[i], seed) for i, name in enumerate(PARAMETERS)}
    n_chunks = -(-samples // _CHUNK)
    for done in range(1, n_chunks + 1):
        batch = stream.draw(noise)
        features = {passed: whitening(batch) for passed, whitening in whitenings.items()}
        for name, learner in learners.items():
            learner.learn(features[name in HIGH_PASSED], batch, done > (1 - _AVERAGED_SHARE) * n_chunks)
        if progress:
            progress(done * _CHUNK, n_chunks * _CHUNK)
    members = {name: learner.network(whitenings[name in HIGH_PASSED]) for name, learner in learners.items()}
    members, rmse = _with_errors(members, stream.draw(noise))
    used = n_chunks * _CHUNK
    return Networks(members, schedule, stream.model.constants, stream.ranges, noise, used, seed, rmse)


def _check(schedule: Acquisition, samples: int, noise: float, seed: int) -> None:
    if not 0 <= seed < 2**32:
        raise UsageError(f"--random-seed is {seed}; give 0 to {2**32 - 1}.")
    if samples < FEWEST_SAMPLES:
        raise UsageError(f"--samples is {samples}; give at least {FEWEST_SAMPLES}.")
    if not 1e-4 <= noise <= 0.1:
        raise UsageError(f"--noise is {noise:g}; give a fraction of M0 from 0.0001 to 0.1.")
    if not schedule.fingerprinting:
        raise InputError('The schedule is not marked "Fingerprinting": true; other scans need no networks.')
    if len(schedule) < FEWEST_FRAMES:
        raise InputError(f"The schedule has {len(schedule)} frames; six maps need at least {FEWEST_FRAMES}.")
    if not np.any(np.take(schedule.durations, schedule.indices("label"))):
        raise InputError("No label frame has a LabelingDuration above 0. Check the context table.")


def _with_errors(members: dict[str, Network], batch: _Batch) -> tuple[dict[str, Network], dict[str, float]]:
    """Measure the finished networks, as they will be used, on fresh simulations."""
    estimates = apply_networks(members, batch.fingerprints, high_pass(batch.fingerprints), batch.offsets)
    squares = (estimates - batch.targets) ** 2
    measured = {}
    for column, name in enumerate(PARAMETERS):
        deciles = np.argsort(estimates[:, column]).reshape(10, -1)
        errors = [estimates[deciles, column].mean(axis=1), np.sqrt(squares[deciles, column].mean(axis=1))]
        measured[name] = replace(members[name], errors=np.array(errors))
    return measured, dict(zip(PARAMETERS, np.sqrt(squares.mean(axis=0)).tolist(), strict=True))
