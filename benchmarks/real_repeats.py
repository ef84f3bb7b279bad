"""Two tests of bayes on real scans that need no simulator.

One is the error in predicting held-out repeats. The other is the recovery of lesions that are inserted into
the real differences without any model of the signal, which also checks the sidecar's ContrastKept.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np
from estimator_inputs import halves, preprocess, rmse
from harness import parser, print_table

from aslflow.models import FitInput, fit_bayes
from aslflow.models.quality.contrast import FLOW_DEFICIT, measure_contrast_kept, place_lesions

SCANS = (
    *("siemens_pcasl2d_multipld", "siemens_pcasl3d_multipld", "ds000240_pcasl3d_t1w"),
    *("siemens_pasl2d_q2tips", "siemens_xa30_pcasl2d"),
)
Fit = Callable[[FitInput], Any]


def by_measurement(values: np.ndarray, data: FitInput) -> np.ndarray:
    """Average (V, M) values over the repeats of each measurement."""
    groups = data.difference_timing.measurement_groups()
    return np.column_stack([values[:, groups == group].mean(axis=1) for group in np.unique(groups)])


def held_out_error(data: FitInput, fit: Fit) -> float:
    """Return the RMS by which a fit of half the repeats misses the other half's means, in % of blood M0."""
    errors = [
        by_measurement(fit(seen).predicted, seen) - by_measurement(unseen.differences, unseen)
        for seen, unseen in permutations(halves(data))
    ]
    return 100 * rmse(np.array(errors))


def with_lesions(data: FitInput, fractions: np.ndarray) -> FitInput:
    """Weaken the signal in the (V,) fractions of lesion, and keep the noise at its level.

    Scaling the mean of the repeats scales its noise too. What is missing is made up from the difference
    between odd and even repeats, which is real noise without signal.
    """
    odd, even = halves(data)
    n_odd, n_even = (np.bincount(half.difference_timing.measurement_groups()) for half in (odd, even))
    noise = by_measurement(odd.differences, odd) - by_measurement(even.differences, even)
    noise *= np.sqrt(n_odd * n_even) / (n_odd + n_even)
    left = 1 - FLOW_DEFICIT * fractions[:, None]
    change = (left - 1) * by_measurement(data.differences, data) + np.sqrt(1 - left**2) * noise
    return replace(
        data, differences=data.differences + change[:, data.difference_timing.measurement_groups()]
    )


def recovered(data: FitInput, fit: Fit, placements: list[np.ndarray]) -> np.ndarray:
    """Return, for each size, the change of CBF in the lesions over their true change."""
    before, found, true = fit(data).maps["cbf"], 0.0, 0.0
    for fractions in placements:
        cores = fractions > fractions.max(axis=1, keepdims=True) / 2
        found += cores @ (before - fit(with_lesions(data, fractions.sum(axis=0))).maps["cbf"])
        true += FLOW_DEFICIT * (cores * fractions) @ before
    return np.asarray(found / true)


def main() -> None:
    """Print a row for each scan."""
    options = parser(__doc__)
    # In a noisy scan, the result of only three placements varies by 0.1 with the places that are drawn.
    options.add_argument("--placements", type=int, default=30, help="each has up to ten lesions of each size")
    options.add_argument("--scans", nargs="+", choices=SCANS, default=SCANS)
    chosen, rows = options.parse_args(), []
    for name in chosen.scans:
        data = preprocess(chosen.data / "real" / name, estimator="consensus").data
        estimate, size = fit_bayes(data), np.array(data.voxel_size)
        placements = [
            place_lesions(estimate.maps["cbf"], data.mask, size, np.random.default_rng(1 + n))
            for n in range(chosen.placements)
        ]
        measured = recovered(data, fit_bayes, placements)
        predicted = measure_contrast_kept(data, estimate, fit_bayes).in_map.values()
        kept = (", ".join(f"{value:.2f}" for value in each) for each in (measured, predicted))
        rows.append([f"`{name}`", f"{held_out_error(data, fit_bayes):.4f}", *kept])
    print_table(["Scan", "Held-out error", "Contrast kept at 8, 12 and 20 mm", "`ContrastKept`"], rows)


if __name__ == "__main__":
    main()
