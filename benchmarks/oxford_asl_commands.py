"""Run public command lines of oxford_asl through ``aslflow quantify``, each on a simulated scan.

python benchmarks/oxford_asl_commands.py [NAME ...]
"""

import contextlib
import io
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
from harness import print_table, span

from aslflow.cli.main import main

INPUTS = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "tests/cli/oxford_asl_inputs.py")))


def kind(flags: str) -> tuple[str, str, str, str]:
    """Return a command's labeling, and whether it has several delays, an M0 image and ``--wp``."""
    words = re.split("[ =]", flags)
    delays = words[words.index("--plds" if "--plds" in words else "--tis") + 1]
    m0, white_paper = ("yes" if flag in words else "no" for flag in ("-c", "--wp"))
    return "PCASL" if "--casl" in words else "PASL", "several" if "," in delays else "one", m0, white_paper


def outcome(folder: Path, flags: str) -> float | str:
    """Return the grey matter of a command's perfusion map over the truth, or the message that refused it."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        status = main(arguments := INPUTS.write_scan(folder, flags))
    if status:
        return " ".join(printed.getvalue().splitlines()[-8:])
    tissues = INPUTS.head()[1]
    grey = (tissues.data[..., 0] > 0.9) & (tissues.points()[..., 0] > 10)
    output = folder / "out" if {"-o", "-o=out"} & set(arguments) else folder
    if (path := output / "native_space/perfusion_calib.nii.gz").exists():
        cbf = nib.load(path).get_fdata()
    else:
        efficiency = 0.85 if "--casl" in flags else 0.98
        cbf = 6000 * nib.load(path.with_name("perfusion.nii.gz")).get_fdata() / (efficiency * INPUTS.BLOOD_M0)
    grey &= cbf != 0
    return float(cbf[grey].mean() / (tissues.data[grey][:, :2] @ INPUTS.FLOW).mean())


if __name__ == "__main__":
    names = sys.argv[1:] or list(INPUTS.COMMANDS)
    ratios: dict[tuple[str, ...], list[float]] = {}
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        INPUTS.write_anatomy(Path(work))
        for name in names:
            found = outcome(Path(work), INPUTS.COMMANDS[name])
            if isinstance(found, float):
                ratios.setdefault(kind(INPUTS.COMMANDS[name]), []).append(found)
                found = f"{found:.2f} of the true CBF"
            print(f"{name:26}{found}", flush=True)
    print(f"{sum(map(len, ratios.values()))} of {len(names)} ran unchanged.\n")
    rows = [(*key, len(values), span(values, ".2f")) for key, values in sorted(ratios.items())]
    print_table(("Labeling", "Delays", "M0 image", "`--wp`", "Lines", "GM CBF over the truth"), rows)
