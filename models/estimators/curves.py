"""Each voxel's kinetic curve: the repeats of a measurement averaged, with what their scatter says."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ..kinetics.buxton import BUXTON
from ..kinetics.model import CBF_PER_FLOW, KineticModel, Readouts, Real
from ..numerics.compiled import map_chunks
from ..numerics.grouping import alike_voxels
from ..scan.acquisition import Acquisition
from .catalogue import Estimator
from .contract import FitInput

CHUNK = 2048  # voxels whose working arrays stay in the processor's cache
USUAL_CBF = 50.0
_HIGHEST_TYPICAL_CBF = 300.0  # above this it is the calibration that is wrong
_LONGEST_ATT = 3.0  # unless a longer delay shows that the protocol expects more
_SHORTEST_INFLOW = 0.25  # seconds of arrival that the last readout must see


@dataclass(frozen=True)
class Curves:
    """V voxels at K distinct measurements.

    Attributes
    ----------
    timing, counts, columns
        The K measurements, how often each was repeated, and which of them each difference is.
    mean, scatter
        (V, K) mean differences, and (V,) sums of squares of the repeats about them.
    offsets, t1_tissue
        (V,) seconds.
    gain
        The signal of 1 mL/100 g/min is this times ``model.tissue``.
    """

    timing: Acquisition
    counts: np.ndarray
    columns: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray
    offsets: np.ndarray
    t1_tissue: np.ndarray
    t1_blood: float
    gain: float
    model: KineticModel

    @property
    def spare_repeats(self) -> int:
        """The degrees of freedom of ``scatter``."""
        return len(self.columns) - len(self.counts)

    def readouts(self, offset: Real = 0.0, bolus: Real = None) -> Readouts:
        """Those of a slice; ``bolus`` replaces the label durations."""
        return Readouts.of(self.timing, self.t1_blood, offset, bolus)

    def longest_att(self, offset: np.ndarray | float) -> np.ndarray:
        """Beyond this, fewer than two readouts see label, and any ATT fits as well as another."""
        times = np.unique(self.timing.times)
        latest = min(times[-min(2, len(times))], times[-1] - min(_SHORTEST_INFLOW, times[-1] / 2))
        if len(times) == 1:  # label durations differ, and the readout time does not
            latest = times[-1] - min(self.timing.durations) / 2
        return np.minimum(latest + offset, max(_LONGEST_ATT, *self.timing.delays))

    def typical_cbf(self) -> float:
        """A rough upper quartile of the brain's CBF."""
        att = min(1.0, float(self.longest_att(0.0)) / 2)
        at = self.readouts(self.offsets.mean(), np.minimum(self.timing.durations, 1e3))
        curve = self.model.tissue(at, att, self.t1_tissue.mean())
        cbf = self.mean @ (self.counts * curve) / (self.gain * self.counts @ curve**2)
        return max(float(np.quantile(np.abs(cbf), 0.75)), 1e-6)

    def unit_curves(
        self, att: np.ndarray, t1_apparent: np.ndarray, bolus: np.ndarray | None = None
    ) -> np.ndarray:
        """(V, K) ``model.tissue`` of (V,) parameters; ``bolus`` replaces the label durations."""
        result = np.empty_like(self.mean)
        for start in range(0, len(result), CHUNK):
            rows = np.s_[start : start + CHUNK, None]
            at = self.readouts(self.offsets[rows], None if bolus is None else bolus[rows])
            result[rows[0]] = self.model.tissue(at, att[rows], t1_apparent[rows])
        return result

    def amplitude(self, values: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """(V,) multiples of the (V, K) ``unit`` curves that fit ``values`` best."""
        weighted = unit * self.counts
        return np.einsum("vk,vk->v", weighted, values) / (np.einsum("vk,vk->v", weighted, unit) + 1e-30)

    def groups(self, *keys: np.ndarray, most: int | None = CHUNK) -> list[np.ndarray]:
        """Chunks of voxels that share their slice offset and every (V,) key."""
        return alike_voxels(self.offsets, *keys, most=most)


def average_repeats(data: FitInput, estimator: Estimator, model: KineticModel | None = None) -> Curves:
    """Check that the estimator suits the differences, and reduce them to curves."""
    differences, timing = data.differences, data.difference_timing
    if differences is None or timing is None:
        raise InputError(f"The {estimator.name} estimator needs differences and their timing table.")
    n_voxels = int(np.count_nonzero(data.mask))
    if not n_voxels:
        raise InputError("The brain mask is empty. Pass another with --mask.")
    if differences.shape != (n_voxels, len(timing)) or set(timing.volume_types) != {"deltam"}:
        raise InputError(
            f"The differences have shape {differences.shape}, for {n_voxels} voxels in the mask and "
            f"{len(timing.indices('deltam'))} deltam volumes among the timing table's {len(timing)}."
        )
    estimator.require_support(timing)
    if model is not None:
        model.require_support(timing)
    columns = timing.measurement_groups()
    _, first, counts = np.unique(columns, return_index=True, return_counts=True)
    averaging = (columns[:, None] == np.arange(len(counts))) / counts
    mean, scatter = np.empty((n_voxels, len(counts))), np.empty(n_voxels)

    def reduce(voxels: slice) -> None:
        values = differences[voxels].astype(float)
        mean[voxels] = values @ averaging
        values -= np.take(mean[voxels], columns, axis=1)
        scatter[voxels] = np.einsum("vm,vm->v", values, values)

    map_chunks(reduce, n_voxels, CHUNK, data.n_threads)
    if not np.isfinite(scatter).all():
        raise InputError("The differences hold NaN or infinite values inside the mask.")
    constants = data.constants
    t1 = np.full(n_voxels, constants.t1_tissue if data.t1_tissue is None else data.t1_tissue, float)
    offsets, gain = timing.voxel_offsets(data.mask), 2 * timing.scheme.efficiency(constants) / CBF_PER_FLOW
    return Curves(
        timing.select(first),
        counts,
        columns,
        mean,
        scatter,
        offsets,
        t1,
        constants.t1_blood,
        gain,
        model or BUXTON,
    )


def flow_unit(typical_cbf: float) -> float:
    """1, or for a map that is far too high to be CBF, the factor that it is off by.

    Outflow shortens T1 in step with the true CBF. Taken from a miscalibrated one it would bend the fit, and
    hide the factor that explains the map.
    """
    return typical_cbf / USUAL_CBF if typical_cbf > _HIGHEST_TYPICAL_CBF else 1.0


def t1_levels(t1: np.ndarray, spacing: float) -> np.ndarray:
    """T1 rounded to levels a fraction ``spacing`` apart, unless it has only one value."""
    return np.exp(np.round(np.log(t1) / spacing) * spacing) if np.ptp(t1) > 0 else t1
