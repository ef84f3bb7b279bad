"""Planning each run of a dataset, and checking the options, without reading any voxels."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path

from ..errors import AslflowError, InputError, UsageError
from ..formats.anatomy.discovery import UNBIASED, AnatomySource, find_anatomy
from ..formats.anatomy.inventory import structural_images, unused_image_messages, used_images
from ..formats.anatomy.spaces import (
    NATIVE,
    T1W,
    TEMPLATE,
    always_available,
    check_spaces,
    parse_meshes,
    parse_spaces,
    template_name,
)
from ..formats.anatomy.user_transform import read_rigid, transform_for
from ..formats.atlases.atlas import check_atlases, describe_atlas
from ..formats.atlases.selection import atlases_of_run
from ..formats.bids import layout as names
from ..formats.bids.events import event_timing_warnings
from ..formats.bids.fieldmaps import FieldPlan, find_fieldmap
from ..formats.bids.joining import first_parts, read_joined
from ..formats.bids.layout import Selection, dataset_folder, find_runs
from ..formats.bids.reader import read_run
from ..formats.bids.run import Run
from ..formats.derivatives.folder import check_outside_dataset, is_current, write_dataset_description
from ..formats.derivatives.records import read_record
from ..formats.dicom.sources import looks_importable
from ..formats.dicom.unfinished import require_finished
from ..formats.io.images import read_header
from ..formats.io.orientation import form_messages
from ..messages import Message
from ..models.estimators.catalogue import DIFFERENCES, FINGERPRINTS, Estimator, choose_estimator
from ..models.estimators.options import EstimatorOptions
from .analyses import analyses_are_current
from .population import adult_template_warning, is_too_young_for_template, with_population
from .provenance import run_digest
from .settings import Settings


@dataclass(frozen=True)
class Job:
    """A run that can be processed, with its anatomy and its field map."""

    run: Run
    anatomy: AnatomySource | None
    fieldmap: FieldPlan = field(default_factory=FieldPlan)

    @property
    def name(self) -> str:
        """The name of its workflow, and so of its work folder."""
        return workflow_name(names.stem(self.run.image), "asl")

    def without_anatomy(self, reason: str) -> Job:
        """Return this job with no anatomy, and a warning that gives the ``reason`` why it failed."""
        warning = Message(
            "anatomy-failed",
            f"The anatomy could not be processed, so the run was treated as if it had none. {reason}",
        )
        return replace(self, run=replace(self.run, warnings=(*self.run.warnings, warning)), anatomy=None)


def workflow_name(entities: str, kind: str) -> str:
    """Turn BIDS entities into a unique workflow name. Characters that Nipype refuses become hex codes."""
    return re.sub(r"[^\w-]", lambda match: f"-{ord(match[0]):x}-", entities) + f"_{kind}_wf"


def plan_job(image: Path, dataset: Path, settings: Settings, selection: Selection | None = None) -> Job:
    """Read a run's headers, find its anatomy and field map, and check that the options suit it.

    Parameters
    ----------
    image
        The run's ASL image.
    dataset
        The top folder of its BIDS dataset.
    settings
        What to compute.
    selection
        Its BIDS filter file, if any, also selects the T1w image and the runs to join.

    Returns
    -------
    Job
        Its ``run`` also holds the warnings and notes from planning.

    Raises
    ------
    InputError
        If the run cannot be read, or lacks something that an option needs.
    """
    require_finished(image, dataset)
    filter_file = selection.filter_file if selection else None
    run = read_joined(image, dataset, filter_file) if settings.join_delays else read_run(image, dataset)
    run = with_population(run, settings)
    estimator = choose_estimator(settings.estimator, run.acquisition)
    constants = run.constants(settings.constants)  # raises now if a constant is missing or out of range
    if estimator.signal == FINGERPRINTS and settings.network and "slicetiming" not in settings.ignore:
        from ..formats.derivatives.network import read_networks_for

        read_networks_for(settings.network, run.acquisition, constants)  # raises if they do not suit the run
    anatomy = None
    if "anat" not in settings.ignore:
        labels = names.entities(image)
        anatomy = find_anatomy(
            dataset,
            labels["sub"],
            labels.get("ses"),
            settings.derivatives,
            filter_file,
            settings.anatomical_contrast,
            settings.subject_anatomical_reference,
        )
    is_set_aside = bool(anatomy and anatomy.mask is None and is_too_young_for_template(run, settings))
    if is_set_aside:
        lost = "The anatomical image was therefore not used, and maps are only in the ASL image's own space."
        anatomy, run = None, _with_messages(run, [adult_template_warning(lost)], [])
    if anatomy and settings.asl_to_t1w:
        anatomy = replace(anatomy, alternatives=())  # the user's transform leads to this T1w alone
    t1s_differ = len(set(settings.t1_by_tissue or ())) > 1
    if t1s_differ and anatomy is None and estimator.uses_tissue_t1(run.acquisition):
        raise InputError(
            "--t1-tissue gives separate values for grey and white matter, which needs anatomy, but this run "
            "has none. Add a T1w image or --derivatives, and do not pass --ignore anat. Or give --t1-tissue "
            "one number or a T1 map."
        )
    if settings.calibration == "csf":
        _require_csf_inputs(run, estimator, anatomy)
    notes = _unused_options(settings, estimator) + _unused_transforms(image, anatomy, settings.asl_to_t1w)
    missing = atlases_of_run(settings.atlas, image, anatomy, settings.derivatives)[1]
    run = _with_messages(
        run, [*event_timing_warnings(run), *missing], notes + _absent_atlases(image, settings)
    )
    if "anat" not in settings.ignore and not is_set_aside:
        run = _with_anatomy_messages(run, anatomy, bool(settings.derivatives))
        images = structural_images(dataset, labels["sub"], labels.get("ses"))
        run = _with_messages(
            run, *unused_image_messages(images, anatomy, filter_file, settings.anatomical_contrast)
        )
    run, fieldmap = with_fieldmap(run, "fieldmaps" not in settings.ignore)
    others = [settings.mask, settings.t1_map, settings.att_map]
    others += used_images(anatomy)
    others += fieldmap.source.files if fieldmap.source else ()
    return Job(_with_messages(run, *form_messages(filter(None, others))), anatomy, fieldmap)


def _with_messages(run: Run, warnings: Iterable[Message], notes: Iterable[Message]) -> Run:
    """Return a run with further warnings and notes, leaving out those that it has already."""
    return replace(
        run,
        warnings=tuple(dict.fromkeys((*run.warnings, *warnings))),
        notes=tuple(dict.fromkeys((*run.notes, *notes))),
    )


def _absent_atlases(image: Path, settings: Settings) -> list[Message]:
    """Return a note for each atlas that was given for other subjects or sessions, and not for this run."""
    labels, atlases = names.entities(image), [describe_atlas(path) for path in settings.atlas]
    applied = {atlas.name for atlas in atlases if atlas.applies_to(labels["sub"], labels.get("ses"))}
    return [
        Message(
            "atlas-of-others",
            f"This run gets no regional table for the atlas {name}, because its files are named for other "
            "subjects or sessions.",
        )
        for name in sorted({atlas.name for atlas in atlases} - applied)
    ]


def wants_direct_registration(run: Run, settings: Settings) -> bool:
    """Decide whether any requested output needs the template, for a run that has no anatomy."""
    if "anat" in settings.ignore:
        return False
    spaces = [space.name for space in parse_spaces(settings.output_spaces or [TEMPLATE])]
    spaces += parse_meshes(settings.output_spaces, settings.cifti_output)
    for atlas in atlases_of_run(settings.atlas, run.image, None, settings.derivatives)[0]:
        # An atlas that states no space is taken to be in a template's, unless it is on the run's grid.
        spaces += [
            atlas.space or (NATIVE if read_header(atlas.image).shape[:3] == run.shape[:3] else TEMPLATE)
        ]
    return bool(set(spaces) - {NATIVE, T1W})


def _require_csf_inputs(run: Run, estimator: Estimator, anatomy: AnatomySource | None) -> None:
    """Raise an ``InputError`` if ``--calibration csf`` cannot be applied to this run."""
    if estimator.signal != DIFFERENCES or estimator.needs_series:
        missing = f"an estimator that takes M0 from calibration, but {estimator.name} does not"
    elif run.m0.kind in ("absent", "estimate"):
        missing = "an M0 image, but this run has none"
    elif anatomy is None:
        missing = "a T1w image or --derivatives in order to find the ventricles, but this run has no anatomy"
    else:
        return
    raise InputError(f"--calibration csf needs {missing}. Use --calibration voxelwise instead.")


def with_fieldmap(run: Run, enabled: bool) -> tuple[Run, FieldPlan]:
    """Find a run's field map, if ``enabled``, and add its files and messages to the run's own.

    Returns the extended run and the field map. A second call on that run adds nothing.
    """
    plan = find_fieldmap(run) if enabled else FieldPlan()
    if plan.source:
        # The correction undoes a different distortion of M0. If it is not applied, PlaceField warns again.
        run = replace(run, warnings=tuple(w for w in run.warnings if w.code != "m0-direction-differs"))
    run = replace(run, inputs=tuple(dict.fromkeys((*run.inputs, *plan.inputs))))
    return _with_messages(run, plan.warnings, plan.notes), plan


def _unused_options(settings: Settings, estimator: Estimator) -> list[Message]:
    """Return a note for each estimator option that was changed from its default, but does not apply."""
    applies = {name: name in estimator.options for name in EstimatorOptions.specification()}
    applies |= {"network": estimator.signal == FINGERPRINTS, "att_map": "att_prior" in estimator.options}
    options = settings.specification()
    return [
        Message("option-unused", f"{options[name].flags[0]} has no effect on the {estimator.name} estimator.")
        for name, is_used in applies.items()
        if not is_used and getattr(settings, name) != options[name].default
    ]


def _unused_transforms(image: Path, anatomy: AnatomySource | None, given: tuple[Path, ...]) -> list[Message]:
    """Return a note if ``--asl-to-t1w`` was given, but cannot be applied to this ASL image."""
    if not given or (anatomy and transform_for(image, given)):
        return []
    reason = "the run has no T1w image"
    if anatomy:
        reason = "none of its file names matches this run, so aslflow's own registration is used"
    return [Message("option-unused", f"--asl-to-t1w has no effect, because {reason}.")]


def _with_anatomy_messages(run: Run, anatomy: AnatomySource | None, has_derivatives: bool) -> Run:
    """Add a message to the run if ``--derivatives`` lacks its anatomy, or that is from another session."""
    labels = names.entities(run.image)
    if anatomy is None and has_derivatives:
        warning = Message(
            "derivatives-missing",
            f"--derivatives has no sub-{labels['sub']}/[ses-*/]anat/*_desc-preproc_T1w, and the dataset has "
            "no usable T1w image, so the run has no anatomy of its own. Check the folder and the subject's "
            "label.",
        )
        return replace(run, warnings=(*run.warnings, warning))
    if anatomy and anatomy.name.partition("_ses-")[2] not in ("", labels.get("ses")):
        note = Message(
            "anatomy-other-session",
            f"The anatomical image is from another session: {anatomy.t1w.name}. If the anatomy changed "
            "between the sessions, the tissue maps and regional values may be wrong. Check the registration "
            "in the report.",
        )
        return replace(run, notes=(*run.notes, note))
    return run


def check_settings(settings: Settings) -> None:
    """Raise a ``UsageError`` for spaces, atlases, transforms or images that no run could use."""
    anatomy = (settings.derivatives, "anat" not in settings.ignore)
    template = template_name(settings.own_template)
    _check_template(settings)
    if settings.csf_mask and settings.calibration != "csf":
        raise UsageError("--csf-mask has no effect without --calibration csf. Add that, or remove the mask.")
    check_spaces(settings.output_spaces, *anatomy, template)
    if "anat" in settings.ignore and parse_meshes(settings.output_spaces, settings.cifti_output):
        raise UsageError(
            "Maps on the cortical surface need the anatomy, which --ignore anat leaves out. Remove that "
            "option, or --cifti-output and any fsaverage space in --output-spaces."
        )
    check_atlases(settings.atlas, *anatomy, template=template)
    if settings.asl_to_t1w and settings.subject_anatomical_reference == UNBIASED:
        raise UsageError(
            "--asl-to-t1w leads to one session's T1w, but --subject-anatomical-reference unbiased puts the "
            "anatomy between the sessions. Remove one of the two options."
        )
    for transform in settings.asl_to_t1w:
        try:
            read_rigid(transform)
        except InputError as error:
            raise UsageError(f"--asl-to-t1w: {error}") from error
    for option, path in (
        ("--mask", settings.mask),
        ("--t1-tissue", settings.t1_map),
        ("--att-map", settings.att_map),
        ("--csf-mask", settings.csf_mask),
    ):
        try:
            if path is not None and (volumes := read_header(path).n_volumes) > 1:
                raise InputError(f"{path} has {volumes} volumes, but it must be a 3D image.")
        except InputError as error:
            raise UsageError(f"{option}: {error}") from error


def _check_template(settings: Settings) -> None:
    """Raise a ``UsageError`` if ``--template`` is unusable, or another option needs the adult template."""
    if (own := settings.own_template) is None:
        return
    from ..formats.anatomy.template import load_template

    if own.name in always_available(TEMPLATE):
        raise UsageError(f"--template is {own.name}, which aslflow has itself. Use --output-spaces instead.")
    on_surface = bool(parse_meshes(settings.output_spaces, settings.cifti_output))
    for conflict, is_present in {
        "--ignore anat, which turns registration off": "anat" in settings.ignore,
        "--calibration csf, which finds the ventricles in the adult template": settings.calibration == "csf",
        "maps on the adult template's cortical surface": on_surface and not settings.derivatives,
    }.items():
        if is_present:
            raise UsageError(f"--template cannot be combined with {conflict}. Remove one of the two.")
    try:
        load_template(own)
    except InputError as error:
        raise UsageError(f"--template {error}") from error


def prepare_output(dataset: Path, settings: Settings) -> Path:
    """Check the options, create the output folder with its dataset description, and return its path."""
    if settings.output_dir is None:
        raise UsageError("Settings.output_dir is not set. Give it the folder to write the results to.")
    check_settings(settings)
    check_outside_dataset(settings.output_dir, dataset, "output folder")
    write_dataset_description(settings.output_dir, dataset, settings.derivatives)
    return settings.output_dir


def unfinished_subjects(
    bids_dir: str | Path, settings: Settings, selection: Selection | None = None
) -> list[str]:
    """Return the subjects that lack a report, or current results or analyses for any selected run."""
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
    unfinished = {subject for image, subject in subjects.items() if not finished(image, subject)}
    for subject, images in groupby(subjects, subjects.__getitem__):
        if subject not in unfinished and output_dir is not None:
            records = filter(None, (read_record(output_dir, image) for image in images))
            unfinished |= set() if analyses_are_current(settings, records) else {subject}
    return sorted(unfinished)


def select_runs(dataset: Path, settings: Settings, selection: Selection | None = None) -> list[Path]:
    """Return the ASL file of each selected run.

    With ``--join-delays``, several files are fitted as one run, and only the first of them is returned.
    """
    try:
        images = find_runs(dataset, selection)
    except UsageError as error:
        if not looks_importable(dataset):
            raise
        raise UsageError(
            f"{dataset} contains files from a scanner, but is not a BIDS dataset. Convert them first:\n"
            f"  aslflow import {shlex.quote(str(dataset))} BIDS_DIR --participant-label 01"
        ) from error
    if not settings.join_delays:
        return images
    return first_parts(images, dataset, selection.filter_file if selection else None)
