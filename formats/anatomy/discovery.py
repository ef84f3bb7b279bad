"""Finding a subject's anatomy: sMRIPrep's or fMRIPrep's derivatives if there are any, else a raw T1w."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...messages import Message
from ..bids.layout import dataset_folder, entities, images_in, read_filter, stem

TISSUES = ("GM", "WM", "CSF")
_IMAGES = (".nii.gz", ".nii")
_TRANSFORMS = (".h5", ".txt", ".mat")
# Before version 21, fMRIPrep put its derivatives one folder down.
_PIPELINE_FOLDERS = ("", "fmriprep", "smriprep")


@dataclass(frozen=True)
class Space:
    """A template that the T1w is registered to.

    Attributes
    ----------
    name
        As in the transform's file name, where a cohort follows a plus sign.
    transform
        An ITK file that maps the template's points to the T1w's.
    grids
        Images in this space, by their ``res`` label, which may be empty.
    """

    name: str
    transform: Path
    grids: tuple[tuple[str, Path], ...] = ()


@dataclass(frozen=True)
class AnatomySource:
    """A raw T1w, or a preprocessed one with what was derived from it; equal for all runs that share it.

    Attributes
    ----------
    name
        ``sub-01``, or ``sub-01_ses-a`` when the T1w belongs to a session.
    mask
        The brain mask; None for a raw T1w.
    tissues
        Grey matter, white matter and CSF maps, or one image with these as labels 1, 2 and 3.
    lesion
        A mask of what is not healthy tissue, beside a raw T1w.
    """

    name: str
    t1w: Path
    mask: Path | None = None
    tissues: tuple[Path, ...] = ()
    spaces: tuple[Space, ...] = ()
    warnings: tuple[Message, ...] = ()
    notes: tuple[Message, ...] = ()
    lesion: Path | None = None

    @property
    def files(self) -> tuple[Path, ...]:
        """Every input file of this anatomy."""
        in_spaces = [path for space in self.spaces for path in (space.transform, *dict(space.grids).values())]
        return (self.t1w, *filter(None, [self.mask, self.lesion]), *self.tissues, *in_spaces)


def find_anatomy(
    dataset: str | Path,
    subject: str,
    session: str | None = None,
    derivatives: Sequence[str | Path] = (),
    filter_file: Path | None = None,
) -> AnatomySource | None:
    """Find the best anatomy for a run: from its session, else from the subject's level, else another session.

    Parameters
    ----------
    dataset
        The top folder of a BIDS dataset.
    subject, session
        Labels, with or without ``sub-`` and ``ses-``.
    derivatives
        sMRIPrep or fMRIPrep outputs. Complete ones win over a raw T1w.
    filter_file
        Its ``t1w`` entry chooses among raw images.

    Returns
    -------
    AnatomySource or None
        For ``init_anatomy_wf``; None if the subject has no T1w.
    """
    subject = "sub-" + subject.removeprefix("sub-")
    session = session and "ses-" + session.removeprefix("ses-")
    preprocessed = [
        path
        for root in derivative_roots(derivatives)
        for folder in _anat_folders(root / subject, session)
        for path in _listing(folder, "T1w", _IMAGES)
        if entities(path).get("desc") == "preproc" and "space" not in entities(path)
    ]
    for t1w in preprocessed:
        if source := _derived_from(t1w):
            return source
    incomplete = Message(
        "derivatives-incomplete",
        f"--derivatives has no preprocessed T1w with a brain mask and tissue maps for {subject}, so aslflow "
        "processed the T1w itself. Check that the folder holds this subject's complete sMRIPrep or "
        "fMRIPrep output.",
    )
    warnings = (incomplete,) if derivatives else ()
    wanted = read_filter(filter_file, "t1w")
    for folder in _anat_folders(dataset_folder(dataset) / subject, session):
        magnitudes = (path for path in images_in(folder, "T1w") if entities(path).get("part", "mag") == "mag")
        # Contrast agent dims the difference between grey and white matter.
        if raw := sorted(filter(wanted.matches, magnitudes), key=lambda path: "ce" in entities(path)):
            chosen = Message(
                "t1w-chosen",
                f"There are {len(raw)} T1w images, and the first was used: {raw[0].name}. To choose "
                "another, use --bids-filter-file.",
            )
            notes = (chosen,) if raw[1:] else ()
            return AnatomySource(
                _subject_and_session(raw[0]),
                raw[0],
                warnings=warnings,
                notes=notes,
                lesion=_find_lesion_mask(raw[0]),
            )
    if preprocessed:
        return AnatomySource(_subject_and_session(preprocessed[0]), preprocessed[0], warnings=warnings)
    return None


def derivative_roots(derivatives: Sequence[str | Path]) -> list[Path]:
    """Return the folders, at or just below each of ``derivatives``, that may hold subjects."""
    return [Path(folder).absolute() / inner for folder in derivatives for inner in _PIPELINE_FOLDERS]


def _find_lesion_mask(t1w: Path) -> Path | None:
    """Return the lesion mask in a T1w's folder that shares the most entities with the T1w, or None."""
    masks = [
        path
        for suffix in ("roi", "mask")
        for path in images_in(t1w.parent, suffix)
        if "lesion" in (entities(path).get(key, "").lower() for key in ("label", "desc"))
        and entities(path).get("space", "orig") in ("orig", "T1w")
    ]
    own = entities(t1w).items()
    return max(masks, key=lambda path: len(entities(path).items() & own), default=None)


