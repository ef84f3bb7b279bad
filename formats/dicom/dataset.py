"""Adding one session's images to a BIDS dataset, so that nothing already there is lost."""

from __future__ import annotations

import hashlib
import os
import re
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...errors import AslflowError, InputError, UsageError
from ..bids.context import read_context
from ..bids.fields import Findings
from ..io.atomic import PARTIAL_PREFIX, atomic_path, write_json, write_text
from ..io.images import save_image
from ..io.tables import write_table
from ..io.text import read_json
from ..io.versions import check_format_version
from .choices import KEYS, LABELS, checked
from .unfinished import RECORDS, mark_finished, mark_unfinished

FORMAT_VERSION = 2  # adds "Completed" and "Personal"; version 1 is read as lacking them
SCANNER_MAPS = Path("derivatives", "scanner")
_README = """# ASL dataset

`aslflow import` converted these scans. `sourcedata/aslflow/` records where each value came from, and
`derivatives/scanner/` holds any maps that the scanner computed. Anatomical images have not been defaced.
"""


def entities_of(values: Mapping[str, Any], keys: Sequence[str] = LABELS) -> str:
    """Return the part of a name that the user's labels give, such as ``_task-rest_acq-fast``."""
    return "".join(f"_{key}-{values[key]}" for key in keys if key in values)


def describe_dataset(root: Path, name: str, kind: str = "raw") -> None:
    """Write ``dataset_description.json``, unless the dataset already has one."""
    if not (path := root / "dataset_description.json").exists():
        made_by = [{"Name": "aslflow", "Version": __version__}]
        write_json(path, {"Name": name, "BIDSVersion": "1.10.1", "DatasetType": kind, "GeneratedBy": made_by})


def save_compactly(path: Path, data: np.ndarray, affine: np.ndarray) -> None:
    """Save an image with a new header that holds no text, and as uint16 if its values allow that."""
    whole = 0 <= data.min() <= data.max() < 2**16 and np.array_equal(data, data.round())
    save_image(path, data.astype(np.uint16) if whole else data, affine)


