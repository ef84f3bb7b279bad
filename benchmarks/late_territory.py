"""The whole app on a real anatomy with a late carotid territory, on its healthy twin, and on short delays."""

from __future__ import annotations

import itertools
import tempfile
from dataclasses import replace
from pathlib import Path

from harness import parser, print_table, span
from lifelike import load_maker

from aslflow.messages import Message
from aslflow.pipelines import Settings, process_dataset

BLURRED = {"spread": 0.28, "dwell": 0.25, "abv": 0.02, "train": 0.26, "smear": 3}
# By name: the simulator's case, and the changes to it.
CASES = {
    "late": ("moyamoya", {}),
    "blurred": ("multi", {"moyamoya": True, **BLURRED}),
    "twin": ("moyamoya", {"moyamoya": False}),
    "sparse": ("ukb", {"moyamoya": True}),
    "sparse-twin": ("ukb", {}),
    "short": ("oxford", {}),
}
COLUMNS = {"att_bias": "+.2f", "att_cover": ".0%", "ratio": ".2f"}
REGIONS = {"collateral": "late territory", "gm": "other grey matter"}
READINGS = ("late", "ambiguous", "none")


def reading(warnings: list[Message]) -> str:
    """Return which of ``READINGS`` the warning ``late-territory`` gives."""
    for warning in warnings:
        if warning.code == "late-territory":
            return "ambiguous" if "may arrive late" in warning else "late"
    return "none"


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, nargs="+", default=[7, 8, 9])
    options.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments = options.parse_args()
    maker = load_maker(arguments.data.parent / "tools" / "real_head.py")
    rows = []
    for name in arguments.cases:
        (case, changes), people = CASES[name], []
        for seed in arguments.seeds:
            with tempfile.TemporaryDirectory() as folder:
                bids, out = Path(folder, "bids"), Path(folder, "out")
                maker.make(replace(maker.CASES[case], **changes), bids, seed)
                (record,) = process_dataset(bids, Settings(output_dir=out, ignore=("anat",)), nprocs=1)
                warnings = record.facts["Warnings"]
                people.append(maker.score(bids, out) | {"reading": reading(warnings)})
            print(name, seed, [warning.code for warning in warnings], flush=True)
        for warned, region in itertools.product(READINGS, filter(people[0].get, REGIONS)):
            if alike := [one[region] for one in people if one["reading"] == warned]:
                cells = (span((one[key] for one in alike), style) for key, style in COLUMNS.items())
                rows.append((f"`{name}`", warned, f"{len(alike)} of {len(people)}", REGIONS[region], *cells))
    header = ("Head", "Warning", "Seeds", "Region", "ATT bias, s", "ATT covered", "CBF over the truth")
    print_table(header, rows)
