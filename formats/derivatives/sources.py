"""Which files each of a run's derivatives was made from, as BIDS URIs."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count
from pathlib import Path
from typing import Any

from ..anatomy.discovery import AnatomySource
from ..anatomy.spaces import BRIDGED, T1W, TEMPLATE
from ..bids.inheritance import dataset_of
from ..bids.names import entities
from ..io.text import read_json
from .records import RunRecord

TO_ASL = "from-aslref_to-T1w_mode-image_xfm.txt"  # brings images to the T1w, and so its points to the ASL
TO_TEMPLATE = f"from-T1w_to-{TEMPLATE}_mode-image_xfm.h5"


def link_name(root: Path, links: Mapping[str, str]) -> str:
    """What ``DatasetLinks`` calls a folder of reused derivatives; folders of one name are numbered."""
    plain = "derivatives-" + re.sub(r"[^A-Za-z0-9]", "", root.name)
    names = chain([plain], (f"{plain}-{n}" for n in count(2)))
    return next(name for name in names if links.get(name, root.as_uri()) == root.as_uri())


@dataclass(frozen=True)
class Sources:
    """Of one run, whose record lists its files."""

    output_dir: Path
    record: RunRecord
    anatomy: AnatomySource | None

    def of(self, name: str) -> dict[str, Any]:
        """The entries that anatomy adds to the sidecar of this name."""
        if (anatomy := self.anatomy) is None:
            return {}
        t1w, found = self._uri(anatomy.t1w), entities(name)
        space = "+".join(found[key] for key in ("space", "cohort") if key in found)
        sources = [*self.record.facts.get("Sources", ()), t1w]
        sources += [f"bids::{file}" for file in self.record.files if file.endswith(TO_ASL)]
        given = {each.name: each.transform for each in anatomy.spaces}
        if space in given or (space in BRIDGED and TEMPLATE in given):
            sources.append(self._uri(given.get(space) or given[TEMPLATE]))
        elif space in (TEMPLATE, *BRIDGED):
            sources.append(f"bids::{anatomy.name.replace('_', '/')}/anat/{anatomy.name}_{TO_TEMPLATE}")
        # BIDS asks for an image that defines any space outside its list of templates.
        reference = {T1W: t1w}.get(space) or (sources[-1] if space in given and "MNI" not in space else None)
        return {"Sources": sources} | ({"SpatialReference": reference} if reference else {})

    @cached_property
    def _links(self) -> dict[str, str]:
        path = self.output_dir / "dataset_description.json"
        return read_json(path).get("DatasetLinks", {}) if path.is_file() else {}

    def _uri(self, path: Path) -> str:
        root = dataset_of(path)
        reused = self.anatomy and entities(self.anatomy.t1w).get("desc") == "preproc"
        link = link_name(root, self._links) if reused else "raw"
        return f"bids:{link}:{path.relative_to(root).as_posix()}"
