"""Every run's regional values in one table, with any atlas that is added afterwards."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...formats.anatomy.discovery import AnatomySource, Space
from ...formats.anatomy.placement import Placement, standard_space
from ...formats.anatomy.spaces import NATIVE, T1W, TEMPLATE
from ...formats.atlases.atlas import Atlas, is_adult_mni
from ...formats.bids.names import entities
from ...formats.derivatives.records import FORMAT_VERSION
from ...formats.derivatives.sources import TO_ASL, TO_TEMPLATE
from ...formats.io.atomic import atomic_path, write_json
from ...formats.io.tables import read_table, table_lines
from ...formats.io.text import read_json
from ...formats.io.transforms import read_itk_affine
from ...messages import Message
from ...models.anatomy.regions import Regions
from ...models.anatomy.volume import Volume
from ...models.parameters import PARAMETERS
from ...models.preprocessing.conditions import condition_ending
from ..anatomy.regional import GUIDES, MAP_ENDING, Dictionary, Parcellation, RunMaps, Table
from .runs import RUN_COLUMNS, GroupRun, some

LEAST_COVERAGE = 0.5  # less of a region is another region
_TABLE = re.compile(r"atlas-([A-Za-z0-9]+)_(desc-relative_)?cbf\.tsv")
Region = tuple[int, str | None]


@dataclass
class AtlasValues:
    """One atlas: each run's regions and table."""

    citation: str = ""
    licence: str = ""
    runs: dict[GroupRun, tuple[tuple[Region, ...], Table]] = field(default_factory=dict)

    def matrix(self, runs: Sequence[GroupRun], column: str) -> tuple[list[Region], np.ndarray]:
        """The regions, and their (runs, regions) values; NaN where a run covers too little of one."""
        names = {index: name for regions in {own for own, _ in self.runs.values()} for index, name in regions}
        indices = sorted(names)
        values = np.full((len(runs), len(indices)), np.nan)
        for row, run in zip(values, runs, strict=True):
            regions, table = self.runs.get(run, ((), {}))
            if column in table:
                covered = np.where(table["coverage"] >= LEAST_COVERAGE, table[column], np.nan)
                row[np.searchsorted(indices, [index for index, _ in regions])] = covered
        return [(index, names[index]) for index in indices], values


