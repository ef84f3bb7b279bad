"""The simulation of Bladt 2020: NLE2 and NLE3 on finite-exchange data, under both schemes of its Table 3.

Each voxel is the mean of 80 one-millimetre voxels of one tissue, drawn from the paper's Tables 1 and 2. They
share their ATT to within 50 ms. Noise is added 50 times.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from harness import parser, print_table

from aslflow.models.estimators.contract import Estimate, FitInput
from aslflow.models.estimators.least_squares.fit import fit_nle2, fit_nle3
from aslflow.models.scan.acquisition import Acquisition
from aslflow.models.scan.constants import Constants

# Mean and SD of CBF, ATT, tissue T1, exchange rate and the travel time inside the voxel.
GREY = ((53.9, 11.0), (0.95, 0.30), (1.45, 0.14), (1.83, 0.30), (0.573, 0.062))
WHITE = ((23.0, 5.0), (1.15, 0.30), (0.89, 0.06), (2.10, 0.30), (0.573, 0.062))
OPTIMISED_MS = (
    *(1133, 1343, 1437, 1707, 1794, 1892, 1997, 2088, 2150, 2200, 2281, 2321),
    *(2361, 2414, 2495, 2596, 2668, 2765, 3697, 3711, 3722, 3724, 3748, 3759),
)
# The paper has 10 to 25; 3 shows what noise its SDs correspond to.
SNRS = (3, 10, 15, 20, 25)
VOXELS, PARTS, DRAWS = 500, 80, 50


def scheme(times: np.ndarray, duration: float) -> Acquisition:
    """The label is shortened wherever the delay would fall below 100 ms."""
    durations = np.minimum(duration, times - 0.1)
    return Acquisition("PCASL", ["deltam"] * len(times), durations, times - durations)


EQUIDISTANT = scheme(np.linspace(0.5, 4.5, 24), 1.8)
OPTIMISED = scheme(np.array(OPTIMISED_MS) / 1000, 1.1)


@dataclass(frozen=True)
class Tissue:
    """Five (voxels, parts, 1) parameters."""

    parameters: np.ndarray

    @classmethod
    def draw(cls, priors: tuple, rng: np.random.Generator) -> Tissue:
        """Voxels of one tissue."""
        values = np.array([rng.normal(mean, sd, (VOXELS, PARTS, 1)) for mean, sd in priors])
        values[1] = np.maximum(values[1][:, :1], 0.2) + rng.uniform(-0.05, 0.05, (VOXELS, PARTS, 1))
        return cls(values)

    @property
    def cbf(self) -> np.ndarray:
        """Each voxel's true CBF."""
        return self.parameters[0].mean(axis=(1, 2))

    def signal(self, timing: Acquisition) -> np.ndarray:
        """Label decays as blood while it travels through the voxel, and then leaks into tissue."""
        (cbf, att, t1, exchange, travel), constants = self.parameters, Constants()
        blood, leaving = 1 / constants.t1_blood, exchange + 1 / constants.t1_blood
        share = exchange / (leaving - 1 / t1)

        def integral(rate: np.ndarray | float, time: np.ndarray) -> np.ndarray:
            return -np.expm1(-rate * np.maximum(time, 0)) / rate

        def surviving(age: np.ndarray) -> np.ndarray:
            later = share * integral(1 / t1, age - travel) + (1 - share) * integral(leaving, age - travel)
            return integral(blood, np.minimum(age, travel)) + np.exp(-blood * travel) * later

        oldest = timing.times - att
        label = surviving(oldest) - surviving(oldest - np.array(timing.durations))
        return (2 * constants.efficiency * cbf / 6000 * np.exp(-blood * att) * label).mean(axis=1)


def estimates(
    fit: Callable[[FitInput], Estimate], tissue: Tissue, timing: Acquisition, noise: float, t1: float = 1.45
) -> np.ndarray:
    """(draws, voxels) CBF over its truth."""
    noisy = tissue.signal(timing) + np.random.default_rng(1).normal(0, noise, (DRAWS, VOXELS, len(timing)))
    data = FitInput(
        mask=np.ones((DRAWS, VOXELS, 1), bool),
        constants=Constants(t1_tissue=t1),
        differences=noisy.reshape(-1, len(timing)),
        difference_timing=timing,
    )
    return fit(data).maps["cbf"].reshape(DRAWS, VOXELS) / tissue.cbf


def main() -> None:
    """Print the paper's headline figures beside ours, and then every estimator at every SNR."""
    parser(__doc__).parse_args()
    rng = np.random.default_rng(0)
    grey, white = Tissue.draw(GREY, rng), Tissue.draw(WHITE, rng)
    level = grey.signal(EQUIDISTANT).mean()
    setups = {f"NLE2, T1 {t1}": (fit_nle2, EQUIDISTANT, t1) for t1 in (1.3, 1.45, 1.6)}
    setups |= {
        "NLE3, equidistant": (fit_nle3, EQUIDISTANT, 1.45),
        "NLE3, optimised": (fit_nle3, OPTIMISED, 1.45),
    }
    mean, sd = {}, {}
    for name, (fit, timing, t1) in setups.items():
        for snr in SNRS:
            ratios = estimates(fit, grey, timing, level / snr, t1)
            mean[name, snr], sd[name, snr] = ratios.mean(), ratios.std(axis=0, ddof=1).mean()
    in_white = [estimates(fit_nle2, white, EQUIDISTANT, level / 10, t1).mean() for t1 in (0.8, 0.9)]
    low, right, high = (mean[f"NLE2, T1 {t1}", 10] for t1 in (1.3, 1.45, 1.6))
    nle2, plain, optimised = (
        sd[name, 10] for name in ("NLE2, T1 1.45", "NLE3, equidistant", "NLE3, optimised")
    )
    rows = [
        ("CBF change for a 10% shorter T1, grey matter (1.45 to 1.3 s)", "15%", low / right - 1),
        ("The same in white matter (0.9 to 0.8 s)", "15%", in_white[0] / in_white[1] - 1),
        ("CBF change from 1.6 to 1.3 s, grey matter", "", low / high - 1),
        ("Relative SD of NLE2", "9%", nle2),
        ("Relative SD of optimised NLE3", "19%", optimised),
        ("Their ratio, less 1", "111%", optimised / nle2 - 1),
        ("NLE3's gain in precision from the optimised scheme", "20%", 1 - optimised / plain),
    ]
    print_table(
        ["At SNR 10", "Paper", "Here"], [(name, paper, f"{value:.1%}") for name, paper, value in rows]
    )
    print_table(
        ["Grey-matter CBF: bias, SD", *(f"SNR {snr}" for snr in SNRS)],
        [(name, *(f"{mean[name, snr] - 1:+.1%}, {sd[name, snr]:.1%}" for snr in SNRS)) for name in setups],
    )


if __name__ == "__main__":
    main()
