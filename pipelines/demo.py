"""Compare the results of ``aslflow demo`` with the true maps of its simulated subject."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..formats.bids.simulated import TRUTH
from ..formats.derivatives.records import RunRecord
from ..formats.io.images import load_image
from ..models.simulation.accuracy import PURE, Accuracy, accuracy

_TISSUES = {"GM": "grey matter", "WM": "white matter"}
_LESIONS = {1: "high-flow lesion", 2: "low-flow lesion"}


def compare_with_truth(dataset: Path, output_dir: Path, record: RunRecord) -> dict[tuple[str, str], Accuracy]:
    """Measure the error of a run's CBF and ATT in pure grey matter, pure white matter and each lesion.

    Parameters
    ----------
    dataset
        The simulated dataset, with its true maps.
    output_dir
        The folder of the results.
    record
        The record of the finished run.

    Returns
    -------
    dict
        The accuracy, keyed by the map's suffix and the region's name. Empty regions are omitted.
    """
    prefix = f"{Path(record.source).parent}/{record.stem}"

    def load(folder: Path, ending: str) -> np.ndarray:
        return load_image(folder / f"{prefix}_{ending}.nii.gz").data

    truth = dataset / TRUTH
    lesions = load(truth, "desc-lesions_dseg")
    regions = {
        **{
            name: (load(truth, f"label-{key}_probseg") > PURE) & (lesions == 0)
            for key, name in _TISSUES.items()
        },
        **{name: lesions == label for label, name in _LESIONS.items()},
    }
    return {
        (suffix, name): accuracy(load(output_dir, suffix), load(truth, suffix), region)
        for suffix in ("cbf", "att")
        for name, region in regions.items()
        if region.any()
    }
