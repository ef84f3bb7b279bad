"""The whole app on independently simulated heads with dispersion, exchange, arteries, blur and drift."""

from __future__ import annotations

import importlib.util
import sys
import tempfile
from pathlib import Path
from typing import Any

from harness import parser, print_table

from aslflow.pipelines import Settings, process_dataset

BAYES = {"estimator": "bayes", "ignore": ("anat",)}
CASES: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("healthy_2d", "healthy_3d", "healthy_long", "healthy_single"), BAYES),
    **dict.fromkeys(("old_2d", "old_3d", "stroke_2d"), BAYES),
    **{name: {"ignore": ("anat",)} for name in ("steady", "drifting")},
    "healthy_3d with anatomy": {"output_spaces": ("asl",)},
}


def load_maker(path: Path) -> Any:
    """The independent simulator, which lies beside the test scans."""
    specification = importlib.util.spec_from_file_location("lifelike_maker", path)
    assert specification is not None and specification.loader is not None
    sys.modules[specification.name] = module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


def scores(maker: Any, case: str, seed: int) -> dict[str, dict[str, float]]:
    """One person's figures, by region."""
    with tempfile.TemporaryDirectory() as folder:
        bids, out = Path(folder, "bids"), Path(folder, "out")
        maker.make(maker.CASES[case.split()[0]], bids, seed)
        (record,) = process_dataset(bids, Settings(output_dir=out, **CASES[case]), nprocs=1)
        print(case, seed, record.error or [warning.code for warning in record.facts["Warnings"]], flush=True)
        return maker.score(bids, out)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    options.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="CASE")
    arguments = options.parse_args()
    simulator = load_maker(arguments.data.parent / "tools" / "lifelike.py")
    columns = ("mean", "ratio", "rmse", "cover", "att_bias", "att_cover")
    for name in arguments.cases:
        found = [scores(simulator, name, seed) for seed in arguments.seeds]
        rows = [
            (
                region,
                *(
                    " ".join(f"{one[region][key]:.3g}" for one in found) if key in figures else ""
                    for key in columns
                ),
            )
            for region, figures in found[0].items()
        ]
        print_table((name, *columns), rows)
