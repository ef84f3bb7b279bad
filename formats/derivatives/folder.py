"""Putting a run's results into the output folder, in place of its earlier ones."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import isal_zlib
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from ... import __version__
from ...errors import AslflowError, UsageError
from ..anatomy.discovery import AnatomySource, derivative_roots
from ..bids.layout import dataset_folder
from ..io.atomic import remove_partial_files, write_bytes, write_json, write_text
from ..io.images import Image, load_image
from ..io.text import read_json, read_text
from ..io.versions import check_format_version
from .facts import merge_facts, stored_facts
from .records import FORMAT_VERSION, RunRecord, read_record, record_path, write_record
from .sources import Sources, link_name

SOFTWARE = {"SoftwareName": "aslflow", "SoftwareVersion": __version__, "FormatVersion": FORMAT_VERSION}
_FIGURE_TYPES = (".png", ".svg")
_OWN_SUFFIXES = (
    "cbf",
    "att",
    "abv",
    "bolus",
    "mtrate",
    "flip",
    "texch",
    "M0map",
    "T1map",
    "T2map",
    "fieldmap",
)
# The validator's patterns for a folder match only without a closing slash.
_NOT_IN_BIDS = (
    *("*.html", "logs", "figures", "group*", "*_xfm.*", "*_timeseries.*"),
    *(f"*_{suffix}.*" for suffix in _OWN_SUFFIXES),
    *("**/perf/*_mask.*", "**/perf/*_probseg.*"),
)
_UINT8_FLOAT32 = (2, 16)  # NIfTI's codes
_UNFINISHED = "The run was interrupted while it wrote its results. Run it again."


def check_outside_dataset(folder: str | Path, dataset: str | Path, role: str) -> None:
    """Refuse to write into a file, or into a dataset except below its ``derivatives`` folder."""
    inner, outer = Path(folder).resolve(), Path(dataset).resolve()
    if file := next(filter(os.path.isfile, (inner, *inner.parents)), None):
        raise UsageError(f"The {role} cannot be {folder}, as {file} is a file. Give a folder.")
    if inner.is_relative_to(outer) and not inner.is_relative_to(outer / "derivatives"):
        raise UsageError(
            f"The {role} {folder} is inside the input dataset, which aslflow never changes. "
            f"Choose a folder elsewhere, or {Path(dataset, 'derivatives', 'aslflow')}."
        )


def write_dataset_description(
    output_dir: str | Path, dataset: str | Path | None = None, derivatives: Sequence[Path] = ()
) -> None:
    """Mark a folder as aslflow's derivatives, unless it belongs to another dataset or program."""
    path = Path(output_dir, "dataset_description.json")
    existing = read_json(path) if path.is_file() else None
    if existing is not None:
        if existing.get("DatasetType") != "derivative" or '"aslflow"' not in json.dumps(existing):
            raise UsageError(f"{path} belongs to another dataset or program. Choose another output folder.")
        check_format_version(path, existing.get("FormatVersion", 1), FORMAT_VERSION, error=UsageError)
    description = {
        "Name": "aslflow derivatives",
        "BIDSVersion": "1.10.0",
        **(existing or {}),
        "DatasetType": "derivative",
        "FormatVersion": FORMAT_VERSION,
        "GeneratedBy": [{"Name": "aslflow", "Version": __version__}],
    }
    if dataset is not None:
        links = {**description.get("DatasetLinks", {}), "raw": dataset_folder(dataset).as_uri()}
        for root in derivative_roots(derivatives):
            if any(root.glob("sub-*")):
                links[link_name(root, links)] = root.as_uri()
        description["DatasetLinks"] = links
    write_json(path, description)
    complete_ignore_list(output_dir)


def complete_ignore_list(output_dir: str | Path) -> None:
    """Have ``.bidsignore`` name what BIDS has no rule for yet. The user's own lines stay."""
    path = Path(output_dir, ".bidsignore")
    lines = read_text(path).splitlines() if path.is_file() else []
    if missing := [pattern for pattern in _NOT_IN_BIDS if pattern not in lines]:
        write_text(path, "\n".join([*lines, *missing]) + "\n")


