"""Convert DICOM files, or dcm2niix's output, to a BIDS dataset."""

from __future__ import annotations

import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, UsageError
from ..formats.bids.layout import dataset_folder
from ..formats.dicom import roles
from ..formats.dicom.choices import EVERY_SERIES, Choices, read_choices
from ..formats.dicom.dataset import RECORDS, Session, label_of
from ..formats.dicom.importer import ImportedSeries, Importer
from ..formats.dicom.scan import read_scan
from ..formats.dicom.sources import gather
from ..formats.io.locks import locked
from ..messages import Message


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
    source, root = Path(source), dataset_folder(bids_dir)
    labels = label_of(participant, "sub"), None if session is None else label_of(session, "ses")
    saved, typed = read_choices(settings_file) if settings_file else {}, dict(values or {})
    choices = Choices.of([*saved.items(), *typed.items()])
    if root.is_file() or root.resolve().is_relative_to(source.resolve()):
        raise UsageError(
            f"The dataset {root} is a file, or lies inside the source folder, which aslflow never modifies. "
            "Choose a folder outside the source."
        )
    with tempfile.TemporaryDirectory(prefix="aslflow-import-") as scratch:
        scan = read_scan(gather(source, Path(scratch)), Path(scratch), series)
        if not (scan.series or scan.failed or scan.ignored):
            if series:
                raise InputError(
                    f"{source} contains no series {', '.join(map(str, series))}. Check the numbers given to "
                    "--series, or omit that option to import every series."
                )
            raise InputError(
                f"{source} contains no MR DICOM files, and no NIfTI images with dcm2niix's JSON sidecars. To "
                "process a NIfTI image that has no sidecar, use `aslflow quantify`."
            )
        known = {EVERY_SERIES, *(name for one in scan.series for name in (str(one.number), one.name.lower()))}
        if (unknown := sorted(set(Choices.of(typed).scopes) - known)) and not (series or scan.failed):
            raise UsageError(
                f"--set names the series {unknown[0]!r}, which is not in the source. Use the number or "
                f"name of one of these: "
                f"{', '.join(one.title for one in scan.series)}."
            )
        with locked(root / RECORDS, "import"):
            results = Importer(Session(root, *labels), scan.series, choices, trust_order).run()
        if save_settings:
            choices.save(Path(save_settings), scan.series)
    results += [ImportedSeries(title, None, roles.ASL, problems=(cause,)) for title, cause in scan.failed]
    return results + [
        ImportedSeries(title, None, roles.SKIP, notes=(Message("import-left-out", why),))
        for title, why in scan.ignored
    ]
