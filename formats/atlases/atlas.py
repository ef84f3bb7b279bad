"""Atlases: a label image, the table of names beside it, and the space that it is in."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError, UsageError
from ...models.anatomy.volume import Volume
from ..anatomy.spaces import ALWAYS, NATIVE, T1W, has_transform, space_name
from ..io.images import read_header
from ..io.text import read_json
from .catalogue import FSL_SPACE, catalogue_entry, credit_of
from .images import check_in_template, load_labels
from .names import fsl_images, is_plain_list, read_entries
from .names import read_names as read_names

_TABLE_TAILS = ("", "_labels", "_LUT", "_lut", ".nii")
_TABLE_TYPES = (".tsv", ".csv", ".xml", ".txt", ".ctbl", ".lut", ".label")


@dataclass(frozen=True)
class Atlas:
    """What a label image's name and neighbours say of it.

    Attributes
    ----------
    name
        Letters and digits, for output file names.
    space
        None if nothing states it.
    subject, session
        The only ones that it applies to, if its name has them.
    citation, licence
        Empty if they are not known.
    """

    image: Path
    name: str
    space: str | None
    subject: str | None
    session: str | None
    table: Path | None
    citation: str = ""
    licence: str = ""

    def applies_to(self, subject: str | None, session: str | None) -> bool:
        """None, on either side, stands for any."""
        pairs = ((self.subject, subject), (self.session, session))
        return all(None in pair or pair[0] == pair[1] for pair in pairs)


def describe_atlas(image: str | Path) -> Atlas:
    """Read the file's name, and look beside it for a ``.json`` and the regions' names.

    ``image`` may also be the XML file of an FSL atlas.
    """
    image = Path(image)
    entry, table = catalogue_entry(image), None
    base = re.sub(r"\.(nii(\.gz)?|xml)$", "", image.name, flags=re.IGNORECASE)
    if image.suffix.lower() == ".xml":
        table, image = image, _listed_image(image)
    keys = dict(re.findall(r"(?:^|_)([a-z]+)-([^_]+)", base))
    sidecar = image.with_name(f"{base}.json")
    stated = read_json(sidecar) if sidecar.is_file() else {}
    table = table or _find_table(image, base)
    in_fsl = table is not None and table.suffix == ".xml" and table.parts[-3:-1] == ("data", "atlases")
    space = keys.get("space") or keys.get("tpl") or stated.get("Space")
    space = space or (FSL_SPACE if entry or in_fsl else None)
    if space:
        space = "+".join([space_name(str(space).strip()), *([keys["cohort"]] if "cohort" in keys else [])])
    plain = re.sub(r"(^|_)(sub|ses|space|tpl|cohort|res)-[^_]+|_(dseg|probseg)$", "", base)
    name = keys["atlas"] + keys.get("seg", "") + keys.get("desc", "") if "atlas" in keys else plain
    name = entry.label if entry else re.sub(r"[^A-Za-z0-9]", "", name) or "custom"
    known = entry or credit_of(name)
    citation = str(stated.get("Citation") or (known.citation if known else ""))
    licence = str(stated.get("License") or (known.licence if known else ""))
    return Atlas(image, name, space or None, keys.get("sub"), keys.get("ses"), table, citation, licence)


def _listed_image(xml: Path) -> Path:
    for image in fsl_images(xml):
        if image.is_file():
            return image
    raise InputError(f"{xml}: none of the images that it lists is there. Give the atlas's image instead.")


def _find_table(image: Path, base: str) -> Path | None:
    # One table often serves an atlas in every space and resolution.
    general = re.sub(r"(^|_)(space|tpl|cohort|res)-[^_]+", "", base).lstrip("_")
    stems = [base, re.sub(r"_res-[^_]+", "", base), general, re.sub(r"_probseg$", "_dseg", general)]
    stems += [re.sub(r"(_FSLMNI152)?[_-]\dmm$", "", base), re.sub(r"^atlas_", "labels_", base)]
    stems += [re.sub(r"_res-[^_]+|_desc-th\d+", "", base)]
    names = [stem + tail + kind for tail in _TABLE_TAILS for stem in stems for kind in _TABLE_TYPES]
    if base.startswith("ArterialAtlas"):
        names.append("ArterialAtlasLables.txt")  # as its authors spell it
    if table := next(filter(Path.is_file, map(image.with_name, names)), None):
        return table
    # FSL keeps the names one folder up, in a file that lists one threshold of the image.
    for xml in sorted(image.parent.parent.glob("*.xml")):
        with suppress(InputError):
            if _family(image) in map(_family, fsl_images(xml)):
                return xml
    return None


def _family(image: Path) -> Path:
    return image.with_name(re.sub(r"(-(max)?prob)?(-thr\d+)?(-\dmm)?\.nii(\.gz)?$", "", image.name))


def load_atlas(atlas: Atlas) -> tuple[Volume, dict[int, str]]:
    """The labels, and the names of those that have one."""
    labels = load_labels(atlas.image)
    if atlas.space and is_adult_mni(atlas.space):
        check_in_template(atlas.image, labels)
    if atlas.table is None:
        return labels, {}
    names, volumes = read_entries(atlas.table, atlas.image.name), read_header(atlas.image).n_volumes
    present = set(np.unique(labels.data[labels.data > 0]).tolist())
    if volumes > 1 and sorted(names) != list(range(volumes + 1)):
        if len(names) != volumes:
            raise InputError(f"{atlas.table}: it has {len(names)} names for {volumes} probability maps.")
        names = {number: names[index] for number, index in enumerate(sorted(names), 1)}
    elif is_plain_list(atlas.table) and max(names) != max(present):
        raise InputError(
            f"{atlas.table}: it lists {max(names)} names without numbers, for labels up to {max(present)}. "
            "Put each label before its name."
        )
    # A colour table may serve many atlases; a table of this atlas's own keeps its empty regions.
    own = atlas.table.suffix.lower() in (".tsv", ".csv", ".xml")
    return labels, {label: name for label, name in names.items() if label and (own or label in present)}


def check_atlases(
    images: Sequence[Path], derivatives: Sequence[Path] = (), anatomy: bool = True, *, any_space: bool = False
) -> None:
    """Refuse, before any work, an atlas that cannot be read or, unless ``any_space``, placed."""
    seen: list[Atlas] = []
    for image in dict.fromkeys(images):
        try:
            atlas = describe_atlas(image)
            load_atlas(atlas)
        except InputError as error:
            raise UsageError(f"--atlas {error}") from error
        for other in seen:
            if other.name == atlas.name and other.applies_to(atlas.subject, atlas.session):
                raise UsageError(
                    f"--atlas {other.image} and {image} are both named {atlas.name}; rename one."
                )
        seen.append(atlas)
        if any_space or atlas.space in (None, NATIVE):
            continue
        if not anatomy:
            raise UsageError(f"--atlas {image} is in {atlas.space} space; leave out it or --ignore anat.")
        if not (atlas.space == T1W or is_adult_mni(atlas.space) or has_transform(atlas.space, derivatives)):
            raise UsageError(
                f"--atlas {image} is in {atlas.space} space, which needs --derivatives with a "
                f"from-T1w_to-{atlas.space} transform. Always available: {ALWAYS}."
            )


def is_adult_mni(space: str) -> bool:
    """Whether a space is within a few millimetres of the template."""
    return space == "MNI" or space.startswith(("MNI152", "MNIColin27"))
