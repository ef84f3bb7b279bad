"""MkDocs hooks. The site has the repository's layout, so one link serves both."""

from __future__ import annotations

import re
import runpy
import shutil
import tempfile
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

CHECKOUT = Path(__file__).resolve().parents[2]
BESIDE_DOCS = (
    "README.md",
    "CONTRIBUTING.md",
    "CITATION.cff",
    "LICENSE",
    "bids_examples/README.md",
    "bids_examples/make.sh",
)
LAYERS = ("pipelines", "interfaces", "formats", "models")
reference_page = runpy.run_path(str(Path(__file__).with_name("reference.py")))["reference_page"]
_source = tempfile.TemporaryDirectory()


def on_config(config: Any) -> None:
    """mkdocstrings names a package after its folder, so it reads a copy called aslflow."""
    package = Path(_source.name, "aslflow")
    for layer in LAYERS:
        unread = shutil.ignore_patterns("__pycache__", "data")
        shutil.copytree(CHECKOUT / layer, package / layer, ignore=unread, dirs_exist_ok=True)
    for module in CHECKOUT.glob("*.py"):
        shutil.copy(module, package)
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_source.name]


on_config.mkdocs_priority = 100  # type: ignore[attr-defined]


def on_files(files: Files, config: Any) -> Files:
    """Add the pages outside docs/ and the API's. The menu follows the README's table, then any other page."""
    manual = [f"docs/{file.src_uri}" for file in files if file.src_dir == config.docs_dir]
    theme = [file for file in files if file.src_dir != config.docs_dir]
    ours = [File(name, str(CHECKOUT), config.site_dir, False) for name in (*BESIDE_DOCS, *manual)]
    api = {name: f"api/{name}.md" for name in ("aslflow", *(f"aslflow.{layer}" for layer in LAYERS))}
    ours += [File.generated(config, uri, content=reference_page(name)) for name, uri in api.items()]

    readme = (CHECKOUT / "README.md").read_text(encoding="utf-8")
    titles = {
        uri: title for title, uri in re.findall(r"^\| \[(.+?)\]\((docs/\S+\.md)\)", readme, re.MULTILINE)
    }
    others = [uri for uri in manual if uri.endswith(".md") and uri not in titles]
    config.nav = [
        {"Overview": "README.md"},
        {"Manual": [*({title: uri} for uri, title in titles.items()), *others]},
        {"API reference": [{name: uri} for name, uri in api.items()]},
        {"Project": [{"Example datasets": "bids_examples/README.md"}, "CONTRIBUTING.md"]},
    ]
    return Files([file for file in (*theme, *ours) if "__pycache__" not in file.src_uri])


def on_page_content(html: str, **_: Any) -> str:
    """Repository hosts need a bar in a table's code escaped, and Python-Markdown keeps the backslash."""
    return re.sub(r"<td.*?</td>", lambda cell: cell[0].replace(r"\|", "|"), html, flags=re.DOTALL)
