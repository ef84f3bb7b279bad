"""Design, simulate, run the app: predicted against measured error, and each design against its reference."""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import harness
import nibabel
import numpy as np

from aslflow.formats.design.protocols import write_design
from aslflow.models.design.designer import find_design
from aslflow.models.design.fingerprint_options import FingerprintOptions
from aslflow.models.design.kinetic_options import PaslOptions, PcaslOptions
from aslflow.models.design.options import DesignOptions
from aslflow.models.design.results import Assessment, Design, DesignRequest
from aslflow.pipelines.participant import process_dataset
from aslflow.pipelines.settings import Settings
from aslflow.pipelines.simulation import simulate_dataset

GRID = (48, 48, 24)
GREY = {"cbf": 60.0, "t1_tissue": 1.3}  # the phantom's
# Options, the estimator, and the noise of one volume as a fraction of tissue M0.
FAMILIES: dict[str, Callable[[], tuple[DesignOptions, str, float]]] = {
    "PCASL, CBF and ATT": lambda: (PcaslOptions(**GREY), "nle2", 0.0015),
    "PCASL, CBF": lambda: (PcaslOptions(optimize="CBF", **GREY), "nle2", 0.0015),
    "Hadamard 8, free blocks": lambda: (
        PcaslOptions(protocol="hadamardvar", scan_npld=1, scan_lds=0.4, **GREY), "nle2", 0.0015
    ),
    "bladt2020": lambda: (PcaslOptions.create("bladt2020"), "nle3", 0.0003),
    "owen2016": lambda: (PaslOptions.create("owen2016"), "nle2", 0.0015),
    "Fingerprinting": lambda: (FingerprintOptions(effort=0.3, optimize_repeats=1), "network", 0.01),
}  # fmt: skip


def scanned(design: Design, item: Assessment, estimator: str, **simulation: Any) -> dict[str, np.ndarray]:
    """Simulate a phantom with this protocol, and return the fitted and true CBF and ATT in grey matter."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_design(folder / "design", Design(design.options, item, ()))
        grid = GRID if item.acquisition.readout.is_subtracted else None
        bids = simulate_dataset(folder / "bids", design=folder / "design", grid=grid, **simulation)
        (record,) = process_dataset(bids, Settings(output_dir=folder / "out", estimator=estimator), nprocs=1)
        if record.error:
            raise RuntimeError(record.error)

        def load(root: Path, ending: str) -> np.ndarray:
            return nibabel.load(root / f"sub-01/perf/sub-01_{ending}.nii.gz").get_fdata()

        truth, out = bids / "derivatives/truth", folder / "out"
        grey = load(truth, "label-GM_probseg") > 0.8
        return {
            f"{prefix}{suffix}": load(root, suffix)[grey]
            for prefix, root in (("", out), ("true_", truth))
            for suffix in ("cbf", "att")
        }


def precision(noise: float = 0.0002) -> None:
    """Print the SD between two scans that differ only in their noise, beside the Cramér-Rao bound."""
    relative_noise = noise * np.sqrt(2) * PcaslOptions.partition_coefficient  # of a difference, over blood M0
    design = find_design(DesignRequest(PcaslOptions(scan_noise=relative_noise, **GREY)))
    first, second = (scanned(design, design.chosen, "nle2", noise=noise, seed=seed) for seed in (1, 2))
    rows = []
    for name, curve in design.chosen.sd_by_att.items():
        measured = np.std(first[name.lower()] - second[name.lower()]) / np.sqrt(2)
        predicted = np.sqrt(np.mean(np.interp(first["true_att"], design.chosen.att, curve) ** 2))
        rows.append([name, predicted, measured, measured / predicted])
    harness.print_table(
        [f"SD in {len(first['cbf'])} voxels", "Predicted", "Measured", "Ratio (0.85 to 1.15)"], rows
    )


def errors(name: str) -> list[Any]:
    """Return the RMSEs of the design and of its first reference, and their ratio of generalised variances."""
    options, estimator, noise = FAMILIES[name]()
    design = find_design(DesignRequest(options))
    scans = [scanned(design, item, estimator, noise=noise) for item in design.assessments[:2]]
    residuals = [np.array([scan[key] - scan[f"true_{key}"] for key in ("cbf", "att")]) for scan in scans]
    ours, theirs = (each @ each.T / each.shape[1] for each in residuals)
    cells = [f"{np.sqrt(ours[i, i]):.3g} ({np.sqrt(theirs[i, i]):.3g})" for i in range(2)]
    return [name, estimator, *cells, float(np.linalg.det(ours) / np.linalg.det(theirs))]


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=["precision", *FAMILIES], default=["precision", *FAMILIES]
    )
    names = parser.parse_args().only
    if "precision" in names:
        precision()
    header = ["Design (its reference)", "Estimator", "CBF RMSE", "ATT RMSE (s)", "Ratio of determinants"]
    harness.print_table(header, (errors(name) for name in names if name in FAMILIES))


if __name__ == "__main__":
    main()
