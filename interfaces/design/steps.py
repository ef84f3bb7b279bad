"""The Nipype interfaces of the design workflow: search, pick, evaluate, export and report."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from ...formats.design.protocols import PAGE_FILE, write_design
from ...formats.io.atomic import write_text
from ...models.design.designer import evaluate, run_searches
from ...models.design.options import DesignOptions
from ...models.design.results import Candidate, Design, DesignRequest
from ...models.pulses.scanner import AslScanner
from ...reports.design.page import design_page
from ..base import Step, StepInputs, StepOutputs

PROGRESS_FILE = "progress.txt"


class _SearchInputs(StepInputs):
    options = traits.Instance(DesignOptions, mandatory=True, desc="the scan, the prior and the limits")
    tasks = traits.List(traits.Int, [0], usedefault=True, desc="the task numbers of the searches to run")


class _SearchOutputs(StepOutputs):
    candidates = traits.List(
        traits.Instance(Candidate), desc="each search's protocol, if it fits the scan time"
    )


class SearchDesigns(Step):
    """Search for protocols, and write the fraction that is done to a file for other processes to read."""

    input_spec = _SearchInputs
    output_spec = _SearchOutputs

    def execute(self) -> dict[str, Any]:
        def on_progress(fraction: float) -> None:
            write_text(self.folder / PROGRESS_FILE, f"{fraction:.2f}")

        return {"candidates": run_searches(self.inputs.options, self.inputs.tasks, on_progress)}


class _PickInputs(StepInputs):
    candidates = traits.List(traits.Instance(Candidate), mandatory=True, desc="the results of all searches")


class _PickOutputs(StepOutputs):
    best = traits.Instance(Candidate, desc="the candidate with the lowest cost")


class PickDesign(Step):
    """Select the candidate with the lowest cost."""

    input_spec = _PickInputs
    output_spec = _PickOutputs

    def execute(self) -> dict[str, Any]:
        return {"best": min(self.inputs.candidates)}


class _EvaluateInputs(StepInputs):
    request = traits.Instance(
        DesignRequest, mandatory=True, desc="the options, and any protocol of the user's"
    )
    best = traits.Instance(Candidate, desc="the best candidate; unset if there was no search")


class _EvaluateOutputs(StepOutputs):
    design = traits.Instance(Design, desc="the protocol and its references, with their predicted precision")


class EvaluateDesign(Step):
    """Predict the precision of the designed protocol, the user's protocol and the reference protocols."""

    input_spec = _EvaluateInputs
    output_spec = _EvaluateOutputs

    def execute(self) -> dict[str, Any]:
        return {"design": evaluate(self.inputs.request, self.given("best"))}


class _WriteInputs(StepInputs):
    design = traits.Instance(Design, mandatory=True, desc="the design to write")
    out_dir = traits.Str(mandatory=True, desc="the design's folder")
    pulseq = traits.Instance(AslScanner, desc="the scanner for which to write a Pulseq sequence, if any")


class _WriteOutputs(StepOutputs):
    files = traits.List(File(exists=True), desc="the files that were written")


class ExportDesign(Step):
    """Write design.json, asl.json, aslcontext.tsv, schedule.tsv and any Pulseq sequence."""

    input_spec = _WriteInputs
    output_spec = _WriteOutputs
    _always_run = True

    def execute(self) -> dict[str, Any]:
        files = write_design(self.inputs.out_dir, self.inputs.design, self.given("pulseq"))
        return {"files": [str(path) for path in files]}


class ReportDesign(ExportDesign):
    """Write the design's report, design.html."""

    def execute(self) -> dict[str, Any]:
        page = write_text(Path(self.inputs.out_dir, PAGE_FILE), design_page(self.inputs.design))
        return {"files": [str(page)]}
