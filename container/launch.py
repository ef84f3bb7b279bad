#!/opt/aslflow/bin/python -I
"""The image's ``aslflow`` command. With -I, Python ignores packages in the home that Apptainer mounts."""

import os
import shutil
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

X86_64_V3 = {"abm", "avx", "avx2", "bmi1", "bmi2", "f16c", "fma", "movbe", "sse4_2", "xsave"}


def cpu_family(description: str) -> str:
    """Return the CPU family for numba to compile for, given the text of /proc/cpuinfo.

    numba keys its cache by CPU model. Naming a family lets one compilation serve every node of that family.
    """
    return "x86-64-v3" if X86_64_V3.issubset(description.split()) else "generic"


def copy_caches(source: Path, folder: Path) -> None:
    """Copy the image's compiled kernels to ``folder``, because numba reads only a cache that is writable."""
    if "NUMBA_CACHE_DIR" not in os.environ:
        os.environ["NUMBA_CACHE_DIR"] = str(shutil.copytree(source / "numba", folder / "numba"))


def main() -> int:
    """Set up numba's cache, and run the command line."""
    with ExitStack() as stack:
        # If either step fails, a run is slower but gives the same results.
        with suppress(OSError):
            family = cpu_family(Path("/proc/cpuinfo").read_text())
            os.environ.update(NUMBA_CPU_NAME=family, NUMBA_CPU_FEATURES="")
        with suppress(OSError):
            folder = tempfile.TemporaryDirectory(prefix="aslflow-caches-", ignore_cleanup_errors=True)
            copy_caches(Path(sys.prefix, "caches"), Path(stack.enter_context(folder)))

        from aslflow.cli.main import run

        return run()


if __name__ == "__main__":
    sys.exit(main())
