"""Whether a source's files are one person's, at one visit."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

from ...errors import InputError
from .headers import EXAMINATION, PERSON

_ANONYMOUS = re.compile(r"(anon\w*|unknown|none|patient|\W*|0+|x+)", re.IGNORECASE)
# dcm2niix leaves out the examination's ID, but keeps these.
_CONVERTED = ("ManufacturersModelName", "ProcedureStepDescription", "StudyDescription")


def require_one_person(identities: Sequence[Mapping[str, str]]) -> None:
    """Blanked tags prove nothing, and nor does a name: a whole study may have been given the same one."""
    named = any(not _ANONYMOUS.fullmatch(tags[key]) for tags in identities for key in PERSON[:2])
    for key in PERSON if named else (*PERSON, "StudyInstanceUID"):
        _require_alike(identities, key, "people")
    examinations = {tags["StudyInstanceUID"] for tags in identities}
    converted = examinations == {""}
    if converted or len(examinations) > 1:
        for key in EXAMINATION + _CONVERTED * converted:
            _require_alike(identities, key, "people or visits")


def _require_alike(identities: Sequence[Mapping[str, str]], key: str, what: str) -> None:
    owners: dict[str, set[str]] = defaultdict(set)
    for tags in identities:
        if value := re.sub(r"[\^\s]+", " ", tags.get(key, "")).strip().casefold():
            owners[value].add(tags["SeriesNumber"])
    if len(owners) > 1:
        lists = "; ".join(
            f"series {', '.join(sorted(own, key=lambda n: n.zfill(9)))}" for own in owners.values()
        )
        raise InputError(
            f"The source seems to hold {len(owners)} {what}: {key} differs ({lists}). Nothing was "
            "imported. Give each a folder of their own, or pick one's series with --series."
        )
