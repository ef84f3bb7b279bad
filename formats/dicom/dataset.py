"""Adding one session's images to a BIDS dataset, so that nothing already there is lost."""

from __future__ import annotations

import hashlib
import re
import shutil
from collections.abc import Callable, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...errors import InputError, UsageError
from ..bids.context import read_context
from ..bids.fields import Findings
from ..io.atomic import atomic_path, write_json, write_text
from ..io.images import save_image
from ..io.tables import write_table
from ..io.text import read_json, read_text
from ..io.versions import check_format_version
from .choices import KEYS, checked

FORMAT_VERSION = 1
RECORDS = Path("sourcedata", "aslflow")
SCANNER_MAPS = Path("derivatives", "scanner")
_README = """# ASL dataset

`aslflow import` converted these scans. `sourcedata/aslflow/` records where each value came from, and
`derivatives/scanner/` holds any maps that the scanner computed. Anatomical images have not been defaced.
"""


def label_of(text: str, key: str) -> str:
    """Validate a subject's or session's label, and return it without its ``sub-`` or ``ses-`` prefix."""
    label = str(text).removeprefix(f"{key}-")
    if not re.fullmatch(r"[A-Za-z0-9]+", label):
        raise UsageError(f"The label {text!r} cannot name a {key}- folder. Use only letters and digits.")
    return label


def describe_dataset(root: Path, name: str, kind: str = "raw") -> None:
    """Write ``dataset_description.json``, unless the dataset already has one."""
    if not (path := root / "dataset_description.json").exists():
        made_by = [{"Name": "aslflow", "Version": __version__}]
        write_json(path, {"Name": name, "BIDSVersion": "1.10.1", "DatasetType": kind, "GeneratedBy": made_by})


def save_compactly(path: Path, data: np.ndarray, affine: np.ndarray) -> None:
    """Save an image with a new header that holds no text, and as uint16 if its values allow that."""
    whole = 0 <= data.min() <= data.max() < 2**16 and np.array_equal(data, data.round())
    save_image(path, data.astype(np.uint16) if whole else data, affine)


