"""The group level: one table, one page and the template-space maps."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, traits

from ..errors import UsageError
from ..formats.records import RunRecord, read_records, record_path
from ..messages import Message
from ..reports.group import group_rows, write_group_page, write_group_table
from .base import Step, StepInputs, StepOutputs
from .group_maps import write_group_maps


class GroupSummaryInputs(StepInputs):
    """Inputs of ``GroupSummary``."""

    output_dir = Directory(mandatory=True, desc="the participant level's results; the summary goes there too")
    subjects = traits.List(traits.Str, usedefault=True, desc="labels to include; all by default")
    sources = traits.List(
        traits.Str, usedefault=True, desc="the dataset's runs, to list those with no result"
    )
    only_sources = traits.Bool(False, usedefault=True, desc="leave out the results of any other run")


class GroupSummaryOutputs(StepOutputs):
    """Outputs of ``GroupSummary``."""

    table_file = File(exists=True, desc="group_qc.tsv")
    page_file = File(exists=True, desc="group.html")


class GroupSummary(Step):
    """Summarize the recorded runs of an output folder."""

    input_spec = GroupSummaryInputs
    output_spec = GroupSummaryOutputs
    _always_run = True  # the folder's content is not in the cache key

    def execute(self) -> dict[str, Any]:
        """Write ``group_qc.tsv``, ``group.html`` and ``group/``."""
        output_dir = Path(self.inputs.output_dir)
        labels = sorted({label.removeprefix("sub-") for label in self.inputs.subjects})
        records = [record for label in labels or [None] for record in read_records(output_dir, label)]
        if sources := set(self.inputs.sources):
            records = [
                record if record.source in sources else _orphaned(record)
                for record in records
                if record.source in sources or not self.inputs.only_sources
            ]
        if not records:
            whose = " for the selected runs" if labels or self.inputs.only_sources else ""
            raise UsageError(
                f"{output_dir}: it holds no results{whose}. Run the participant level into it first."
            )
        joined = {source for record in records for source in record.facts.get("JoinedSources", [])[1:]}
        rows = group_rows(records, [source for source in self.inputs.sources if source not in joined])
        table = write_group_table(output_dir, rows)
        page = write_group_page(output_dir, rows, write_group_maps(output_dir, records))
        return {"table_file": table, "page_file": page}


def _orphaned(record: RunRecord) -> RunRecord:
    """A run that was renamed or withdrawn would otherwise count unnoticed."""
    warning = Message(
        "run-withdrawn",
        "The dataset no longer has this run, but its results still count here. To leave it out, delete "
        f"{record_path('', record.source).as_posix()} from the output folder.",
    )
    return replace(record, facts={**record.facts, "Warnings": [warning, *record.facts.get("Warnings", ())]})
