"""The Nipype interface of the group level, which writes its tables, maps, contrasts and page."""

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
from ...messages import Message, list_briefly
from ...models.group.options import GroupOptions
from ...reports.group.page import describe_outliers, group_rows, write_group_page, write_group_table
from ..base import Step, StepInputs, StepOutputs
from .runs import gather_runs, participant_column
from .study import StudyAnalysis


class GroupSummaryInputs(StepInputs):
    """Inputs of ``GroupSummary``."""

    output_dir = Directory(mandatory=True, desc="the participant level's results, and where to write")
    subjects = traits.List(traits.Str, usedefault=True, desc="subject labels to include; by default all")
    sources = traits.List(
        traits.Str,
        usedefault=True,
        desc="the dataset's ASL files, relative to it; those with no result are reported",
    )
    only_sources = traits.Bool(False, usedefault=True, desc="ignore results that are not of one of sources")
    bids_dir = traits.Either(
        None, Directory(), usedefault=True, desc="the dataset, for participants.tsv and sessions.tsv"
    )
    options = traits.Instance(GroupOptions, desc="which runs to exclude, and what to average and test")
    atlases = traits.List(
        traits.Instance(Atlas), usedefault=True, desc="atlases to measure now, from describe_atlas"
    )
    random_seed = traits.Int(0, usedefault=True, desc="the random seed of the permutations")


class GroupSummaryOutputs(StepOutputs):
    """Outputs of ``GroupSummary``."""

    table_file = File(exists=True, desc="group_qc.tsv")
    page_file = File(exists=True, desc="group.html")


class GroupSummary(Step):
    """Summarize the recorded runs of an output folder."""

    input_spec = GroupSummaryInputs
    output_spec = GroupSummaryOutputs
    _always_run = True  # Nipype's cache key does not cover the content of the output folder

    def execute(self) -> dict[str, Any]:
        """Write ``group_qc.tsv``, ``group_regions.tsv``, ``group.html``, ``group/`` and its figures."""
        output_dir = Path(self.inputs.output_dir)
        records = self._select_records(output_dir)
        # With --join-delays, several files have a single result, so the others are not missing.
        joined = {source for record in records for source in record.facts.get("JoinedSources", [])[1:]}
        rows = group_rows(records, [source for source in self.inputs.sources if source not in joined])
        participants, options = self._read_participants(records), self.given("options") or GroupOptions()
        runs = gather_runs(output_dir, records, participants, options)
        analysis = StudyAnalysis(runs, options, self.inputs.atlases, self.folder)
        analysis.read()
        participant_columns = {
            participant_column(name): meaning for name, meaning in participants.meanings.items()
        }
        earlier = [*output_dir.glob("group_regions.*"), *output_dir.glob("group/*")]
        study, figures = analysis.write(output_dir, participant_columns, self.inputs.random_seed)
        self.warn(*study.warnings)
        study.warnings = self.record["Warnings"]
        for reason in dict.fromkeys(run.exclusion_reason for run in runs if run.exclusion_reason):
            stems = [run.record.stem for run in runs if run.exclusion_reason == reason]
            text = f"These runs are {reason}, so the group's results exclude them: {list_briefly(stems)}."
            self.note(Message("group-runs-left-out", text))
        self.note(*(Message("group-outlier", text) for text in describe_outliers(rows)))
        if gone := sorted(path.relative_to(output_dir).as_posix() for path in earlier if not path.exists()):
            text = (
                "These files from an earlier group analysis were deleted, because the present runs and "
                f"options no longer produce them: {list_briefly(gone)}."
            )
            self.note(Message("group-results-removed", text))
        complete_ignore_list(output_dir)
        table = write_group_table(output_dir, rows)
        return {"table_file": table, "page_file": write_group_page(output_dir, rows, figures, study)}

    def _select_records(self, output_dir: Path) -> list[RunRecord]:
        """Read the records of the selected runs. Raise a ``UsageError`` if there are none."""
        labels = sorted({label.removeprefix("sub-") for label in self.inputs.subjects})
        records = [record for label in labels or [None] for record in read_records(output_dir, label)]
        if sources := set(self.inputs.sources):
            records = [
                record if record.source in sources else _mark_withdrawn(record)
                for record in records
                if record.source in sources or not self.inputs.only_sources
            ]
        if not records:
            whose = " for the selected runs" if labels or self.inputs.only_sources else ""
            raise UsageError(
                f"{output_dir} contains no results{whose}. Run the participant level with this output folder "
                "first."
            )
        return records

    def _read_participants(self, records: list[RunRecord]) -> Participants:
        """Read participants.tsv and the sessions tables, and warn of subjects that have no row.

        An unreadable table is an error if a contrast or ``--group-by`` may need it, and otherwise a warning.
        """
        if not self.inputs.bids_dir:
            return Participants()
        subjects, options = dict.fromkeys(record.subject for record in records), self.given("options")
        try:
            found = read_participants(Path(self.inputs.bids_dir), subjects)
        except InputError as error:
            if options and (options.contrast or options.group_by):
                raise
            text = (
                "participants.tsv or a sessions.tsv could not be read, so group_regions.tsv lacks their "
                f"columns. {error}"
            )
            self.warn(Message("group-participants-unread", text))
            return Participants()
        listed = {subject for subject, _ in found.cells}
        if found.meanings and (absent := [f"sub-{subject}" for subject in subjects if subject not in listed]):
            text = (
                f"participants.tsv has no row for {list_briefly(absent)}, so any contrast or subgroup that "
                "uses its columns omits them. Add the missing rows."
            )
            self.warn(Message("group-participants-missing", text))
        return found


def _mark_withdrawn(record: RunRecord) -> RunRecord:
    """Return the record with a warning that its input file has been renamed or removed from the dataset."""
    warning = Message(
        "run-withdrawn",
        "This run is no longer in the dataset, but the group analysis still uses its results. To drop it, "
        f"delete {record_path('', record.source).as_posix()} from the output folder.",
    )
    return replace(record, facts={**record.facts, "Warnings": [warning, *record.facts.get("Warnings", ())]})