class Session:
    """One subject's session in a BIDS dataset.

    Its record in ``sourcedata/`` distinguishes a scan that is imported again from a new one, and the user's
    edits from what aslflow wrote.
    """

    def __init__(self, root: Path, subject: str, session: str | None) -> None:
        self.root = root
        self.folder = Path(f"sub-{subject}", f"ses-{session}" if session else "")
        self.prefix = "_".join(self.folder.parts)
        self._path = root / RECORDS / f"{self.prefix}_import.json"
        record = read_json(self._path) if self._path.is_file() else {"FormatVersion": FORMAT_VERSION}
        check_format_version(self._path, record.get("FormatVersion"), FORMAT_VERSION, error=UsageError)
        self._record: dict[str, Any] = {"Names": {}, "Given": {}, "Companions": {}, "Files": {}, **record}
        subject_folder = root / self.folder.parts[0]
        clash = [
            p for p in subject_folder.glob("*/") if p.name.startswith("ses-") != bool(session) and p.is_dir()
        ]
        if clash:
            advice = "Move its folders into a ses- folder first" if session else "Add --session-label"
            raise UsageError(
                f"{subject_folder} has {clash[0].name}/, and BIDS does not mix data with and without "
                f"sessions. {advice}."
            )
        self.had_asl = any((root / self.folder / "perf").glob("*_asl.nii*"))

    def knows(self, digest: str) -> bool:
        """Return whether the scan with this digest was imported before."""
        return any(key.startswith(digest) for key in self._record["Names"])

    def stem(
        self, digest: str, folder: str, suffixes: Sequence[str], several: bool, entities: str = ""
    ) -> Path:
        """Return a scan's path without its suffix: the one that it had before, or else the first free one.

        Parameters
        ----------
        digest
            The hash of the scan's voxels.
        folder
            The datatype's folder, such as ``perf``.
        suffixes
            The suffixes that share one sequence of run numbers.
        several
            Whether the source has other scans of this kind, so that even the first needs ``run-``.
        entities
            Further entities, such as ``_dir-AP``.
        """
        key, base = f"{digest} {suffixes[0]}", self.folder / folder / f"{self.prefix}{entities}"
        if (name := self._record["Names"].get(key)) is None:
            taken = {
                name for other, name in self._record["Names"].items() if other.partition(" ")[2] in suffixes
            }
            taken |= {
                re.sub(r"(_echo-\d+)?_[^_]+$", "", path.relative_to(self.root).as_posix())
                for suffix in suffixes
                for path in (self.root / base.parent).glob(f"*_{suffix}.*")
            }
            taken = {
                re.sub(r"_run-0*", "_run-", name)
                for name in taken
                if re.fullmatch(rf"{re.escape(base.as_posix())}(_run-\d+)?", name)
            }
            numbered = (f"{base.as_posix()}_run-{n}" for n in count(1 + (base.as_posix() in taken)))
            name = (
                next(name for name in numbered if name not in taken) if several or taken else base.as_posix()
            )
            self._record["Names"][key] = name
        if Path(name).parent != base.parent:
            raise InputError(
                f"{self._path}: this import record lists {name!r}, which is not in {base.parent}, so it was "
                "edited or is damaged. Restore or remove the record."
            )
        return Path(name)

    def earlier_values(self, digest: str) -> dict[str, Any]:
        """Return the values that the user gave for this scan before, or has since edited in its files."""
        earlier = self._record["Given"].get(digest, {})
        values, name = dict(earlier.get("Values", {})), earlier.get("Image", "")
        values |= {key: checked(key, value) for key, value in self._edits(name).items() if key in KEYS}
        table = self._table(name)
        if name.endswith("_asl") and table.is_file():
            types = read_context(table, findings := Findings())
            findings.refuse_if_any(table)
            if types and list(types) != self._record["Files"].get(name, {}).get("VolumeTypes"):
                values["VolumeTypes"] = list(types)
        return values

    def had_separate_m0(self, digest: str) -> bool:
        """Return whether an earlier import gave this scan an M0 image, which the source may now lack."""
        name = self._record["Given"].get(digest, {}).get("Image")
        return self._record["Files"].get(name, {}).get("Sidecar", {}).get("M0Type") == "Separate"

    def companion_values(self, key: str, values: Mapping[str, Any]) -> dict[str, Any]:
        """Add ``values`` to those stored for a series that is not ASL, and return them all."""
        if merged := self._record["Companions"].get(key, {}) | dict(values):
            self._record["Companions"][key] = merged
        return merged

    def _table(self, name: str | Path) -> Path:
        """Return the path of a run's ``aslcontext.tsv``, which all its echoes share."""
        return self.root / re.sub(r"(_echo-\d+)?_asl$", "_aslcontext.tsv", str(name))

    def _edits(self, name: str) -> dict[str, Any]:
        """Return the sidecar fields that the user has changed since aslflow wrote them."""
        path, written = self.root / f"{name}.json", self._record["Files"].get(name, {}).get("Sidecar", {})
        return (
            {k: v for k, v in read_json(path).items() if written.get(k) != v}
            if name and path.is_file()
            else {}
        )

    def remember(
        self, digest: str, name: Path, values: Mapping[str, Any], origins: Mapping[str, str]
    ) -> None:
        """Store, for the next import of this scan, its name, the user's values and every value's origin."""
        self._record["Given"][digest] = {
            "Image": name.as_posix(),
            "Values": dict(values),
            "Origins": dict(origins),
        }

    def write(
        self,
        name: Path,
        data: np.ndarray,
        affine: np.ndarray,
        sidecar: Mapping[str, Any],
        types: Sequence[str] = (),
    ) -> Path:
        """Write an image with its sidecar and context table, and return the image's path.

        An image that the user has since changed, as by defacing, is kept unless its source voxels have
        changed.

        Parameters
        ----------
        name
            The path below the dataset, without an extension.
        data, affine
            The voxels, and their 4x4 matrix to world points in mm.
        sidecar
            The BIDS fields.
        types
            For an ASL series, the type of each volume.
        """
        key, image = name.as_posix(), self.root / f"{name}.nii.gz"
        earlier = self._record["Files"].get(key, {})
        voxels = hashlib.sha256(np.ascontiguousarray(data).tobytes()).hexdigest()[:24]
        written, sidecar = earlier.get("Sidecar", {}), dict(sidecar)
        if links := [*written.get("IntendedFor", ()), *sidecar.get("IntendedFor", ())]:
            sidecar["IntendedFor"] = list(dict.fromkeys(links))
        # An edit stays until the value that it replaced changes. Those of an ASL sidecar came as values.
        edits = {
            k: v
            for k, v in self._edits(key).items()
            if sidecar.get(k) == written.get(k) and not (types and k in KEYS)
        }
        if not (self.root / "dataset_description.json").exists():
            describe_dataset(self.root, "ASL dataset")
            if not any(self.root.glob("README*")):
                write_text(self.root / "README.md", _README)
        self._record["Files"][key] = {"Voxels": earlier.get("Voxels", voxels), **earlier}
        write_json(self._path, self._record)
        path, table = self.root / f"{name}.json", self._table(name)
        if not path.is_file() or read_json(path) != sidecar | edits:
            self._replace(path, lambda target: write_json(target, sidecar | edits))
        if types and not (table.is_file() and read_context(table, Findings()) == tuple(types)):
            self._replace(table, lambda target: write_table(target, {"volume_type": types}))
        present = image if image.exists() or not image.with_suffix("").exists() else image.with_suffix("")
        if not present.exists() or earlier.get("Voxels", voxels) != voxels:
            self._replace(present, lambda target: save_compactly(target, data, affine))
        self._record["Files"][key] = {"Voxels": voxels, "Sidecar": dict(sidecar), "VolumeTypes": list(types)}
        write_json(self._path, self._record)
        self._list_subject()
        return present

    def _replace(self, path: Path, write: Callable[[Path], object]) -> None:
        """Call ``write`` on a path, after copying any file that is there to ``replaced/``."""
        if path.exists():
            copies = (self.root / RECORDS / "replaced" / f"{number}-{path.name}" for number in count(1))
            with atomic_path(next(copy for copy in copies if not copy.exists())) as partial:
                shutil.copyfile(path, partial)
        write(path)

    def _list_subject(self) -> None:
        """Add the subject to ``participants.tsv``, if the dataset has that table."""
        if (path := self.root / "participants.tsv").is_file():
            lines, subject = read_text(path).rstrip("\n").split("\n"), self.folder.parts[0]
            if lines[0].startswith("participant_id") and subject not in (
                line.split("\t")[0].strip() for line in lines
            ):
                row = "\t".join([subject, *["n/a"] * lines[0].count("\t")])
                write_text(path, "\n".join([*lines, row, ""]))
