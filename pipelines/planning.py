"""What is to be done with each run of a dataset, from its headers alone."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..errors import AslflowError, InputError, UsageError
from ..formats.anatomy.discovery import AnatomySource, find_anatomy
from ..formats.anatomy.spaces import check_spaces
from ..formats.anatomy.user_transform import read_rigid, transform_for
from ..formats.atlases.atlas import check_atlases
from ..formats.bids import names
from ..formats.bids.fieldmaps import FieldPlan, find_fieldmap
from ..formats.bids.joining import read_joined
from ..formats.bids.layout import Selection, dataset_folder
from ..formats.bids.reader import read_run
from ..formats.bids.run import Run
from ..formats.derivatives.folder import check_outside_dataset, is_current, write_dataset_description
from ..formats.io.images import read_header
from ..messages import Message
from ..models.estimators.catalogue import DIFFERENCES, FINGERPRINTS, Estimator, choose_estimator
from ..models.estimators.options import EstimatorOptions
from .provenance import run_digest
from .selecting import select_runs
from .settings import Settings


@dataclass(frozen=True)
class Job:
    """A run that can be processed, with its anatomy and its field map."""

    run: Run
    anatomy: AnatomySource | None
    fieldmap: FieldPlan = field(default_factory=FieldPlan)

    @property
    def name(self) -> str:
        """Of its workflow and work folder."""
        return workflow_name(names.stem(self.run.image), "asl")

    def without_anatomy(self, reason: str) -> Job:
        """This job after its anatomy has failed."""
        warning = Message("anatomy-failed", f"Anatomy failed, so there are only native-space maps. {reason}")
        return replace(self, run=replace(self.run, warnings=(*self.run.warnings, warning)), anatomy=None)


def workflow_name(entities: str, kind: str) -> str:
    """A name that Nipype accepts, and that no other entities share."""
    return re.sub(r"[^\w-]", lambda match: f"-{ord(match[0]):x}-", entities) + f"_{kind}_wf"


def plan_job(image: Path, dataset: Path, settings: Settings, selection: Selection | None = None) -> Job:
    """Read a run's headers and find its anatomy, or say why it cannot be processed."""
    filter_file = selection.filter_file if selection else None
    run = read_joined(image, dataset, filter_file) if settings.join_delays else read_run(image, dataset)
    estimator = choose_estimator(settings.estimator, run.acquisition)
    constants = run.constants(settings.constants)
    if estimator.signal == FINGERPRINTS and settings.network and "slicetiming" not in settings.ignore:
        from ..formats.derivatives.network import read_networks_for

        read_networks_for(settings.network, run.acquisition, constants)
    found, anatomy = names.entities(image), None
    if "anat" not in settings.ignore:
        anatomy = find_anatomy(
            dataset,
            found["sub"],
            found.get("ses"),
            settings.derivatives,
            filter_file,
        )
    if settings.t1_by_tissue and anatomy is None and estimator.uses_tissue_t1(run.acquisition):
        raise InputError(
            "--t1-tissue gives grey and white matter their own T1, which needs anatomy. Add a T1w image or "
            "--derivatives and do not ignore anat, or give one number or a T1 map."
        )
    if settings.calibration == "csf":
        _require_csf_inputs(run, estimator, anatomy)
    notes = _unused_options(settings, estimator)
    if settings.asl_to_t1w and not (anatomy and transform_for(image, settings.asl_to_t1w)):
        why = "no file is named for this run, so it is registered as usual" if anatomy else "there is no T1w"
        notes.append(Message("option-unused", f"--asl-to-t1w has no effect: {why}."))
    run = replace(run, notes=(*run.notes, *notes))
    run, fieldmap = with_fieldmap(_with_remarks(run, anatomy, settings), settings)
    return Job(run, anatomy, fieldmap)


def _require_csf_inputs(run: Run, estimator: Estimator, anatomy: AnatomySource | None) -> None:
    if estimator.signal != DIFFERENCES or estimator.needs_series:
        lack = f"an estimator that takes M0 from calibration, which {estimator.name} does not"
    elif run.m0.kind in ("absent", "estimate"):
        lack = "an M0 image, and this run has none"
    elif anatomy is None:
        lack = "a T1w or --derivatives, to find the ventricles"
    else:
        return
    raise InputError(f"--calibration csf needs {lack}. Use --calibration voxelwise.")


