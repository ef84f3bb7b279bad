"""Optional extensions of the two-compartment model: how label travels, and how the slice is excited.

With their default values, both classes give the published model (Lahiri 2020).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import gammainc, gammaincinv

from ...errors import InputError, UsageError
from .pulse_names import parse_slice_profile

_REFERENCE_ATT = 1.0  # seconds; at this ATT, ``dispersion`` is SD over mean whatever ``growth`` is
# Label delivered per volume of grey matter over that of white matter: the CBF ratio of about 3, raised for
# the label in arteries. It is not ``Physiology.grey_to_white_signal``, which includes the label's decay.
_GREY_WHITE_LABEL_RATIO = 3.5
_MIN_SKEWNESS = 0.1  # a gamma distribution of this skewness is practically Gaussian
_PROFILE_LAYERS = 6  # quadrature nodes through the slice; they leave an error of 4e-5 M0
_WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "hann": lambda time: np.cos(np.pi * time) ** 2,
    "hamming": lambda time: 0.54 + 0.46 * np.cos(2 * np.pi * time),
    "sinc": np.ones_like,
}


@dataclass(frozen=True, kw_only=True)
class Transit:
    """The distribution of the label's transit times to a voxel. ATT is always the mean time to its arteries.

    Attributes
    ----------
    dispersion
        The SD of the transit time divided by its mean.
    skewness
        The skewness of the transit times, which follow a shifted gamma distribution. None means no shift.
    growth
        The SD is proportional to the mean raised to this power. At a mean of 1 s it is ``dispersion`` s.
    tissue_lag
        Seconds that label takes from the voxel's arteries to its tissue.
    white_delay
        Seconds by which label reaches a voxel's white matter later than its grey matter.
    t1_white, t1_grey
        The T1s of pure white and pure grey matter, in seconds. A voxel's white-matter fraction is
        interpolated between them from its own T1.
    least_white
        The lower limit of that fraction. CSF lengthens a voxel's T1, and so can hide its white matter.
    """

    dispersion: float = 0.0
    skewness: float | None = None
    growth: float = 1.0
    tissue_lag: float = 0.0
    white_delay: float = 0.0
    t1_white: float = 0.9
    t1_grey: float = 1.4
    least_white: float = 0.0

    def __post_init__(self) -> None:
        if not (0 <= self.dispersion <= 1 and 0 <= self.tissue_lag < np.inf and self.white_delay >= 0):
            raise InputError(
                f"The dispersion is {self.dispersion:g}, the tissue lag {self.tissue_lag:g} s and the "
                f"white-matter delay {self.white_delay:g} s. The dispersion must be from 0 to 1, and both "
                "times must be 0 or more."
            )

    @property
    def shape(self) -> float:
        """The gamma distribution's shape parameter."""
        skewness = 2 * self.dispersion if self.skewness is None else self.skewness
        return 4 / max(skewness, _MIN_SKEWNESS) ** 2

    def spread(self, mean: np.ndarray) -> np.ndarray:
        """Return the SD of the transit time at each mean transit time.

        Parameters
        ----------
        mean
            Mean transit times in seconds, of any shape.

        Returns
        -------
        numpy.ndarray
            Their SDs in seconds, of that shape.
        """
        return self.dispersion * _REFERENCE_ATT * (mean / _REFERENCE_ATT) ** self.growth

    def white_share(self, t1: np.ndarray) -> np.ndarray:
        """Return the fraction of a voxel's label that goes to its white matter, as judged from its T1.

        Parameters
        ----------
        t1
            The voxels' T1 in seconds, of any shape.

        Returns
        -------
        numpy.ndarray
            From 0 to 1, of that shape.
        """
        contrast = (1 / self.t1_white - 1 / self.t1_grey) or 1e-9  # a fit may try two equal T1s
        white = np.clip((1 / t1 - 1 / self.t1_grey) / contrast, self.least_white, 1)
        return white / (white + _GREY_WHITE_LABEL_RATIO * (1 - white))

    def routes(self, att: np.ndarray, t1: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split the label between the grey and the white matter of each voxel.

        Parameters
        ----------
        att, t1
            (V,) seconds.

        Returns
        -------
        tuple of numpy.ndarray
            The fraction of the label and its mean transit time in seconds, each (2, V) for grey and white
            matter, or (1, V) without a ``white_delay``.
        """
        if not self.white_delay:
            return np.ones((1, len(att))), att[None]
        white = self.white_share(t1)
        grey_time = np.maximum(att - white * self.white_delay, 0)
        return np.array([1 - white, white]), np.array([grey_time, grey_time + self.white_delay])

    def scores(self, count: int) -> np.ndarray:
        """Divide the transit times into equally probable bins, and return the z score of each bin's mean.

        Parameters
        ----------
        count
            The number of bins.

        Returns
        -------
        numpy.ndarray
            (count,) distances from the mean transit time, in SDs.
        """
        return _bin_scores(self.shape, count)

    def nodes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the Gaussian quadrature rule for averaging a smooth function over the transit times.

        Parameters
        ----------
        count
            The number of nodes. Without dispersion there is only one.

        Returns
        -------
        tuple of numpy.ndarray
            The nodes' distances from the mean transit time in SDs, and their weights, each (count,).
        """
        if not self.dispersion:
            return np.zeros(1), np.ones(1)
        return _gaussian_quadrature(self.scores(256), np.full(256, 1 / 256), count)

    def cumulative(self) -> tuple[np.ndarray, np.ndarray]:
        """Return evenly spaced values of the gamma variable at unit scale, and its CDF at those values."""
        return _gamma_cdf(self.shape)


@dataclass(frozen=True, kw_only=True)
class Excitation:
    """The ways in which the excitation differs from one flip angle applied to the voxel alone.

    Attributes
    ----------
    slice_profile
        ``none``; a pulse such as ``hann`` or ``hamming:2.7``, with its time-bandwidth product; or the flip
        angle at evenly spaced positions across the slice. The ``flip`` parameter is then the largest.
    slab_time
        For a 3D readout: seconds that blood spends in the excited slab before it reaches the voxel.
    """

    slice_profile: str | Sequence[float] = "none"
    slab_time: float = 0.0

    def __post_init__(self) -> None:
        if parse_slice_profile(self.slice_profile)[0] == "auto":
            raise UsageError(
                "--slice-profile auto can only be used in a fit. To simulate, name a pulse, such as hann."
            )
        if not 0 <= self.slab_time < np.inf:
            raise InputError(f"The slab time (--slab-time) is {self.slab_time:g} s. It must be 0 or more.")

    def layers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Represent the slice as a weighted sum of a few layers, each of one flip angle.

        Returns
        -------
        tuple of numpy.ndarray
            Each (layers,): the layer's flip angle as a multiple of the voxel's; its weight; and the change in
            that weight per degree of the voxel's flip angle.
        """
        name, numbers = parse_slice_profile(self.slice_profile)
        if name == "none":
            return np.ones(1), np.ones(1), np.zeros(1)
        profile = _pulse_profile(name, numbers[0]) if name else np.array(numbers)
        profile = profile[profile > 0] / profile.max()
        # A layer's signal divided by its angle is smooth in the squared angle, so integrate over that.
        squares, weights = _gaussian_quadrature(profile**2, profile / profile.sum(), _PROFILE_LAYERS)
        return np.sqrt(squares), weights / np.sqrt(squares), np.zeros_like(weights)


def _pulse_profile(name: str, time_bandwidth: float) -> np.ndarray:
    """Return a pulse's relative flip angle at evenly spaced positions, from the slice's centre outward.

    The small-tip-angle approximation is used, in which the profile is the pulse's spectrum. Only the main
    lobe is kept, since the side lobes alternate in sign and cancel.
    """
    time, depth = np.linspace(-0.5, 0.5, 257), (np.arange(128) + 0.5) / 64
    if name == "gaussian":
        return 0.5 ** ((2 * depth) ** 2)
    envelope = np.sinc(time_bandwidth * time) * _WINDOWS[name](time)
    profile = np.cos(2 * np.pi * time_bandwidth * np.outer(depth, time)) @ envelope
    return profile[np.minimum.accumulate(profile) > 0]


@lru_cache(maxsize=16)
def _bin_scores(shape: float, count: int) -> np.ndarray:
    """Return the standardised means of ``count`` equally probable bins of a gamma distribution."""
    edges = gammaincinv(shape, np.linspace(0, 1, count + 1))
    means = np.diff(gammainc(shape + 1, edges))  # up to a common factor
    return (means - means.mean()) / means.std()


@lru_cache(maxsize=16)
def _gamma_cdf(shape: float) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the CDF of a gamma distribution without its far tails, rescaled to run from 0 to 1."""
    low, high = gammaincinv(shape, [1e-5, 1 - 1e-5])
    values = np.linspace(low, high, 1024)
    cdf = gammainc(shape, values)
    return values, (cdf - cdf[0]) / np.ptp(cdf)


def _gaussian_quadrature(points: np.ndarray, masses: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return up to ``count`` Gaussian quadrature nodes and weights for the distribution ``masses``.

    The nodes are the eigenvalues of multiplication by ``points`` in a basis of polynomials that are
    orthonormal under that distribution.
    """
    count = min(count, len(np.unique(points.round(6))))
    centred = (points - points.min()) / (np.ptp(points) or 1.0) * 2 - 1
    basis = np.linalg.qr(np.polynomial.legendre.legvander(centred, count - 1) * np.sqrt(masses)[:, None])[0]
    nodes, vectors = np.linalg.eigh(basis.T * points @ basis)
    return nodes, vectors[0] ** 2
