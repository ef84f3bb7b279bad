"""Look-Locker and multi-echo scans: the whole app on independently simulated heads, and on the real ones."""

from __future__ import annotations

import json
import tempfile
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from harness import parser, print_table, span
from lifelike import load_maker

from aslflow.pipelines import Settings, process_dataset

SHORT_ECHOES, LONG_ECHOES = (0.02, 0.07, 0.12), (0.014, 0.068, 0.122, 0.176, 0.23, 0.285)
# The maker's case, what is changed in it, and what the sidecar then misstates.
CASES: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "35 degrees": ("look_locker", {}, {}),
    "20 degrees, 2D": ("look_locker", {"flip": 20, "slice_time": 0.008}, {}),
    "50 degrees": ("look_locker", {"flip": 50}, {}),
    "39 degrees, stated as 35": ("look_locker", {"flip": 39}, {"FlipAngle": 35}),
    "2.3/s, 5 echoes": ("multi_echo", {}, {}),
    "1.5/s, 3 echoes": ("multi_echo", {"exchange": 1.5, "echoes": SHORT_ECHOES}, {}),
    "5/s, 6 echoes": ("multi_echo", {"exchange": 5, "echoes": LONG_ECHOES}, {}),
    "3/s, 5 echoes, old": ("multi_echo", {"exchange": 3, "later": 0.6, "flow": 0.7}, {}),
}
REAL = ("philips_looklocker_phantom", "asltk_multiecho_crop")
# By score: its heading and its format.
COLUMNS = {
    "ratio": ("CBF ratio", ".2f"),
    "cover": ("CBF covered", ".0%"),
    "att_bias": ("ATT bias, s", "+.2f"),
    "att_cover": ("ATT covered", ".0%"),
    "texch": ("Median `texch` ratio", ".2f"),
    "sd": ("Its SD", ".0%"),
    "texch_cover": ("`texch` covered", ".0%"),
}
TITLES = {"look_locker": "Flip angle", "multi_echo": "Exchange rate"}


def process(bids: Path, out: Path) -> tuple[Any, str]:
    """The run's facts, and its grade with its warnings."""
    (record,) = process_dataset(bids, Settings(output_dir=out, ignore=("anat",)), nprocs=1)
    assert record.error is None, record.error
    facts = record.facts
    return facts, ", ".join([facts["Grade"], *(f"`{warning.code}`" for warning in facts["Warnings"])])


def scores(maker: Any, name: str, seed: int) -> dict[str, Any]:
    """One person's figures in grey matter."""
    base, changes, stated = CASES[name]
    case = replace(maker.CASES[base], **changes)
    with tempfile.TemporaryDirectory() as folder:
        bids, out = Path(folder, "bids"), Path(folder, "out")
        maker.make(case, bids, seed)
        sidecar = bids / "sub-01/perf/sub-01_asl.json"
        sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | stated))
        found = {"verdict": process(bids, out)[1], **maker.score(bids, out)["gm"]}
        if case.echoes:
            grey = nib.load(bids / "derivatives/truth/gm.nii.gz").get_fdata() > 0.7
            texch, sd = (
                nib.load(out / f"sub-01/perf/sub-01_{ending}.nii.gz").get_fdata()[grey] * case.exchange
                for ending in ("texch", "desc-sd_texch")
            )
            found |= {
                "texch": np.median(texch),
                "sd": np.median(sd),
                "texch_cover": np.mean(abs(texch - 1) < 1.96 * sd),
            }
    return found


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    options.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES), metavar="CASE")
    arguments = options.parse_args()
    simulator = load_maker(arguments.data.parent / "tools" / "lifelike.py")
    tables: dict[tuple[str, ...], list[tuple[str, ...]]] = {}
    for case_name in arguments.cases:
        people = [scores(simulator, case_name, seed) for seed in arguments.seeds]
        cells = {
            heading: span((one[key] for one in people), style)
            for key, (heading, style) in COLUMNS.items()
            if key in people[0]
        }
        verdicts = Counter(one["verdict"] for one in people)
        graded = "; ".join(f"{verdict} ({count})" for verdict, count in verdicts.items())
        header = (TITLES[CASES[case_name][0]], *cells, "Grade and warnings (people)")
        tables.setdefault(header, []).append((case_name, *cells.values(), graded))
    for header, rows in tables.items():
        print_table(header, rows)
    for scan in REAL:
        with tempfile.TemporaryDirectory() as results:
            told, verdict = process(arguments.data / "real" / scan, Path(results))
            print(scan, verdict, *(told[key] for key in ("ExchangeTime", "ExchangeTimeSD") if key in told))
