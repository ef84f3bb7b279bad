"""Listing the files of a folder or archive, however they are arranged."""

from __future__ import annotations

import errno
import gzip
import hashlib
import lzma
import os
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count, islice
from pathlib import Path, PurePosixPath
from typing import IO, cast

from ...errors import AslflowError, InputError, UsageError
from ..io.text import unreadable

_ARCHIVES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.xz", ".txz", ".tar.bz2", ".tbz2")
_FIRST_TAGS = (b"\2\0\0\0UL", b"\2\0\1\0OB", b"\x08\0\0\0", b"\x08\0\5\0", b"\x08\0\x08\0")
_DEEPEST_NESTING = 3
_SPARE_BYTES = 2**28
_FILES_TO_SNIFF = 200
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PROBE_BYTES = 2**16


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """Yield a temporary folder. Running out of space in it raises an error that says so."""
    try:
        with tempfile.TemporaryDirectory(prefix="aslflow-import-", dir=parent) as folder:
            yield Path(folder)
    except OSError as error:
        if error.errno not in _NO_SPACE:
            raise
        raise AslflowError(
            f"The temporary folder {tempfile.gettempdir()} is full ({error.strerror}), so the import "
            "stopped. Free some space there, or set TMPDIR to a folder on a larger disk."
        ) from error


