"""Convert DICOM files, or dcm2niix's output, to a BIDS dataset."""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..errors import InputError, UsageError
from ..formats.bids.layout import dataset_folder
from ..formats.dicom import roles
from ..formats.dicom.choices import EVERY_SERIES, Choices, label_of, read_choices, selects
from ..formats.dicom.dataset import Session
from ..formats.dicom.importer import ImportedSeries, Importer
from ..formats.dicom.participants_table import list_subject
from ..formats.dicom.scan import Scan, read_scan
from ..formats.dicom.series import Series, Unread
from ..formats.dicom.sources import gather, listing_digest, scratch_folder
from ..formats.dicom.unfinished import RECORDS
from ..formats.io.locks import locked
from ..messages import code_of


@dataclass(frozen=True)
class ImportRequest:
    """What all the sessions of one call share.

    Attributes
    ----------
    root
        The dataset.
    choices, typed
        All the user's values, and those of them that did not come from a settings file.
    series, trust_order
        As for ``import_scans``.
    """

    root: Path
    choices: Choices
    typed: Choices
    series: Collection[int] = ()
    trust_order: bool = False

    @classmethod
    def of(
        cls, bids_dir: str | Path, values: Mapping[str, Any], settings_file: str | Path | None, **options: Any
    ) -> ImportRequest:
        """Check and combine the arguments of ``import_scans`` that have these names."""
        saved = read_choices(settings_file) if settings_file else {}
        choices = Choices.of([*saved.items(), *values.items()])
        return cls(dataset_folder(bids_dir), choices, Choices.of(values), **options)

    @property
    def value_digests(self) -> set[str]:
        """A hash of each value and option, so that a record can note them without any series' name."""
        items = [(scope, *item) for scope, own in self.choices.scopes.items() for item in own.items()]
        items.append(("", "--series", sorted(self.series)))
        return {hashlib.sha256(repr(item).encode()).hexdigest()[:12] for item in items}


def import_scans(
    source: str | Path,
    bids_dir: str | Path,
    participant: str,
    session: str | None = None,
    values: Mapping[str, Any] | None = None,
    *,
    series: Collection[int] = (),
    settings_file: str | Path | None = None,
    save_settings: str | Path | None = None,
    trust_order: bool = False,
) -> list[ImportedSeries]:
    """Add one session's scans to a BIDS dataset, as ``aslflow import`` does.

    Parameters
    ----------
    source
        A folder or archive of one person's DICOM, or of dcm2niix's output. It is only read.
    bids_dir
        The dataset to make or add to.
    participant, session
        Labels, with or without ``sub-`` and ``ses-``.
    values
        Values that the headers lack, as for ``--set``: keyed by ``KEY`` or ``SERIES:KEY``, with times in
        seconds. They override those of ``settings_file``.
    series
        The numbers of the series to import; by default all.
    settings_file, save_settings
        A file to read such values from, and a file to save them in for the study's other subjects.
    trust_order
        If the image intensities contradict the stated order of the volumes, warn instead of refusing.

    Returns
    -------
    list of ImportedSeries
        One for each series. Check that each is ``complete``.

    Raises
    ------
    UsageError
        If ``bids_dir`` lies in the source, or ``values`` names a series that is not there.
    InputError
        If the source holds no scan.

    Examples
    --------
    >>> import_scans("dicom/", "study/", "01", values={"PostLabelingDelay": 2.0})  # doctest: +SKIP
    """
    source = Path(source)
    labels = label_of(participant, "sub"), None if session is None else label_of(session, "ses")
    request = ImportRequest.of(bids_dir, values or {}, settings_file, series=series, trust_order=trust_order)
    require_outside(request.root, source)
    digest = listing_digest(source)
    with scratch_folder() as scratch:
        scan = _read(source, scratch, series)
        unknown = sorted(set(request.typed.scopes) - {EVERY_SERIES} - _scopes_used(scan, request.typed))
        if unknown and not series:
            raise UsageError(
                f"--set names the series {unknown[0]!r}, which is not in the source. Use the number or "
                f"name of one of these: {', '.join(one.title for one in scan.series)}."
            )
        # Values that are saved are meant for the whole study.
        results = _write(scan, *labels, request, digest, Choices() if save_settings else request.typed)
    if save_settings:
        request.choices.save(Path(save_settings), scan.series)
    return results


def import_session(
    source: Path, subject: str, session: str | None, request: ImportRequest, digest: str, parent: Path
) -> tuple[list[ImportedSeries], frozenset[str]]:
    """Import one session of a study, and return its series and the scopes of ``--set`` that named one.

    Parameters
    ----------
    source, subject, session
        Its folder or archive, and its labels.
    request
        The dataset and the user's values.
    digest
        Identifies the source's contents, for a later call to recognise.
    parent
        Where to make its temporary folder.
    """
    require_outside(request.root, source)
    with scratch_folder(parent) as scratch:
        scan = _read(source, scratch, request.series)
        return _write(scan, subject, session, request, digest, None), _scopes_used(scan, request.typed)


def require_outside(root: Path, source: Path) -> None:
    """Raise a ``UsageError`` if the source is missing, or if the dataset would be written into it."""
    if root.is_file() or root.resolve().is_relative_to(source.resolve()):
        raise UsageError(
            f"The dataset {root} is a file, or lies inside the source folder, which aslflow never modifies. "
            "Choose a folder outside the source."
        )
    if not source.exists():
        raise UsageError(f"{source}: there is no such folder or archive.")


def _read(source: Path, scratch: Path, numbers: Collection[int]) -> Scan:
    """Convert a source's series in ``scratch``. A source that has none is refused."""
    scan = read_scan(gather(source, scratch), scratch, numbers)
    if scan.series or scan.unread:
        return scan
    if numbers:
        raise InputError(
            f"{source} contains no series {', '.join(map(str, numbers))}. Check the numbers given to "
            "--series, or omit that option to import every series."
        )
    raise InputError(
        f"{source} contains no MR DICOM files, and no NIfTI images with dcm2niix's JSON sidecars. To "
        "process a NIfTI image that has no sidecar, use `aslflow quantify`."
    )


def _scopes_used(scan: Scan, choices: Choices) -> frozenset[str]:
    every: Sequence[Series | Unread] = [*scan.series, *scan.unread]
    return frozenset(scope for scope in choices.scopes if any(selects(scope, one) for one in every))


def _write(
    scan: Scan, subject: str, label: str | None, request: ImportRequest, digest: str, personal: Choices | None
) -> list[ImportedSeries]:
    """Write a scan's series into the session ``label`` of a subject, and list the subject in the dataset."""
    root = request.root
    with locked(root / RECORDS, f"sub-{subject}"), (session := Session(root, subject, label)).importing():
        results = Importer(session, scan, request.choices, request.trust_order, personal).run()
        if written := [index for index, result in enumerate(results) if result.files]:
            with locked(root / RECORDS, "import"):
                warnings = list_subject(root / "participants.tsv", subject)
            first = results[written[0]]
            results[written[0]] = replace(first, warnings=(*first.warnings, *warnings))
        runs = [result for result in results if result.role == roles.ASL]
        if runs and all(run.complete for run in runs):
            codes = {code_of(text) for result in results for text in result.warnings}
            session.complete(digest, request.value_digests, codes)
    return results
