"""Publishing a run's results."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from ..formats.anatomy.discovery import AnatomySource
from ..formats.derivatives.facts import merge_facts
from ..formats.derivatives.folder import publish_run
from ..formats.derivatives.records import RunRecord
from .base import Step, StepInputs, StepOutputs


class _Inputs(StepInputs):
    output_dir = traits.Str(mandatory=True, desc="the derivatives folder")
    source = traits.Str(mandatory=True, desc="the ASL image, relative to its dataset")
    files = traits.List(File(exists=True), mandatory=True, desc="the steps' derivatives")
    records = traits.List(traits.Dict, usedefault=True, desc="the steps' records, in order")
    facts = traits.Dict(usedefault=True, desc="entries that come before the records")
    anatomy = traits.Instance(AnatomySource, desc="the run's, if any, for the sidecars' Sources")
    digest = traits.Str("", usedefault=True, desc="of the inputs and options, to tell stale results")


class _Outputs(StepOutputs):
    out_files = traits.List(traits.Str, desc="the files under their final names")


class WriteDerivatives(Step):
    """Give results their BIDS names and sidecars, atomically, and remove those that they replace."""

    input_spec = _Inputs
    output_spec = _Outputs

    def execute(self) -> dict[str, Any]:
        inputs = self.inputs
        facts = merge_facts([inputs.facts, *inputs.records])
        record = RunRecord(source=inputs.source, facts=facts, digest=inputs.digest)
        published = publish_run(inputs.output_dir, record, inputs.files, self.given("anatomy"))
        return {"out_files": [str(Path(inputs.output_dir, name)) for name in published.files]}
