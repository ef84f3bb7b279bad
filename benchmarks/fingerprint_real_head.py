"""Both fingerprinting estimators on scans that depart from the published model.

The scans come from an independent simulator, ``tools/fingerprint_departures.py`` beside the data.
"""

from __future__ import annotations

import runpy
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from harness import parser, print_table

from aslflow.models import Acquisition, Constants, FitInput, fit_network, fit_network_paper, train_networks
from aslflow.models.estimators.fingerprint.networks import Networks

# After a slash comes the option that is given. Departures that are joined by a plus act together.
OPTIONS: dict[str, dict[str, Any]] = {
    "": {},
    "--slice-profile hann": {"slice_profile": "hann"},
    "--slice-profile gaussian": {"slice_profile": "gaussian"},
    "--slab-time 0.3": {"slab_time": 0.3},
    "--tissue-lag 0.5": {"tissue_lag": 0.5},
}
OTHER_KERNELS = {
    "wide": {"dispersion": 0.3, "kernel_shape": 3.0},
    "symmetric": {"dispersion": 0.13, "kernel_shape": 30.0},
    "exponential": {"dispersion": 0.15, "kernel_shape": 1.0},
}
CASES = (
    "matched", "dispersion", "dispersion-mild", "physiology", "spikes", "filtered-noise", "sum-of-squares",
    "mixed", "dispersion+physiology+spikes+sum-of-squares+mixed", "dispersion+filtered-noise+mixed",
    "wide", "symmetric", "exponential", "dispersion+tissue-lag",
    "tissue-lag", "tissue-lag/--tissue-lag 0.5", "slice-profile", "slice-profile/--slice-profile hann",
    "slice-profile/--slice-profile gaussian", "slice-profile+dispersion+physiology+mixed",
    "slab", "slab/--slab-time 0.3", "spiral-noise", "rician", "late-lesion", "mt-pool", "mt-asymmetry",
    "efficiency", "t1-blood-low", "t1-blood-high",
)  # fmt: skip


def measure(
    tool: dict[str, Any], schedule: Any, networks: Networks, case: str, seed: int
) -> tuple[list, set]:
    """CBF's bias and cover in grey and white matter for each estimator, and ``network``'s warnings."""
    names, _, option = case.partition("/")
    plain = asdict(tool["Case"]())
    parts = [OTHER_KERNELS.get(name) or asdict(tool["CASES"][name]) for name in names.split("+")]
    changes = {key: value for part in parts for key, value in part.items() if value != plain[key]}
    images, truth = tool["scan"](tool["Case"](**changes), schedule, seed)
    mask, healthy = truth["mask"], truth["lesions"] == 0
    data = FitInput(
        mask=mask[..., None],
        constants=Constants(),
        voxel_size=(3.5, 3.5, 7.0),
        series=images[mask].astype(np.float32),
        series_timing=networks.schedule,
    )
    refined, scores = fit_network(data, networks, background=images[~mask][::3], **OPTIONS[option]), []
    for estimate in (refined, fit_network_paper(data, networks)):
        error = estimate.maps["cbf"] - truth["cbf"][mask]
        covered = np.abs(error) <= 1.96 * estimate.sd["cbf"]
        for tissue in (healthy & (truth["gm"] > 0.7), healthy & (truth["wm"] > 0.9)):
            scores.append((error[tissue[mask]].mean(), covered[tissue[mask]].mean()))
    cause = refined.details["ModelTest"]["Cause"]
    return scores, {
        cause if w.code == "fingerprint-model-fails" and cause else w.code for w in refined.warnings
    }


def row(case: str, schedules: Sequence[Sequence[tuple[list, set]]]) -> list[str]:
    """The worst bias and lowest cover: ``network``'s on each schedule, and ``network-paper``'s on any."""

    def worst(runs: Sequence[tuple[list, set]]) -> list[str]:
        return [
            f"{max((bias for bias, _ in column), key=abs):+.1f}, {min(cover for _, cover in column):.0%}"
            for column in zip(*(scores for scores, _ in runs), strict=True)
        ]

    every = [run for runs in schedules for run in runs]
    warnings = [code for _, codes in every for code in codes]
    warned = ", ".join(f"{code} ({warnings.count(code)})" for code in sorted(set(warnings)))
    cells = [cell for runs in schedules for cell in worst(runs)[:2]]
    return [case.replace("+", " + ").replace("/", ", with "), *cells, warned, *worst(every)[2:]]


def train(frames: Any) -> Networks:
    """Networks for one of the simulator's schedules."""
    kinds = np.where(frames.is_label, "label", "control").tolist()
    timing = Acquisition("PCASL", kinds, frames.duration, frames.delay, frames.tr, 90.0, fingerprinting=True)
    return train_networks(timing, samples=60_000)


def main() -> None:
    """Print the table."""
    options = parser(__doc__)
    options.add_argument("--design", type=Path, help="a folder from 'aslflow design mrf-asl'")
    options.add_argument("--cases", nargs="+", default=CASES)
    options.add_argument("--seeds", nargs="+", type=int, default=(1, 2, 3))
    args = options.parse_args()
    tool = runpy.run_path(str(args.data.parent / "tools" / "fingerprint_departures.py"))
    schedules = {"Built-in": tool["paper_schedule"]()}
    if args.design:
        schedules["Designed"] = tool["read_schedule"](args.design / "asl.json")
    trained = [(frames, train(frames)) for frames in schedules.values()]
    rows = [
        row(case, [[measure(tool, *pair, case, seed) for seed in args.seeds] for pair in trained])
        for case in args.cases
    ]
    columns = [cell for name in schedules for cell in (f"{name}, GM", f"{name}, WM")]
    print_table(
        ["Departure", *columns, "Warnings (scans)", "`network-paper`, GM", "`network-paper`, WM"], rows
    )


if __name__ == "__main__":
    main()
