"""What users may rely on.

``released/`` describes each release. Those files never change: a promise is kept by the code.
``current.txt`` lists today's names and flags, so that an addition is deliberate. After one, run this file.
"""

import argparse
import hashlib
import importlib
import inspect
import json
import pkgutil
import re
from pathlib import Path

import pytest

import aslflow.cli
from aslflow.formats import read_run
from aslflow.pipelines import init_asl_wf

HERE = Path(__file__).parent
RELEASED = {
    "0.1.0": "bf56c8476a08146c2f5cd2cfd7d0e25e5a3348cdc6f74d344b2febd17751e6bd",
    "0.2.0": "88ad8efbbc870ae60a7ba9b603730c640e87e0fcefaf288e091b3fb214fa5b07",
    "0.3.0": "4398b4d6304d9e29d194cbcd5f117e58443547f2d1580a82f5170bac45373373",
}
MODULES = ["aslflow", *(f"aslflow.{layer}" for layer in ("pipelines", "interfaces", "formats", "models"))]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = (bool, int, float, str, type(None))
    return {
        "positional": [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD],
        "names": sorted(p.name for p in parameters),
        "required": sorted(
            p.name for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD
        ),
        "defaults": sorted(f"{p.name}={p.default!r}" for p in parameters if isinstance(p.default, plain)),
    }


def parser_entries(parser):
    actions = parser._actions
    commands = [action for action in actions if isinstance(action, argparse._SubParsersAction)]
    actions = [action for action in actions if action not in commands]
    yield (
        f"command {parser.prog}",
        {
            "positional": [action.dest for action in actions if not action.option_strings],
            "names": sorted(flag for action in actions for flag in action.option_strings),
            "required": sorted(
                (action.option_strings or [action.dest])[0] for action in actions if action.required
            ),
            "choices": sorted(
                f"{(action.option_strings or [action.dest])[0]}={choice}"
                for action in actions
                for choice in action.choices or ()
            ),
            "lists": sorted(flag for a in actions if a.nargs in ("+", "*") for flag in a.option_strings),
        },
    )
    for action in commands:
        for name, child in action.choices.items():
            if name != "mrf3d":  # only a pointer to its own parser
                yield from parser_entries(child)


def entries(name, value):
    if hasattr(value, "input_spec"):
        inputs = value.input_spec()
        required = sorted(inputs.traits(mandatory=True))
        yield name, {"names": sorted(inputs.copyable_trait_names()), "required": required}
        yield f"{name} outputs", {"names": sorted(value.output_spec().copyable_trait_names())}
    elif not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        yield name, {}
    else:
        yield name, signature(value)
    if inspect.isclass(value) and not hasattr(value, "input_spec"):
        ours = [kind for kind in value.__mro__ if kind.__module__.startswith("aslflow")]
        for member in sorted({key for kind in ours for key in vars(kind) if not key.startswith("_")}):
            found = inspect.getattr_static(value, member)
            if inspect.isfunction(found) or isinstance(found, classmethod):
                yield f"{name}.{member}", signature(getattr(value, member))
            elif isinstance(found, property):
                yield f"{name}.{member}", {}


def surface():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            found.update(entries(f"{module.__name__}.{name}", getattr(module, name)))
    image = min((HERE.parents[1] / "bids_examples").glob("*/sub-*/perf/*_asl.nii*"))
    workflow = init_asl_wf(read_run(image))
    for node in ("inputnode", "outputnode"):
        found[f"init_asl_wf {node}"] = {"names": sorted(workflow.get_node(node).interface._fields)}
    for item in pkgutil.iter_modules(aslflow.cli.__path__):
        module = importlib.import_module(f"aslflow.cli.{item.name}")
        if hasattr(module, "build_parser"):
            found.update(parser_entries(module.build_parser()))
    return found


def breaks(then, now):
    """What a program written against ``then`` would trip over."""
    if now is None:
        return ["it is gone"]
    found = []
    for kind, before in then.items():
        after = now.get(kind, [])
        if kind == "positional":
            found += [f"its order is {after}"] * (after[: len(before)] != before)
        elif kind == "required":
            found += [f"it now requires {name}" for name in after if name not in before]
        else:
            found += [f"it lost {name}" for name in before if name not in after]
    return found


def listing():
    lines = (f"{name}: {item}" for name, entry in surface().items() for item in ["", *entry.get("names", ())])
    return "".join(f"{line.rstrip(': ')}\n" for line in sorted(lines))


@pytest.mark.parametrize("version", RELEASED)
def test_all_that_a_release_offered_is_still_there(version):
    text = (HERE / f"released/{version}.json").read_text()
    assert hashlib.sha256(text.encode()).hexdigest() == RELEASED[version], "restore this file from git"
    now = surface()
    assert not {
        name: found for name, then in json.loads(text).items() if (found := breaks(then, now.get(name)))
    }


@pytest.mark.parametrize(
    "later",
    [lambda b, a=1: 0, lambda a, *, b=1: 0, lambda a, c=1: 0, lambda a, b=2: 0, lambda a, b=1, *, c: 0],
)
def test_a_break_is_noticed(later):
    then = signature(lambda a, b=1: 0)
    assert breaks(then, signature(later))
    assert not breaks(then, signature(lambda a, b=1, c=2, *, d=3: 0))


def test_additions_are_deliberate():
    assert listing().splitlines() == (HERE / "current.txt").read_text().splitlines()


def test_the_docs_list_exactly_the_public_names(checkout):
    documented = {}
    page = (checkout / "docs/reference/api.md").read_text()
    for module, names in re.findall(r"^\| `(aslflow[.\w]*)` \|(.*)", page, re.MULTILINE):
        documented.setdefault(module, set()).update(re.findall(r"`(\w+)`", names))
    assert documented == {module: set(importlib.import_module(module).__all__) for module in MODULES}


if __name__ == "__main__":
    (HERE / "current.txt").write_text(listing())
