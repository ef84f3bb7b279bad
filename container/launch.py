#!/opt/aslflow/bin/python -I
"""The image's ``aslflow``. With -I, Python ignores the packages of a home that Apptainer has mounted."""

import os
import shutil
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

X86_64_V3 = {"abm", "avx", "avx2", "bmi1", "bmi2", "f16c", "fma", "movbe", "sse4_2", "xsave"}


def cpu_family(description: str) -> str:
    """numba keys its cache by CPU model; a family lets one compilation serve any node that can run it."""
    return "x86-64-v3" if X86_64_V3.issubset(description.split()) else "generic"


def lend_caches(source: Path, folder: Path) -> None:
    """numba reads a cache only where it can also write, and the image may be read-only."""
    if "NUMBA_CACHE_DIR" not in os.environ:
        os.environ["NUMBA_CACHE_DIR"] = str(shutil.copytree(source / "numba", folder / "numba"))


def main() -> int:
    with ExitStack() as stack:
        # Without these, a run is slower and no less right.
        with suppress(OSError):
            family = cpu_family(Path("/proc/cpuinfo").read_text())
            os.environ.update(NUMBA_CPU_NAME=family, NUMBA_CPU_FEATURES="")
        with suppress(OSError):
            folder = tempfile.TemporaryDirectory(prefix="aslflow-caches-", ignore_cleanup_errors=True)
            lend_caches(Path(sys.prefix, "caches"), Path(stack.enter_context(folder)))

        from aslflow.cli.main import run

        return run()


if __name__ == "__main__":
    sys.exit(main())
