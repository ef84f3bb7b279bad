"""The size of a core install in a new environment, and the main job from a wheel and from a git URL.

The libraries come from the package index. The git URL gives the last commit.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import CHECKOUT, print_table

_LEFT_OUT = ("PYTHONPATH", "PYTHONPYCACHEPREFIX")  # they would put code or bytecode outside the environment
_GREY_MATTER_CBF = """
import sys, nibabel
found, truth, grey = (nibabel.load(path).get_fdata() for path in sys.argv[1:])
print(found[grey > 0.8].mean() / truth[grey > 0.8].mean())
"""


def megabytes(folder: Path, pattern: str = "*") -> float:
    """As ``du -m`` counts: disk blocks, in units of 2**20 bytes."""
    return sum(path.lstat().st_blocks for path in folder.rglob(pattern)) / 2048


def run(*words: object) -> str:
    environment = {key: value for key, value in os.environ.items() if key not in _LEFT_OUT}
    done = subprocess.run(
        list(map(str, words)), env=environment, check=True, stdout=subprocess.PIPE, text=True
    )
    return done.stdout


def main_job(out: str) -> float:
    """Grey-matter CBF over its truth, in the multi-delay example."""
    bids = CHECKOUT / "bids_examples/multi-delay"
    run("venv/bin/aslflow", bids, out, "participant")
    truth, run_name = bids / "derivatives/truth", "sub-01/perf/sub-01"
    maps = (f"{out}/{run_name}_cbf", f"{truth}/{run_name}_cbf", f"{truth}/{run_name}_label-GM_probseg")
    return float(run("venv/bin/python", "-c", _GREY_MATTER_CBF, *(f"{name}.nii.gz" for name in maps)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        pip, url = ("venv/bin/pip", "--quiet"), f"git+{CHECKOUT.as_uri()}"
        run(sys.executable, "-m", "venv", "venv")
        empty = megabytes(Path("venv"))
        run(*pip, "wheel", "--no-deps", url)
        run(*pip, "install", *Path().glob("*.whl"))
        total, bytecode = megabytes(Path("venv")), megabytes(Path("venv"), "*.pyc")
        sizes = {path.name: megabytes(path) for path in Path("venv").glob("lib/*/site-packages/*")}
        flows = [("Wheel", main_job("wheel"))]
        run(*pip, "install", "--force-reinstall", "--no-deps", url)
        flows.append(("Git URL", main_job("git")))
    whole = {
        "The whole environment": total,
        "Before the install": empty,
        "Without bytecode": total - bytecode,
    }
    largest = sorted(sizes.items(), key=lambda item: -item[1])[:10]
    print_table(("Installed", "MB"), [*whole.items(), *largest, ("aslflow", sizes["aslflow"])])
    print_table(("Installed from", "Grey-matter CBF over the truth"), flows)
