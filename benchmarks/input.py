"""Finding one subject in a large dataset, and loading an image, each beside a baseline."""

from __future__ import annotations

import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from harness import cpu_seconds, parser, print_table

from aslflow.formats.bids.layout import Selection, find_runs
from aslflow.formats.bids.reader import read_run
from aslflow.formats.io.images import load_image

EXAMPLE = Path(__file__).resolve().parents[1] / "bids_examples/multi-delay/sub-01/perf"


def linked_dataset(folder: Path, subjects: int) -> Path:
    """Subjects whose files are links to the example's."""
    for number in range(1, subjects + 1):
        perf = folder / f"sub-{number:02d}/perf"
        perf.mkdir(parents=True)
        for path in EXAMPLE.iterdir():
            (perf / path.name.replace("sub-01", perf.parent.name)).symlink_to(path)
    return folder


def read_all(dataset: Path, selection: Selection | None = None) -> None:
    for image in find_runs(dataset, selection):
        read_run(image, dataset)


def peak_megabytes(function: Callable[[], Any]) -> float:
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main() -> None:
    data = parser(__doc__).parse_args().data
    with tempfile.TemporaryDirectory() as folder:
        small, large = (linked_dataset(Path(folder, str(count)), count) for count in (5, 5000))
        few, many = (
            cpu_seconds(partial(read_all, root, Selection(("03",))), 50)[0] for root in (small, large)
        )
        everyone = cpu_seconds(partial(read_all, large))[0]
    print_table(
        ["Find and read", "CPU ms", "Ratio (limit about 1)"],
        [
            ["1 subject of 5", 1e3 * few, ""],
            ["1 of 5,000", 1e3 * many, many / few],
            ["All 5,000", 1e3 * everyone, ""],
        ],
    )
    image = data / "real/siemens_pcasl2d_multipld/sub-01/perf/sub-01_asl.nii.gz"
    if image.is_file():
        loaders = {
            "aslflow": partial(load_image, image),
            "nibabel, then NaN to 0": lambda: np.nan_to_num(
                nib.load(image).get_fdata(dtype=np.float32), copy=False
            ),
        }
        rows = [[name, 1e3 * cpu_seconds(load, 5)[0], peak_megabytes(load)] for name, load in loaders.items()]
        print_table(["Load 64 x 64 x 24 x 97", "CPU ms", "Peak MB"], rows)


if __name__ == "__main__":
    main()