class RegionTables:
    """Takes in one run at a time."""

    def __init__(self, added: Sequence[Atlas]) -> None:
        self.atlases: dict[str, AtlasValues] = defaultdict(AtlasValues)
        self.meanings: Dictionary = {}
        self._added, self._loaded = added, dict[Atlas, Parcellation]()
        self._on_grids: dict[tuple, Regions] = {}
        self._regions: dict[tuple[Region, ...], tuple[Region, ...]] = {}
        self._doubts: dict[Message, list[str]] = defaultdict(list)

    def add(self, run: GroupRun) -> None:
        """Read its tables. An added atlas takes the place of one of the same name."""
        added = [
            a for a in self._added if a.applies_to(run.record.subject, entities(run.record.source).get("ses"))
        ]
        for match in filter(None, map(_TABLE.fullmatch, run.files)):
            if all(atlas.name != match[1] for atlas in added):
                self._read(run, match[1], run.output_dir / run.files[match[0]])
        for atlas in added:
            try:
                self._measure(run, atlas)
            except InputError as error:
                text = f"No regional values were taken in {atlas.name}: {str(error).rstrip('.')}."
                self._doubts[Message("atlas-failed", text)].append(run.record.stem)

    def warnings(self, runs: Sequence[GroupRun]) -> list[Message]:
        """Each doubt once, with the runs that it concerns."""
        found = [Message(doubt.code, f"{doubt} ({some(stems)})") for doubt, stems in self._doubts.items()]
        for name, atlas in self.atlases.items():
            if lacking := [run.record.stem for run in runs if run not in atlas.runs]:
                text = f"The {name} atlas has no values for {some(lacking)}. Give --atlas to the group level."
                found.append(Message("group-atlas-incomplete", text))
        return found

    def write(self, path: Path, runs: Sequence[GroupRun], outer: Mapping[str, Any]) -> Path:
        """The table and its dictionary; ``outer`` describes the columns of participants.tsv."""
        own = [
            name for name in RUN_COLUMNS if name in ("session", "grade") or any(r.cells[name] for r in runs)
        ]
        first = [name for name in own if name in ("participant_id", "session", "run_id")]
        last = [name for name in (*own, *outer) if name not in (*first, *self.meanings)]
        with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
            file.writelines(table_lines([[*first, "atlas", "index", "name", *self.meanings, *last]]))
            for run, name in ((run, name) for run in runs for name in sorted(self.atlases)):
                regions, table = self.atlases[name].runs.get(run, ((), {}))
                columns = [table[c].tolist() if c in table else [None] * len(regions) for c in self.meanings]
                before, after = ([run.cells[column] for column in names] for names in (first, last))
                rows = zip(regions, *columns, strict=True)
                file.writelines(
                    table_lines(
                        [*before, name, str(index), text, *row, *after] for (index, text), *row in rows
                    )
                )
        levels = {
            name: "; ".join(
                filter(None, [name, atlas.citation, atlas.licence and f"licence: {atlas.licence}"])
            )
            for name, atlas in self.atlases.items()
        }
        dictionary = {
            "FormatVersion": FORMAT_VERSION,
            **{name: {"Description": RUN_COLUMNS[name]} for name in own},
            "atlas": {"Description": "The atlas", "Levels": levels},
            "index": {"Description": "The region's label in the atlas"},
            "name": {"Description": "The region's name"},
        }
        write_json(path.with_suffix(".json"), {**dictionary, **outer, **self.meanings})
        return path

    def _keep(self, run: GroupRun, name: str, regions: tuple[Region, ...], table: Table) -> None:
        self.atlases[name].runs[run] = (self._regions.setdefault(regions, regions), table)

    def _read(self, run: GroupRun, name: str, path: Path) -> None:
        cells = read_table(path, ("index", "name", "coverage"))
        try:
            indices, names = map(int, cells.pop("index")), cells.pop("name")
            regions = tuple(
                (i, None if text == "n/a" else text) for i, text in zip(indices, names, strict=True)
            )
            table = {c: np.array([np.nan if v == "n/a" else float(v) for v in cells[c]]) for c in cells}
        except ValueError as error:
            raise InputError(f"{path}: it is damaged ({error}). Process the run again.") from error
        atlas, sidecar = self.atlases[name], path.with_suffix(".json")
        described = read_json(sidecar) if sidecar.is_file() else {}
        atlas.citation = described.get("AtlasCitation") or atlas.citation
        atlas.licence = described.get("AtlasLicense") or atlas.licence
        spelled = {column.lower(): column for column in described}
        table = {spelled.get(column, column): values for column, values in table.items()}
        for column in table:
            self.meanings.setdefault(column, described.get(column, {"Description": "The region's mean"}))
        self._keep(run, name, regions, table)

    def _measure(self, run: GroupRun, atlas: Atlas) -> None:
        if atlas not in self._loaded:
            # A subject's own atlas serves nobody after them.
            self._loaded = {known: each for known, each in self._loaded.items() if known.subject is None}
            self._loaded[atlas] = Parcellation(atlas)
        parcellation, placement = self._loaded[atlas], _placement(run)
        if placement and (placement.anatomy or not run.kinds or atlas.space in (NATIVE, T1W)):
            space, doubt = placement.atlas_space(atlas, parcellation.whole)
            prefix, regions = "", parcellation.regions(placement, space)
        else:
            space, doubt = standard_space(atlas, parcellation.whole)
            prefix, regions = self._in_template(run, parcellation, space)
        table, meanings = parcellation.measure(regions, _maps(run, prefix))
        for message in filter(None, [doubt, *parcellation.warnings]):
            self._doubts[message].append(run.record.stem)
        self.meanings |= meanings
        self.atlases[atlas.name].citation, self.atlases[atlas.name].licence = atlas.citation, atlas.licence
        self._keep(
            run, atlas.name, tuple(zip(parcellation.indices.tolist(), parcellation.names, strict=True)), table
        )

    def _in_template(self, run: GroupRun, parcellation: Parcellation, space: str) -> tuple[str, Regions]:
        """For a run whose transforms are not in the folder: the prefix of its maps, and the regions."""
        offered = {kind.space.split("_res-")[0].replace("_cohort-", "+"): kind.space for kind in run.kinds}
        usable = [name for name in offered if name == space or (is_adult_mni(name) and is_adult_mni(space))]
        if not usable:
            raise InputError(f"this run has neither maps in {space} space nor a transform to it")
        target = space if space in usable else usable[0]
        mask = run.image(f"space-{offered[target]}_desc-brain_mask")
        key = (parcellation.atlas, target, mask.data.shape, mask.affine.tobytes())
        if key not in self._on_grids:
            self._on_grids[key] = parcellation.on(
                Volume(mask.data, mask.affine), parcellation.points(space, target)
            )
        text = (
            f"The output folder lacks the transforms, so {parcellation.atlas.name} was laid on maps in "
            f"{target} space. Those are smoother and have no tissue maps; the participant level's --atlas "
            "is exact."
        )
        self._doubts[Message("group-atlas-resampled", text)].append(run.record.stem)
        return f"space-{offered[target]}_", self._on_grids[key]


def _placement(run: GroupRun) -> Placement | None:
    """As at the participant level, from the files that it published."""
    if "desc-brain_mask.nii.gz" not in run.files:
        return None
    image, facts = run.image("desc-brain_mask"), run.record.facts.get("Anatomy", {})
    mask, subject = Volume(image.data > 0, image.affine), f"sub-{run.record.subject}"
    session = entities(facts.get("T1w", "")).get("ses")
    for name in ([f"{subject}_ses-{session}"] if session else []) + [subject]:
        anat = run.output_dir.joinpath(*name.split("_"), "anat")
        if (to_asl := run.path(TO_ASL)) and (warp := anat / f"{name}_{TO_TEMPLATE}").is_file():
            anatomy = AnatomySource(
                name, anat / f"{name}_desc-preproc_T1w.nii.gz", spaces=(Space(TEMPLATE, warp),)
            )
            return Placement(mask, anatomy, read_itk_affine(to_asl))
    return Placement(mask)


def _maps(run: GroupRun, prefix: str) -> RunMaps:
    endings = [
        name[len(prefix) : -7] for name in run.files if name.startswith(prefix) and name.endswith(".nii.gz")
    ]
    relative = "desc-relative_cbf" in endings
    conditions = list(run.record.facts.get("Conditions", ()))
    wanted = [e for e in endings if (match := MAP_ENDING.fullmatch(e)) and match[3] in PARAMETERS]
    wanted.sort(key=lambda ending: ("pvc" in ending, not ending.endswith("cbf")))
    wanted += [
        e for e in (*GUIDES, *(condition_ending(label, relative) for label in conditions)) if e in endings
    ]
    units = {suffix: held.units for suffix, held in PARAMETERS.items()}
    units |= {e.rpartition("_")[2]: "arbitrary" for e in wanted if e.startswith("desc-relative_")}
    mask = run.image(f"{prefix}desc-brain_mask").data > 0
    return RunMaps(mask, {ending: run.image(prefix + ending).data for ending in wanted}, units, conditions)