def earlier_runs(root: Path, known: Collection[str]) -> dict[str, Sequence[str]]:
    """Return the digests of the ASL series in each imported session whose name is not among ``known``."""
    found: dict[str, Sequence[str]] = {}
    for record in sorted((root / RECORDS).glob("sub-*_import.json")):
        name = record.name.removesuffix("_import.json")
        subject, _, session = name.removeprefix("sub-").partition("_ses-")
        if name not in known:
            with suppress(AslflowError):  # importing that session reports its damaged record
                found[name] = Session(root, subject, session or None).run_digests
    return found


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
        self._record["FormatVersion"] = FORMAT_VERSION
        self._began = False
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

    @contextmanager
    def importing(self) -> Iterator[None]:
        """Mark the session as unfinished from its first write until this block ends without an error."""
        yield
        if self._began:
            write_json(self._path, self._record)
            mark_finished(self.root, self.prefix)

    def _begin(self) -> None:
        """Prepare for the first change of a file, and delete what a killed import left half written."""
        if not self._began:
            mark_unfinished(self.root, self.prefix)
            self._record.pop("Completed", None)
            for top in (self.root, self.root / SCANNER_MAPS):
                for path in (top / self.folder).glob(f"*/{PARTIAL_PREFIX}*"):
                    path.unlink(missing_ok=True)
            self._began = True

    def complete(self, source: str, values: Collection[str], warnings: Collection[str]) -> None:
        """Record that every series is imported: hashes of the source and the values, and warning codes."""
        files = [name for name in self._record["Files"] if self._has_files(name)]
        done = {"Source": source, "Values": sorted(values), "Warnings": sorted(warnings), "Files": files}
        self._record["Completed"] = done

    def is_current(self, source: str, values: Collection[str]) -> bool:
        """Return whether this source was imported in full with these values, and no file has gone since."""
        done = self._record.get("Completed", {})
        same = done.get("Source") == source and set(values) <= set(done.get("Values", ()))
        return same and all(map(self._has_files, done["Files"]))

    @property
    def warning_codes(self) -> list[str]:
        """The codes of the warnings from the last complete import."""
        return self._record.get("Completed", {}).get("Warnings", [])

    @property
    def run_digests(self) -> list[str]:
        """The digests of the ASL series that the session holds."""
        return [key for key, run in self._record["Given"].items() if self._has_files(run.get("Image", ""))]

    def _files(self, name: str) -> list[Path]:
        """Return the paths of an image, its sidecar and, for ASL, its context table."""
        image = self.root / f"{name}.nii.gz"
        image = image if image.exists() or not image.with_suffix("").exists() else image.with_suffix("")
        return [image, self.root / f"{name}.json", *([self._table(name)] if name.endswith("_asl") else [])]

    def _has_files(self, name: str) -> bool:
        return all(map(os.path.lexists, self._files(name)))

    def knows(self, digest: str) -> bool:
        """Return whether the scan with this digest was imported before."""
        return any(key.startswith(digest) for key in self._record["Names"])

    def stem(
        self, digest: str, folder: str, suffixes: Sequence[str], several: bool, entities: str = ""
    ) -> Path:
        """Return a scan's path without its suffix: the one that it had before, or else the first free one.

        A scan whose ``entities`` have changed is renamed.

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
        name = earlier = self._record["Names"].get(key)
        if earlier and Path(earlier).parent != base.parent:
            raise InputError(
                f"{self._path}: this import record lists {earlier!r}, which is not in {base.parent}, so it "
                "was edited or is damaged. Restore or remove the record."
            )
        if not earlier or re.sub(r"_run-\d+$", "", earlier) != base.as_posix():
            taken = {
                name for other, name in self._record["Names"].items() if other.partition(" ")[2] in suffixes
            }
            taken |= {
                re.sub(rf"(_echo-\d+)?_{suffix}\..*", "", path.relative_to(self.root).as_posix())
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
            if earlier:
                self._rename(earlier, name, suffixes)
        return Path(name)

    def _rename(self, old: str, new: str, suffixes: Sequence[str]) -> None:
        """Give a scan's files another stem, and update the links to them."""
        self._begin()
        own = re.compile(rf"{re.escape(old)}(_echo-\d+)?_({'|'.join(suffixes)})")
        for name in [name for name in self._record["Files"] if own.fullmatch(name)]:
            renamed = new + name.removeprefix(old)
            for path in filter(os.path.lexists, self._files(name)):
                path.rename(path.with_name(Path(new).name + path.name.removeprefix(Path(old).name)))
            self._record["Files"][renamed] = self._record["Files"].pop(name)
            self._relink({name: renamed}, list(self._record["Files"]))
        write_json(self._path, self._record)

    def unlink(self, runs: Sequence[Path], folder: str, kept: Collection[Path]) -> None:
        """Take these runs out of the ``IntendedFor`` of each image in ``folder``, except the ``kept`` ones.

        This undoes an earlier import's pairing. An M0 that then serves no run is moved to ``replaced/``.
        """
        names, spared = ({self._name(path) for path in paths} for paths in (runs, kept))
        others = [
            n for n in self._record["Files"] if Path(n).parent == self.folder / folder and n not in spared
        ]
        for name in self._relink(dict.fromkeys(names), others):
            if name.endswith("_m0scan") and not self._record["Files"][name]["Sidecar"]["IntendedFor"]:
                for path in self._files(name):
                    self._replace(path, lambda target: target.unlink(missing_ok=True))
                del self._record["Files"][name]
                self._relink({name: None}, list(self._record["Files"]))

    def _relink(self, targets: Mapping[str, str | None], names: Sequence[str]) -> list[str]:
        """Replace or drop links in the ``IntendedFor`` of these images, and return those that changed."""

        def relinked(links: Sequence[str]) -> list[str]:
            parts = (link.removeprefix("bids::").partition(".nii") for link in links)
            found = ((targets.get(name, name), dot + ending) for name, dot, ending in parts)
            return [f"bids::{name}{ending}" for name, ending in found if name]

        changed = []
        for name in names:
            written, path = self._record["Files"][name].get("Sidecar", {}), self.root / f"{name}.json"
            if (links := relinked(written.get("IntendedFor", []))) != written.get("IntendedFor", []):
                # Links that the user has edited are theirs to keep.
                if path.is_file() and (sidecar := read_json(path)).get("IntendedFor") != links:
                    if sidecar.get("IntendedFor") != written["IntendedFor"]:
                        continue
                    self._begin()
                    self._replace(path, partial(write_json, content=sidecar | {"IntendedFor": links}))
                written["IntendedFor"] = links
                changed.append(name)
        return changed

    def _name(self, image: Path) -> str:
        return image.relative_to(self.root).as_posix().partition(".nii")[0]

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

    def personal_keys(self, digest: str) -> set[str]:
        """Return the keys whose values the user gave for this person alone, or edited in the sidecar."""
        earlier = self._record["Given"].get(digest, {})
        # Without a recorded sidecar, the import was stopped, and the file's fields are not the user's.
        name = earlier.get("Image", "")
        edits = self._edits(name) if "Sidecar" in self._record["Files"].get(name, {}) else {}
        return {*earlier.get("Personal", ()), *(key for key in edits if key in KEYS)}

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
        self,
        digest: str,
        name: Path,
        values: Mapping[str, Any],
        origins: Mapping[str, str],
        personal: Collection[str],
    ) -> None:
        """Store, for the next import of this scan, its name, the user's values and every value's origin.

        ``personal`` has the keys whose values are for this person alone.
        """
        self._record["Given"][digest] = {
            "Image": name.as_posix(),
            "Values": dict(values),
            "Origins": dict(origins),
            "Personal": sorted(personal),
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
        self._begin()
        key = name.as_posix()
        earlier = self._record["Files"].get(key, {})
        voxels = hashlib.sha256(np.ascontiguousarray(data).data).hexdigest()[:24]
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
        present = self._files(key)[0]
        if not present.exists() or earlier.get("Voxels", voxels) != voxels:
            self._replace(present, lambda target: save_compactly(target, data, affine))
        self._record["Files"][key] = {"Voxels": voxels, "Sidecar": dict(sidecar), "VolumeTypes": list(types)}
        write_json(self._path, self._record)
        return present

    def _replace(self, path: Path, write: Callable[[Path], object]) -> None:
        """Call ``write`` on a path, after copying any file that is there to ``replaced/``."""
        if path.exists():
            copies = (self.root / RECORDS / "replaced" / f"{number}-{path.name}" for number in count(1))
            with atomic_path(next(copy for copy in copies if not copy.exists())) as target:
                shutil.copyfile(path, target)
        write(path)