def _anat_folders(subject: Path, session: str | None) -> list[Path]:
    """List a subject's ``anat`` folders in order of preference: this session's, the subject's, the others."""
    own = [subject / session / "anat"] if session else []
    return list(dict.fromkeys([*own, subject / "anat", *sorted(subject.glob("ses-*/anat"))]))


def _listing(folder: Path, suffix: str, extensions: Sequence[str]) -> list[Path]:
    return [path for extension in extensions for path in sorted(folder.glob(f"sub-*_{suffix}{extension}"))]


def _subject_and_session(t1w: Path) -> str:
    parent = t1w.parent.parent
    return f"{parent.parent.name}_{parent.name}" if parent.name.startswith("ses-") else parent.name


def _derived_from(t1w: Path) -> AnatomySource | None:
    """Collect the derivatives of a preprocessed T1w. Return None if it lacks a brain mask or tissue maps."""
    prefix = stem(t1w).removesuffix("_desc-preproc")

    def image(ending: str) -> list[Path]:
        paths = (t1w.with_name(f"{prefix}_{ending}{extension}") for extension in _IMAGES)
        # A link with no content is kept, so that reading it names the cause.
        return [path for path in paths if path.is_symlink() or path.exists()][:1]

    mask = image("desc-brain_mask")
    fractions = [path for tissue in TISSUES for path in image(f"label-{tissue}_probseg")]
    tissues = fractions if len(fractions) == len(TISSUES) else image("dseg")
    if not (mask and tissues):
        return None
    source = AnatomySource(_subject_and_session(t1w), t1w, mask[0], tuple(tissues))
    return replace(source, spaces=_registered_spaces(t1w.parent, prefix))


def _registered_spaces(folder: Path, prefix: str) -> tuple[Space, ...]:
    """Return each template that has a transform from the T1w in this folder, with its images by ``res``."""
    grids: dict[str, dict[str, Path]] = {}
    for suffix in ("T1w", "mask", "dseg", "probseg"):
        for path in _listing(folder, suffix, _IMAGES):
            keys = entities(path)
            name = "+".join(keys[key] for key in ("space", "cohort") if key in keys)
            grids.setdefault(name, {}).setdefault(keys.get("res", ""), path)
    spaces: dict[str, Space] = {}
    for path in _listing(folder, "xfm", _TRANSFORMS):
        name = entities(path).get("to", "")
        if path.name.startswith(f"{prefix}_from-T1w_to-") and name not in ("fsnative", "orig", "T2w"):
            spaces.setdefault(name, Space(name, path, tuple(sorted(grids.get(name, {}).items()))))
    return tuple(spaces.values())
