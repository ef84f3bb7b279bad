"""Mean and SD maps across subjects, in each template space."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..formats.atomic import write_json
from ..formats.images import Image, load_image, save_image
from ..formats.records import RunRecord
from ..models.numerics.resampling import resample
from ..models.parameters import PARAMETERS
from ..models.quality.group_statistics import RunningMoments
from ..reports.colours import map_scale
from ..reports.figures import RunFigure
from ..reports.mosaic import mosaic
from ..reports.verdict import IMPLAUSIBLE, verdict

_STATISTICS = ("mean", "sd", "count")
_TEMPLATE_MAP = re.compile(
    r"space-(?!T1w_|asl_)([^_]+(?:_(?:cohort|res)-[^_]+)*)_(desc-relative_)?(cbf|att)\.nii\.gz"
)
_OWN_FILE = re.compile(r"space-.+_desc-(relative)?(mean|sd|count)_(cbf|att)\.(nii\.gz|json)", re.IGNORECASE)


@dataclass(frozen=True, order=True)
class _Kind:
    """Maps that may be averaged together."""

    space: str
    relative: bool
    suffix: str

    def ending(self, statistic: str) -> str:
        label = f"relative{statistic.capitalize()}" if self.relative else statistic
        return f"space-{self.space}_desc-{label}_{self.suffix}"

    def units(self, statistic: str) -> str:
        if statistic == "count":
            return "subjects"
        return "arbitrary" if self.relative else PARAMETERS[self.suffix].units


@dataclass(frozen=True)
class _Member:
    image: Path
    mask: Path
    estimator: str


def write_group_maps(output_dir: Path, records: Sequence[RunRecord]) -> list[RunFigure]:
    """Write ``group/`` from the plausible runs, and return its figures. One map is in memory at a time."""
    folder, figures, members = output_dir / "group", [], _members(output_dir, records)
    for kind in sorted(members, key=lambda kind: (kind.suffix != "cbf", kind)):
        subjects = members[kind]
        grid = load_image(next(iter(subjects.values()))[0].image, 3)
        moments = _moments(subjects.values(), grid, kind.relative)
        estimators = sorted({member.estimator for runs in subjects.values() for member in runs})
        facts = {"Estimators": estimators, "Subjects": list(subjects)}
        for statistic in _STATISTICS:
            name = kind.ending(statistic)
            save_image(folder / f"{name}.nii.gz", getattr(moments, statistic), grid.affine)
            write_json(folder / f"{name}.json", {"Units": kind.units(statistic), **facts})
        figures += _figures(kind, moments, grid.affine, len(subjects), estimators)
    written = {kind.ending(statistic) for kind in members for statistic in _STATISTICS}
    for path in folder.glob("space-*"):
        if _OWN_FILE.fullmatch(path.name) and path.name.partition(".")[0] not in written:
            path.unlink(missing_ok=True)
    return figures


def _moments(subjects: Iterable[list[_Member]], grid: Image, relative: bool) -> RunningMoments:
    """Across subjects, each as the mean of its runs."""
    moments = RunningMoments(grid.data.shape)
    for runs in subjects:
        own = RunningMoments(grid.data.shape)
        for member in runs:
            own.add(*_on_grid(member, grid, relative))
        moments.add(own.mean, own.count > 0)
    return moments


def _members(output_dir: Path, records: Sequence[RunRecord]) -> dict[_Kind, dict[str, list[_Member]]]:
    members: dict[_Kind, dict[str, list[_Member]]] = defaultdict(lambda: defaultdict(list))
    for record in records:
        if verdict(record) >= IMPLAUSIBLE:
            continue
        for path in (output_dir / file for file in record.files):
            if match := _TEMPLATE_MAP.fullmatch(path.name.removeprefix(f"{record.stem}_")):
                space, relative, suffix = match.groups()
                mask = path.with_name(f"{record.stem}_space-{space}_desc-brain_mask.nii.gz")
                member = _Member(path, mask, str(record.facts.get("Estimator")))
                members[_Kind(space, bool(relative), suffix)][record.subject].append(member)
    return members


def _on_grid(member: _Member, grid: Image, relative: bool) -> tuple[np.ndarray, np.ndarray]:
    """A run's values and coverage. Relative CBF is divided by its own mean, as its scale is arbitrary."""
    image, mask = load_image(member.image, 3), load_image(member.mask, 3).data > 0
    values, weight = (
        resample(data, image.affine, grid.data.shape, grid.affine) for data in (image.data * mask, mask * 1.0)
    )
    covered = weight > 0.5
    values /= np.where(covered, weight, 1)
    if relative and covered.any():
        values /= abs(values[covered].mean()) or 1.0
    return values, covered


def _figures(
    kind: _Kind, moments: RunningMoments, affine: np.ndarray, count: int, estimators: list[str]
) -> list[RunFigure]:
    shown = moments.count >= count / 2
    name = ("Relative CBF" if kind.relative else PARAMETERS[kind.suffix].description) + f" in {kind.space}"
    caption = (
        f"{count} subject{'s' * (count > 1)}, each counted once, shown where at least half are covered. "
        "Failed and implausible runs are left out; outliers are not."
    )
    if len(estimators) > 1:
        caption += f" These maps mix estimators ({', '.join(estimators)}), which differ systematically."
    statistics = {"mean": moments.mean, "SD": moments.sd} if count > 1 else {"mean": moments.mean}
    return [
        RunFigure(
            kind.ending(statistic.lower()),
            f"{name}: {statistic}",
            caption,
            mosaic(values, affine, shown, map_scale(kind.suffix, values[shown], kind.units("mean"))),
        )
        for statistic, values in statistics.items()
    ]
