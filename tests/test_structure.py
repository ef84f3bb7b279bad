"""The layers' rules, read from the source."""

import ast
import subprocess
import sys

import pytest

LAYERS = ("models", "formats", "reports", "interfaces", "pipelines", "cli")
FORBIDDEN = {
    "models": {"nipype", "nibabel", "pathlib", "shutil", "tempfile"},
    "formats": {"nipype"},
    "reports": {"nipype"},
}
NEVER = {"pickle", "joblib", "requests", "urllib.request", "aslflow"}


def imports(checkout, layer):
    """(file, module) for each import, with our own modules named from the package's root as .layer."""
    for path in sorted((checkout / layer).rglob("*.py")):
        package = path.relative_to(checkout).parts[:-1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = ("", *package[: len(package) + 1 - node.level]) if node.level else ()
                for alias in node.names:
                    yield path, ".".join([*base, *filter(None, [node.module]), alias.name])


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_downward(checkout, layer):
    above = {f".{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]}
    banned = above | FORBIDDEN.get(layer, set()) | NEVER
    found = list(imports(checkout, layer))
    assert any(module.startswith(f".{layer}.") for _, module in found)
    assert not [(path, m) for path, m in found if any(f"{m}.".startswith(f"{name}.") for name in banned)]


@pytest.mark.parametrize(
    "command",
    [
        "",
        "check",
        "import",
        "quantify",
        "demo",
        "simulate",
        "simulate mrf3d",
        "design pcasl",
        "design mrf3d",
        "train",
        "recon",
        "submit",
    ],
)
def test_help_imports_no_heavy_library(command):
    words = [sys.executable, "-X", "importtime", "-m", "aslflow", *command.split(), "--help"]
    result = subprocess.run(words, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.stdout.startswith("usage: aslflow")
    assert "argparse" in loaded
    assert not loaded & {"nipype", "numba", "scipy", "nibabel", "matplotlib"}