def with_fieldmap(run: Run, settings: Settings) -> tuple[Run, FieldPlan]:
    """A run's field map, and the run with that map's files and messages among its own, each once."""
    plan = FieldPlan() if "fieldmaps" in settings.ignore else find_fieldmap(run)
    if plan.source:  # PlaceField gives this warning if it withholds the field.
        run = replace(run, warnings=tuple(w for w in run.warnings if w.code != "m0-direction-differs"))
    names = ("inputs", "warnings", "notes")
    joined: dict = {name: tuple(dict.fromkeys((*getattr(run, name), *getattr(plan, name)))) for name in names}
    return replace(run, **joined), plan


def _unused_options(settings: Settings, estimator: Estimator) -> list[Message]:
    files = {"network": estimator.signal == FINGERPRINTS, "att_map": "att_prior" in estimator.options}
    taken = (*estimator.options, *filter(files.get, files))
    return [
        Message("option-unused", f"{spec.flags[0]} has no effect on the {estimator.name} estimator.")
        for name in (*EstimatorOptions.specification(), *files)
        if name not in taken and getattr(settings, name) != (spec := settings.specification()[name]).default
    ]


def _with_remarks(run: Run, anatomy: AnatomySource | None, settings: Settings) -> Run:
    """Say when the anatomy is not what the user would take it to be."""
    found = names.entities(run.image)
    if anatomy is None and settings.derivatives and "anat" not in settings.ignore:
        warning = Message(
            "derivatives-missing",
            f"--derivatives has no sub-{found['sub']}/[ses-*/]anat/*_desc-preproc_T1w and the dataset has no "
            "T1w to use, so there are only native-space maps. Check the folder and the subject's label.",
        )
        return replace(run, warnings=(*run.warnings, warning))
    if anatomy and anatomy.name.partition("_ses-")[2] not in ("", found.get("ses")):
        return replace(
            run,
            notes=(
                *run.notes,
                Message("anatomy-other-session", f"The anatomy is another session's: {anatomy.t1w.name}."),
            ),
        )
    return run


def check_settings(settings: Settings) -> None:
    """Refuse options that no run could meet."""
    anatomy = (settings.derivatives, "anat" not in settings.ignore)
    check_spaces(settings.output_spaces, *anatomy)
    check_atlases(settings.atlas, *anatomy)
    for transform in settings.asl_to_t1w:
        try:
            read_rigid(transform)
        except InputError as error:
            raise UsageError(f"--asl-to-t1w: {error}") from error
    for option, path in (
        ("--mask", settings.mask),
        ("--t1-tissue", settings.t1_map),
        ("--att-map", settings.att_map),
    ):
        try:
            if path is not None and (volumes := read_header(path).n_volumes) > 1:
                raise InputError(f"{path} has {volumes} volumes; give a 3D image.")
        except InputError as error:
            raise UsageError(f"{option}: {error}") from error


def prepare_output(dataset: Path, settings: Settings) -> Path:
    """Check the options, and make the output folder."""
    if settings.output_dir is None:
        raise UsageError("Processing a dataset needs Settings.output_dir.")
    check_settings(settings)
    check_outside_dataset(settings.output_dir, dataset, "output folder")
    write_dataset_description(settings.output_dir, dataset, settings.derivatives)
    return settings.output_dir


def unfinished_subjects(
    bids_dir: str | Path, settings: Settings, selection: Selection | None = None
) -> list[str]:
    """The subjects that lack a report, or whole results for these inputs and options."""
    dataset, output_dir = dataset_folder(bids_dir), settings.output_dir

    def finished(image: Path, subject: str) -> bool:
        if output_dir is None or not (output_dir / f"sub-{subject}.html").is_file():
            return False
        try:
            job = plan_job(image, dataset, settings, selection)
            return is_current(output_dir, image, run_digest(job.run, settings, job.anatomy))
        except AslflowError:
            return False

    subjects = {image: names.entities(image)["sub"] for image in select_runs(dataset, settings, selection)}
    return sorted({subject for image, subject in subjects.items() if not finished(image, subject)})