def require_space(scratch: Path, size: int) -> None:
    """Raise an ``OSError`` unless ``size`` bytes can be written. Free space alone would not show a quota."""
    with tempfile.TemporaryFile(dir=scratch) as probe:
        for _ in range(size // _PROBE_BYTES + 1):
            probe.write(bytes(_PROBE_BYTES))
        probe.flush()


def listing_digest(source: Path) -> str:
    """Return a hash of the names, sizes and times of a source's files, which changes when any does."""
    digest = hashlib.sha256()
    for file in walk(source):
        try:
            status = file.stat()
        except OSError as error:
            raise unreadable(file, error) from error
        digest.update(os.fsencode(f"{file.name} {status.st_size} {status.st_mtime_ns}\n"))
    return digest.hexdigest()[:24]


def is_dicom(path: Path) -> bool:
    """Return whether a file has the DICM mark or, lacking the preamble, starts with a DICOM tag."""
    try:
        with open(path, "rb") as file:
            start = file.read(132)
    except OSError as error:
        raise unreadable(path, error) from error
    return start[128:] == b"DICM" or start.startswith(_FIRST_TAGS)


def looks_importable(path: Path) -> bool:
    """Return whether a path's first files are DICOM, an archive or dcm2niix's output, and not BIDS."""
    try:
        if path.is_dir() and any(path.glob("sub-*/")) and (path / "dataset_description.json").exists():
            return False
        return any(
            is_archive(file) or is_dicom(file) or (sidecar_of(file) and not file.name.startswith("sub-"))
            for file in islice(walk(path), _FILES_TO_SNIFF)
        )
    except InputError:
        return False


def sidecar_of(image: Path) -> Path | None:
    """Return the JSON file beside a NIfTI image, or None."""
    name = image.name.removesuffix(".gz")
    sidecar = image.with_name(f"{name[:-4]}.json")
    return sidecar if name.endswith(".nii") and sidecar.is_file() else None


def gather(source: Path, scratch: Path) -> list[Path]:
    """Return every file in a source, after unpacking its archives into ``scratch``."""
    if not source.exists():
        raise UsageError(f"{source}: there is no such folder or archive.")
    numbers = count()

    def expand(path: Path, depth: int) -> Iterator[Path]:
        for file in walk(path):
            if (is_archive(file) or _is_unnamed_archive(file, source)) and depth < _DEEPEST_NESTING:
                folder = scratch / f"archive-{next(numbers)}"
                _unpack(file, folder)
                yield from expand(folder, depth + 1)
            else:
                yield file

    return list(expand(source, 0))


def entries_of(folder: Path) -> list[Path]:
    """Return the folders and archives that lie directly in a folder; none if it is not a folder."""
    return [path for path in _listing(folder) if path.is_dir() or path.name.lower().endswith(_ARCHIVES)]


def loose_files(folder: Path) -> list[Path]:
    """Return the files that lie directly in a folder, other than its archives."""
    return [path for path in _listing(folder) if path.is_file() and not path.name.lower().endswith(_ARCHIVES)]


def _listing(folder: Path) -> list[Path]:
    try:
        names = sorted(os.listdir(folder)) if folder.is_dir() else []
    except OSError as error:
        raise unreadable(folder, error) from error
    return [folder / name for name in names if not name.startswith(".") and name != "__MACOSX"]


def link_or_copy(file: Path, link: Path) -> None:
    """Make a symbolic link to a file or, where the file system has none, a copy."""
    try:
        link.symlink_to(file.absolute())
    except OSError:
        shutil.copyfile(file, link)


def is_archive(path: Path) -> bool:
    """Return whether a file is named as an archive, or is a gzipped DICOM file."""
    return path.name.lower().endswith(_ARCHIVES) or _is_gzipped_dicom(path)


def _is_gzipped_dicom(path: Path) -> bool:
    if path.suffix.lower() != ".gz":
        return False
    try:
        with gzip.open(path) as file:
            return file.read(132)[128:] == b"DICM"
    except (OSError, EOFError, zlib.error):
        return False


def _is_unnamed_archive(path: Path, source: Path) -> bool:
    if path != source or is_dicom(path) or ".nii" in path.suffixes:
        return False
    return zipfile.is_zipfile(path) or tarfile.is_tarfile(path)


def walk(top: Path) -> Iterator[Path]:
    """Yield the files below a folder in order, skipping hidden ones and visiting each linked folder once."""
    if top.is_file():
        yield top
        return

    def refuse(error: OSError) -> None:
        raise unreadable(error.filename, error)

    seen: set[Path] = set()
    for folder, inner, names in os.walk(top, onerror=refuse, followlinks=True):
        if (real := Path(folder).resolve()) in seen:
            inner.clear()
            continue
        seen.add(real)
        inner[:] = sorted(name for name in inner if not name.startswith(".") and name != "__MACOSX")
        files = (Path(folder, name) for name in sorted(names) if not name.startswith("."))
        yield from (file for file in files if file.is_file() or not file.exists())


def _unpack(archive: Path, folder: Path) -> None:
    """Unpack regular files into numbered folders, so that no stored name can lead outside ``folder``."""
    folders: dict[PurePosixPath, int] = {}
    folder.mkdir()
    try:
        for name, size, stream in _members(archive):
            member = PurePosixPath(name.replace("\\", "/"))
            if member.name.startswith(".") or not member.name:
                continue
            if size + _SPARE_BYTES > shutil.disk_usage(folder).free:
                raise OSError(errno.ENOSPC, f"too little space to unpack {archive.name}")
            target = folder / str(folders.setdefault(member.parent, len(folders))) / member.name
            target.parent.mkdir(exist_ok=True)
            with stream, open(target, "wb") as file:
                shutil.copyfileobj(stream, file)
    except (
        OSError,
        EOFError,
        RuntimeError,
        tarfile.TarError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        if getattr(error, "errno", None) in _NO_SPACE:
            raise
        cause = str(error).partition("\n")[0].rstrip(":")
        raise InputError(
            f"{archive}: cannot unpack it: {cause}. Copy it again, or unpack it yourself."
        ) from error


def _members(archive: Path) -> Iterator[tuple[str, int, IO[bytes]]]:
    if _is_gzipped_dicom(archive):
        with gzip.open(archive) as unzipped:
            yield archive.stem, archive.stat().st_size, cast(IO[bytes], unzipped)
        return
    if zipfile.is_zipfile(archive) and not tarfile.is_tarfile(archive):
        with zipfile.ZipFile(archive) as zipped:
            yield from (
                (i.filename, i.file_size, zipped.open(i)) for i in zipped.infolist() if not i.is_dir()
            )
        return
    with tarfile.open(archive) as tar:
        for member in tar:
            if member.isfile() and (stream := tar.extractfile(member)):
                yield member.name, member.size, stream
