"""Run the commands of docs/tutorial.md in a new folder, check what it quotes, and draw its pictures.

Usage: ``python run_tutorial.py FOLDER``. If FOLDER holds a finished run, the commands are not run again.
The picture of a report needs Chromium.
"""

from __future__ import annotations

import re
import subprocess
import sys
from pathlib import Path

from tutorial_pictures import draw

DOCS = Path(__file__).resolve().parents[1]


def blocks(language: str) -> str:
    return "".join(re.findall(rf"```{language}\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL))


def run_commands(folder: Path) -> str:
    """All that the commands print."""
    log = folder / "printed.txt"
    if not log.exists():
        folder.mkdir(parents=True)
        (folder / "docs").symlink_to(DOCS)
        script = re.sub(r"# exits with (\d+)", r"&& exit 99 || test $? = \1", blocks("sh"))
        done = subprocess.run(
            ["bash", "-ec", f"exec 2>&1\n{script}"], cwd=folder, stdout=subprocess.PIPE, text=True
        )
        if done.returncode:
            sys.exit(f"{done.stdout}\nA command of the tutorial failed.")
        log.write_text(done.stdout)
    return log.read_text()


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    printed = run_commands(folder)
    draw(folder / "tutorial", DOCS / "pictures")
    if stale := [line for line in blocks("text").splitlines() if line not in printed]:
        sys.exit("\n".join([f"The tutorial quotes lines that are not in {folder / 'printed.txt'}:", *stale]))
