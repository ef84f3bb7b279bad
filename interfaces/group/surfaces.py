"""Mean maps of a study on the cortical surface."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from ...formats.anatomy.surfaces import load_map, on_fsaverage5, on_mesh, write_map
from ...formats.io.atomic import write_json
from ...formats.io.staging import Stage
from ...formats.io.text import read_json
from ...messages import Message, counted, list_briefly
from ...models.group.descriptive import RunningMoments, SparseMap, average_maps
from ...reports.figures import RunFigure
from ...reports.surfaces import NO_VALUE_CAPTION, CortexMap, cortex_svg
from .runs import GroupRun, MapKind
from .stored import Provenance

_RUN_FILE = re.compile(
    r"(?:hemi-L_)?space-(fsaverage\d?|fsLR)(?:_den-91k)?_(?:desc-(relative)?(?:pvc(GM))?_)?(cbf|att)"
    r"\.(?:func\.gii|dscalar\.nii)"
)
_GROUP_FILE = re.compile(
    r"(hemi-[LR]_)?space-fs\w+(-91k)?_desc-(relative)?(pvcGM)?(mean|sd|count)_(cbf|att)\..+", re.IGNORECASE
)
_MIN_SUBJECT_FRACTION = 0.5  # the figure shows only the vertices that this fraction of the subjects covers


class SurfaceMeans:
    """The mean, SD and count of each kind of surface map that the included ``runs`` of a study have."""

    def __init__(self, runs: Sequence[GroupRun]) -> None:
        # For each kind, its runs and their CIFTI file or left GIFTI file.
        self.files: dict[MapKind, dict[GroupRun, Path]] = defaultdict(dict)
        for run in runs:
            for match in filter(None, map(_RUN_FILE.fullmatch, run.files)):
                kind = MapKind(match[1], bool(match[2]), match[4], match[3] or "")
                self.files[kind][run] = run.output_dir / run.files[match[0]]

    def write(self, stage: Stage, origin: Provenance) -> list[RunFigure]:
        """Write the maps in place of those of an earlier call, and return their figure if there are any."""
        for path in stage.target.glob("group/*space-fs*"):
            if _GROUP_FILE.fullmatch(path.name):
                stage.remove(path)
        rows = []
        kinds = sorted(self.files, key=lambda kind: (kind.suffix != "cbf", kind))
        drawn = max(kinds, key=lambda kind: len(self.files[kind]), default=None)
        for kind in kinds:
            runs, moments = list(self.files[kind]), self._moments(kind)
            subjects = list(dict.fromkeys(run.record.subject for run in runs))
            sidecar = {"Subjects": subjects, "Runs": [run.record.stem for run in runs], **origin.of(runs, [])}
            for statistic, least in (("mean", 1), ("sd", 2), ("count", 0)):
                values = np.where(moments.count >= least, getattr(moments, statistic), np.nan)
                units = "subjects" if statistic == "count" else kind.units
                label = {"Name": f"{_title(kind)}: {statistic}", "Units": units}
                for path in write_map(
                    stage.new / "group", _ending(kind, statistic), kind.space, values, label
                ):
                    write_json(_sidecar(path), {"Units": units, **sidecar})
            if drawn and kind.space == drawn.space:
                mean = np.where(moments.count >= _MIN_SUBJECT_FRACTION * len(subjects), moments.mean, np.nan)
                title = f"{_title(kind)}, {counted(len(subjects), 'subject')}"
                values = on_fsaverage5(on_mesh(mean, kind.space), kind.space)
                rows.append(CortexMap(title, kind.suffix, kind.units, values))
        caption = (
            "Each subject is counted once. A vertex is shown if at least half of the subjects cover it. "
            + NO_VALUE_CAPTION
        )
        return (
            [RunFigure("desc-cortex_cbf", "Means on the cortex", caption, cortex_svg(rows))] if rows else []
        )

    def warnings(self) -> list[Message]:
        """Return a warning if some runs were sampled on their own surfaces, and others on the template's."""
        routes: dict[str, list[str]] = defaultdict(list)
        for run, path in {run: path for own in self.files.values() for run, path in own.items()}.items():
            routes[read_json(_sidecar(path)).get("Surfaces", "")].append(run.record.stem)
        if len(routes) < 2:
            return []
        text = (
            f"The surface maps of {list_briefly(routes['template'])} were sampled on the template's cortex, "
            "and the others on the subjects' own. This can be mistaken for a difference between subjects. "
            "Give FreeSurfer's output for every subject, or for none."
        )
        return [Message("group-mixed-surfaces", text)]

    def _moments(self, kind: MapKind) -> RunningMoments:
        """Accumulate one kind of map. A subject's runs are averaged first, so that it counts only once."""
        moments = None
        for _, files in groupby(self.files[kind].items(), lambda item: item[0].record.subject):
            maps = []
            for run, path in files:
                values = load_map(path, kind.space)
                known = np.flatnonzero(np.isfinite(values))
                # Relative CBF has an arbitrary scale in each run.
                scale = abs(values[known].mean()) if kind.relative else 1 / run.scale_of(kind.suffix)
                maps.append(SparseMap(known, values[known] / (scale or 1)))
            moments = moments or RunningMoments(len(values))
            moments.add(average_maps(maps, len(values)))
        assert moments is not None
        return moments


def _sidecar(path: Path) -> Path:
    return path.with_name(path.name.partition(".")[0] + ".json")


def _ending(kind: MapKind, statistic: str) -> str:
    """Return the end of a group map's name, such as ``desc-pvcGMMean_cbf``."""
    prefix = ("relative" if kind.relative else "") + (kind.tissue and f"pvc{kind.tissue}")
    return f"desc-{prefix}{statistic.capitalize() if prefix else statistic}_{kind.suffix}"


def _title(kind: MapKind) -> str:
    return f"{'Relative ' * kind.relative}{kind.suffix.upper()}{' of pure grey matter' * bool(kind.tissue)}"
