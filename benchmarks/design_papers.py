"""The designs of Bladt 2020, Owen 2016 and Lahiri 2020 beside ours."""

from __future__ import annotations

import argparse
import time
from dataclasses import replace

import harness
import numpy as np

from aslflow.models.design.designer import find_design
from aslflow.models.design.fingerprint_options import PARAMETER_NAMES, FingerprintOptions
from aslflow.models.design.kinetic_options import PaslOptions, PcaslOptions
from aslflow.models.design.results import DesignRequest
from aslflow.models.estimators.contract import FitInput
from aslflow.models.estimators.least_squares.fit import fit_nle2
from aslflow.models.kinetics.buxton import difference_signal
from aslflow.models.scan.acquisition import Acquisition
from aslflow.models.scan.constants import Constants
from aslflow.pipelines.design import run_design

# Bladt's Table 3, in ms from the start of a label of 1100 ms.
BLADT_TIMES = (
    "1133 1343 1437 1707 1794 1892 1997 2088 2150 2200 2281 2321 "
    "2361 2414 2495 2596 2668 2765 3697 3711 3722 3724 3748 3759"
)
# Owen's Table 1: the improvement in CoV and RMSE of CBF, and then of ATT.
OWEN_TABLE = {1: (24.9, 20.2, 7.7, 12.0), 2: (18.5, 18.8, -3.7, -1.4), np.inf: (13.7, 11.7, -6.2, -2.1)}
# Lahiri's Table 2, in the order of PARAMETER_NAMES and then the cost.
LAHIRI_TABLE = {
    "Knots": (46.4, 1.3, 17.2, 121.1, 0.6, 0.4, 233.4),
    "Random": (51.0, 2.1, 21.9, 124.2, 0.4, 0.2, 250.8),
    "Decreasing": (46.1, 1.6, 19.5, 137.1, 1.1, 0.8, 252.3),
}


def bladt() -> None:
    """Print the mean variance of CBF, with ATT and T1 unknown, for the designs of Bladt 2020 and ours."""
    options = PcaslOptions.create("bladt2020")
    seconds, design = harness.cpu_seconds(lambda: find_design(DesignRequest(options)))
    times = np.array(BLADT_TIMES.split(), float) / 1000
    labels = np.minimum(1.1, times - 0.1)
    # Its rounded times add up to 120.006 s.
    typed = replace(options, scan_plds=times - labels, scan_lds=labels, scan_duration=120.01)
    paper = find_design(DesignRequest(typed, score_only=True)).chosen
    even = design.others[0]
    harness.print_table(
        ["Scheme", "Pairs", "Label (s)", "Scan (s)", "Mean CBF variance / equidistant", "Condition number"],
        [
            [
                name,
                len(scan) // 2,
                max(scan.durations),
                item.scan_duration,
                item.cost / even.cost,
                item.condition_number,
            ]
            for name, item in {"Equidistant": even, "Table 3": paper, "aslflow": design.chosen}.items()
            for scan in [item.acquisition]
        ],
    )
    print(f"Found in {seconds:.0f} CPU s.\n")


def fit_errors(scan: Acquisition, cbf: np.ndarray, att: np.ndarray, draws: int = 1000) -> np.ndarray:
    """Return (4, points): the CoV and RMSE of CBF, and then of ATT, in simulated least-squares fits."""
    pairs = scan.select(scan.indices("label"))
    timing, constants = (
        replace(pairs, volume_types=["deltam"] * len(pairs)),
        Constants(labeling_efficiency=0.98),
    )
    rng, errors = np.random.default_rng(0), []
    for truth in zip(cbf, att, strict=True):
        noisy = difference_signal(timing, constants, *truth) + rng.normal(0, 0.01, (draws, len(timing)))
        mask = np.ones((draws, 1, 1), bool)
        maps = fit_nle2(
            FitInput(mask=mask, constants=constants, differences=noisy, difference_timing=timing)
        ).maps
        errors.append(
            [
                measure
                for found, true in zip((maps["cbf"], maps["att"]), truth, strict=True)
                for measure in (found.std() / found.mean(), np.sqrt(np.mean((found - true) ** 2)))
            ]
        )
    return np.transpose(errors)


def owen() -> None:
    """Print the gains over the reference of Owen 2016, in mean log determinant and in simulated error."""
    seconds, design = harness.cpu_seconds(lambda: find_design(DesignRequest(PaslOptions.create("owen2016"))))
    ours, reference = design.assessments
    print(
        f"{len(ours.acquisition) // 2} TIs in {ours.scan_duration:g} s gain {reference.cost - ours.cost:.3f} "
        f"in mean log determinant (limit: at least 0.79); found in {seconds:.0f} CPU s.\n"
    )
    # The paper's grid runs on to an ATT of 4 s, where the prior has no weight.
    cbf, att = (axis.ravel() for axis in np.meshgrid(np.arange(10.0, 200, 20), np.arange(0.06, 2, 0.1)))
    distance = np.abs([(cbf - 100) / 30, (att - 0.8) / 0.3])
    before, after = (fit_errors(item.acquisition, cbf, att) for item in (reference, ours))
    rows = []
    for reach, published in OWEN_TABLE.items():
        weight = np.exp(-0.5 * np.square(distance).sum(axis=0)) * (distance.max(axis=0) <= reach + 1e-9)
        gains = 100 * (1 - (after @ weight) / (before @ weight))
        cells = [f"{gain:.1f} ({paper})" for gain, paper in zip(gains, published, strict=True)]
        rows.append([f"{reach} SD" if reach < 3 else "All", *cells])
    harness.print_table(
        ["Improvement in % (the paper's)", "CBF CoV", "CBF RMSE", "ATT CoV", "ATT RMSE"], rows
    )


def lahiri() -> None:
    """Print the relative SDs beside those of Lahiri 2020, on samples that no search used."""
    knots = find_design(DesignRequest(FingerprintOptions.create("lahiri2020")))
    start = time.perf_counter()
    free = run_design(DesignRequest(FingerprintOptions(dispersion=0)), nprocs=2).chosen
    seconds = time.perf_counter() - start
    rows = []
    for name, item in {"Free": free, "Knots": knots.chosen, **{it.name: it for it in knots.others}}.items():
        cells = [f"{value:.3g}" for value in (*item.sds.values(), item.cost)]
        if name in LAHIRI_TABLE:
            cells = [f"{cell} ({paper})" for cell, paper in zip(cells, LAHIRI_TABLE[name], strict=True)]
        rows.append([name, *cells])
    harness.print_table(["SD in % (the paper's)", *PARAMETER_NAMES, "Cost"], rows)
    print(
        f"Free over knots: {free.cost / knots.chosen.cost:.3f} (limit: at most 0.75), "
        f"in {seconds:.0f} s on 2 cores (limit: at most 180)."
    )
    start = time.perf_counter()
    default = run_design(DesignRequest(FingerprintOptions()), nprocs=2).chosen
    ratio = (time.perf_counter() - start) / seconds
    print(
        f"With dispersion unknown: a cost of {default.cost:.1f}, in {ratio:.2f} times as long (limit: 1.5)."
    )


def main() -> None:
    """Run the comparisons that are named."""
    papers = {paper.__name__: paper for paper in (bladt, owen, lahiri)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(papers), default=list(papers))
    for name in parser.parse_args().only:
        papers[name]()


if __name__ == "__main__":
    main()
