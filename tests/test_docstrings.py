"""Public names describe their arguments and results, and their examples are true."""

import doctest
import inspect
import re
from importlib import import_module

import pytest

PACKAGES = ("aslflow", "aslflow.formats", "aslflow.interfaces", "aslflow.models", "aslflow.pipelines")


def public_names():
    modules = map(import_module, PACKAGES)
    values = {name: getattr(module, name) for module in modules for name in module.__all__}
    return {name: value for name, value in values.items() if callable(value)}


def arguments(value):
    return [name for name in inspect.signature(value).parameters if name not in ("self", "cls")]


def methods(cls):
    """Those of ours that take arguments, inherited or not."""
    routines = inspect.getmembers(cls, lambda item: inspect.isfunction(item) or inspect.ismethod(item))
    ours = ((name, item) for name, item in routines if item.__module__.startswith("aslflow"))
    return {name: item for name, item in ours if not name.startswith("_") and arguments(item)}


def described(value, *sections):
    """The names that head an entry with some text, in these sections of a docstring."""
    _, *parts = re.split(r"^(\w+)\n-{4,}\n", inspect.getdoc(value) or "", flags=re.MULTILINE)
    text = "".join(body for title, body in zip(parts[::2], parts[1::2], strict=True) if title in sections)
    return set(re.findall(r"\w+", " ".join(re.findall(r"^(\S.*)\n {4}\S", text, re.MULTILINE))))


def undescribed(value):
    if hasattr(value, "input_spec"):
        specs = value.input_spec(), value.output_spec()
        return [
            name for spec in specs for name, trait in spec.traits(transient=None).items() if not trait.desc
        ]
    if inspect.isclass(value) and not any(
        inspect.isfunction(maker) and maker.__module__.startswith("aslflow")
        for maker in (value.__init__, value.__new__)
    ):
        return []
    known = described(value, "Parameters", "Attributes") | described(value.__new__, "Parameters")
    if hasattr(value, "specification"):  # the reference tabulates these, with their units
        known |= {name for name, option in value.specification().items() if option.help}
    missing = [name for name in arguments(value) if name not in known]
    returns = not inspect.isclass(value) and value.__annotations__["return"] not in (None, "None", "NoReturn")
    return missing + ["Returns"] * (returns and not described(value, "Returns"))


def test_every_argument_and_result_is_described():
    found = public_names()
    for name, cls in public_names().items():
        if inspect.isclass(cls):
            found |= {f"{name}.{method}": item for method, item in methods(cls).items()}
    assert {"fit_bayes", "Acquisition.select", "PcaslOptions.create", "BrainMask"} <= set(found)
    assert {name: missing for name, value in found.items() if (missing := undescribed(value))} == {}


def test_a_gap_is_noticed():
    def fit(data, seed) -> float:
        """Takes a seed.

        Parameters
        ----------
        data
            With a seed.
        """

    assert undescribed(fit) == ["seed", "Returns"]


@pytest.mark.parametrize(
    "name", [name for name, item in public_names().items() if ">>>" in (item.__doc__ or "")]
)
def test_examples_give_what_they_show(name):
    value = public_names()[name]
    scope = dict(vars(inspect.getmodule(value)))
    examples = doctest.DocTestParser().get_doctest(value.__doc__, scope, name, None, None)
    assert not doctest.DocTestRunner().run(examples).failed