def publish_run(
    output_dir: str | Path,
    record: RunRecord,
    files: Iterable[str | Path],
    anatomy: AnatomySource | None = None,
) -> RunRecord:
    """Copy files that are named by their endings to their final names, and complete their sidecars."""
    targets = {_target(record, Path(file).name): Path(file) for file in files}
    record = replace(record, files=tuple(sorted(targets)))
    earlier = read_record(output_dir, record.source)
    if earlier is not None and (earlier.digest, earlier.files) != (record.digest, record.files):
        _remove_results(output_dir, earlier)
    for source in record.facts.get("JoinedSources", [])[1:]:
        if (alone := read_record(output_dir, source)) is not None:
            _remove_results(output_dir, alone)
            record_path(output_dir, source).unlink()
    # Listing the files first lets a later run clear them away if this one is killed.
    write_record(output_dir, replace(record, error=_UNFINISHED, facts={}))
    shared = {key: value for key, value in stored_facts(record.facts).items() if not key.startswith("Report")}
    shared.update(SOFTWARE)
    sources = Sources(Path(output_dir), record, anatomy)
    for name, file in targets.items():
        if file.suffix != ".json":
            write_bytes(Path(output_dir, name), file.read_bytes())
            continue
        own = read_json(file)
        # A table's sidecar describes its columns, and nothing else.
        is_table = file.with_suffix(".tsv") in targets.values()
        added = {"SkullStripped": False} if name.endswith("_asl.json") else {}
        merged = own if is_table else merge_facts([own, shared, added, own, sources.of(name)])
        write_json(Path(output_dir, name), merged)
    _remove_partial_files(output_dir, record)
    write_record(output_dir, record)
    return record


def record_failure(output_dir: str | Path, source: str, digest: str, error: str) -> None:
    """Note why a run failed, and withdraw results that other inputs or options gave."""
    if is_current(output_dir, source, digest):
        return
    if (earlier := read_record(output_dir, source)) is not None:
        _remove_results(output_dir, earlier)
    write_record(output_dir, RunRecord(source=source, digest=digest, error=error))


def is_current(output_dir: str | Path, source: str | Path, digest: str) -> bool:
    """Whether the folder holds this run's whole results for these inputs and options."""
    record = read_record(output_dir, source)
    if record is None or record.error is not None or record.digest != digest:
        return False
    return all(Path(output_dir, name).is_file() for name in record.files)


def load_result(path: Path) -> Image:
    """A 3D image that aslflow wrote, read-only and in its stored type.

    Unpacking it at once takes a third less time than ``load_image``, which is left to explain a damaged file.
    """
    with suppress(OSError, ValueError, isal_zlib.error, WrapStructError, HeaderDataError):  # type: ignore[arg-type]
        content = isal_zlib.decompress(path.read_bytes(), wbits=31)
        header = nib.Nifti1Header(content[: nib.Nifti1Header.sizeof_hdr], check=False)
        shape, plain = header.get_data_shape(), header.get_slope_inter() in ((None, None), (1, 0))
        if plain and len(shape) == 3 and header["magic"] == b"n+1" and header["datatype"] in _UINT8_FLOAT32:
            # NumPy's quick loops pass over a type that states its byte order, even the machine's own.
            dtype = np.dtype(header.get_data_dtype().str)
            data = np.frombuffer(content, dtype, math.prod(shape), header.get_data_offset())
            if data.itemsize == 1 or np.isfinite(data).all():
                return Image(data.reshape(shape, order="F"), header.get_best_affine())
    return load_image(path, 3)


def _target(record: RunRecord, ending: str) -> str:
    is_figure = ending.endswith(_FIGURE_TYPES)
    folder = Path(f"sub-{record.subject}", "figures") if is_figure else Path(record.source).parent
    return (folder / f"{record.stem}_{ending}").as_posix()


def _remove_results(output_dir: str | Path, record: RunRecord) -> None:
    try:
        for name in map(Path, record.files):
            # A record is only a text file: it may not point a deletion anywhere else.
            own_folder = name.parts[:1] == (f"sub-{record.subject}",) and os.pardir not in name.parts
            if own_folder and name.name.startswith(record.stem):
                Path(output_dir, name).unlink(missing_ok=True)
        _remove_partial_files(output_dir, record)
    except OSError as error:
        raise AslflowError(f"{error.filename}: cannot remove this old result: {error.strerror}.") from error


def _remove_partial_files(output_dir: str | Path, record: RunRecord) -> None:
    for name in record.files:
        remove_partial_files(Path(output_dir, name))
