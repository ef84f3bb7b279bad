"""The group level: its tables, maps, contrasts and page."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, traits

from ...errors import InputError, UsageError
from ...formats.atlases.atlas import Atlas
from ...formats.bids.participants import Participants, read_participants
from ...formats.derivatives.folder import complete_ignore_list
from ...formats.derivatives.records import RunRecord, read_records, record_path
from ...messages import Message
from ...models.group.options import GroupOptions
from ...reports.group.page import describe_outliers, group_rows, write_group_page, write_group_table
from ..base import Step, StepInputs, StepOutputs
from .runs import gather_runs, outer_name, some
from .study import StudyAnalysis


class GroupSummaryInputs(StepInputs):
    """Inputs of ``GroupSummary``."""

    output_dir = Directory(mandatory=True, desc="the participant level's results; the summary goes there too")
    subjects = traits.List(traits.Str, usedefault=True, desc="labels to include; all by default")
    sources = traits.List(
        traits.Str, usedefault=True, desc="the dataset's runs, to list those with no result"
    )
    only_sources = traits.Bool(False, usedefault=True, desc="leave out the results of any other run")
    bids_dir = traits.Either(None, Directory(), usedefault=True, desc="for participants.tsv and sessions.tsv")
    options = traits.Instance(GroupOptions, desc="what to leave out, average and test")
    atlases = traits.List(traits.Instance(Atlas), usedefault=True, desc="to add; from describe_atlas")
    random_seed = traits.Int(0, usedefault=True, desc="of the permutations")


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
        """Write ``group_qc.tsv``, ``group_regions.tsv``, ``group.html``, ``group/`` and its figures."""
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
        participants, options = self._participants(records), self.given("options") or GroupOptions()
        runs = gather_runs(output_dir, records, participants, options)
        analysis = StudyAnalysis(runs, options, self.inputs.atlases, self.folder)
        analysis.read()
        outer = {outer_name(name): meaning for name, meaning in participants.meanings.items()}
        earlier = [*output_dir.glob("group_regions.*"), *output_dir.glob("group/*")]
        study, figures = analysis.write(output_dir, outer, self.inputs.random_seed)
        self.warn(*study.warnings)
        study.warnings = self.record["Warnings"]
        for reason in dict.fromkeys(run.left_out for run in runs if run.left_out):
            stems = [run.record.stem for run in runs if run.left_out == reason]
            self.note(Message("group-runs-left-out", f"Left out, as {reason}: {some(stems)}."))
        self.note(*(Message("group-outlier", text) for text in describe_outliers(rows)))
        if gone := sorted(path.relative_to(output_dir).as_posix() for path in earlier if not path.exists()):
            self.note(Message("group-results-removed", f"Earlier results were removed: {some(gone)}."))
        complete_ignore_list(output_dir)
        table = write_group_table(output_dir, rows)
        return {"table_file": table, "page_file": write_group_page(output_dir, rows, figures, study)}

    def _participants(self, records: list[RunRecord]) -> Participants:
        if not self.inputs.bids_dir:
            return Participants()
        subjects, options = dict.fromkeys(record.subject for record in records), self.given("options")
        try:
            found = read_participants(Path(self.inputs.bids_dir), subjects)
        except InputError as error:
            if options and (options.contrast or options.group_by):
                raise
            self.warn(Message("group-participants-unread", f"The subjects' columns are left out. {error}"))
            return Participants()
        listed = {subject for subject, _ in found.cells}
        if found.meanings and (absent := [f"sub-{subject}" for subject in subjects if subject not in listed]):
            self.warn(
                Message("group-participants-missing", f"participants.tsv has no row for {some(absent)}.")
            )
        return found


def _orphaned(record: RunRecord) -> RunRecord:
    """A run that was renamed or withdrawn would otherwise count unnoticed."""
    warning = Message(
        "run-withdrawn",
        "The dataset no longer has this run, but its results still count here. To leave it out, delete "
        f"{record_path('', record.source).as_posix()} from the output folder.",
    )
    return replace(record, facts={**record.facts, "Warnings": [warning, *record.facts.get("Warnings", ())]})
