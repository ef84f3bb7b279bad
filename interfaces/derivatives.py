"""Gathering the files and records of a run's steps, and writing them to the output folder."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    DynamicTraitedSpec,
    File,
    InputMultiObject,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)
from nipype.interfaces.io import add_traits

from ..formats.anatomy.discovery import AnatomySource
from ..formats.derivatives.facts import merge_facts
from ..formats.derivatives.folder import publish_run
from ..formats.derivatives.records import RunRecord
from .base import Step, StepInputs, StepOutputs


class _GatherOutputs(TraitedSpec):
    derivatives = traits.List(traits.Str, desc="the files of all sources")
    record = traits.Dict(desc="the records of all sources, merged in order")


class GatherResults(SimpleInterface):
    """Join the ``derivatives`` and the ``record`` of several steps, as if they came from one.

    Source ``n``, counted from 0, has the inputs ``derivatives_n`` and ``record_n``. Each takes one value or a
    list, and may be left unset.
    """

    input_spec = DynamicTraitedSpec
    output_spec = _GatherOutputs

    def __init__(self, n_sources: int) -> None:
        super().__init__()
        self.n_sources = n_sources
        add_traits(
            self.inputs, [f"{kind}_{n}" for kind in ("derivatives", "record") for n in range(n_sources)]
        )

    def _run_interface(self, runtime: Any) -> Any:
        self._results["derivatives"] = [str(path) for path in self._concatenate("derivatives")]
        self._results["record"] = merge_facts(self._concatenate("record"))
        return runtime

    def _concatenate(self, kind: str) -> list[Any]:
        """Return the values of all sources' inputs of one kind, as a flat list."""
        values = (getattr(self.inputs, f"{kind}_{n}") for n in range(self.n_sources))
        lists = (value if isinstance(value, list) else [value] for value in values if isdefined(value))
        return [item for items in lists for item in items]


class _WriteInputs(StepInputs):
    output_dir = traits.Str(mandatory=True, desc="the derivatives folder")
    source = traits.Str(mandatory=True, desc="the ASL image, relative to its dataset")
    files = traits.List(File(exists=True), mandatory=True, desc="the steps' derivatives")
    records = InputMultiObject(traits.Dict, desc="the steps' records in order, or one merged record")
    facts = traits.Dict(usedefault=True, desc="sidecar entries to start from, which the records may replace")
    anatomy = traits.Instance(AnatomySource, desc="the run's anatomy, if any, for the sidecars' Sources")
    digest = traits.Str("", usedefault=True, desc="a hash of the inputs and options, to detect stale results")


class _WriteOutputs(StepOutputs):
    out_files = traits.List(traits.Str, desc="the files under their final names")


class WriteDerivatives(Step):
    """Write a run's results atomically under their BIDS names, with sidecars, and remove its older ones."""

    input_spec = _WriteInputs
    output_spec = _WriteOutputs

    def execute(self) -> dict[str, Any]:
        inputs = self.inputs
        facts = merge_facts([inputs.facts, *(self.given("records") or ())])
        record = RunRecord(source=inputs.source, facts=facts, digest=inputs.digest)
        published = publish_run(inputs.output_dir, record, inputs.files, self.given("anatomy"))
        return {"out_files": [str(Path(inputs.output_dir, name)) for name in published.files]}
