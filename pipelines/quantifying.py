"""Quantify one NIfTI series whose timing is given as arguments instead of in a BIDS sidecar."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import UsageError
from ..formats.bids.typed_dataset import write_typed_scan
from ..formats.bids.typed_scan import TypedScan
from ..formats.derivatives.folder import write_dataset_description
from ..formats.derivatives.records import RunRecord
from ..formats.io.locks import locked
from ..messages import Message
from .participant import process_dataset
from .settings import Settings

INPUT_FOLDER = Path("sourcedata", "quantify")


def quantify(
    scan: TypedScan,
    settings: Settings,
    *,
    on_message: Callable[[Message], None] | None = None,
    **running: Any,
) -> RunRecord:
    """Write a series as a one-run BIDS dataset and process it, as ``aslflow quantify`` does.

    Unlike the command, this corrects motion unless ``settings`` turns that off.

    Parameters
    ----------
    scan
        The images and their timing.
    settings
        As for ``process_dataset``. The dataset is written to ``sourcedata/quantify`` in ``output_dir``.
    on_message
        Called before processing starts, with each note or warning about the input.
    **running
        ``work_dir``, ``nprocs`` and the other keywords of ``process_dataset``.

    Returns
    -------
    RunRecord
        The run is named ``sub-01``. Check its ``error``.

    Raises
    ------
    UsageError
        Without an ``output_dir``, or if writing there would replace a dataset or an input.

    Examples
    --------
    >>> scan = TypedScan(asl="asl.nii.gz", casl=True, iaf="tc", plds=1.8, bolus=1.8)
    >>> quantify(scan, Settings(output_dir="out")).error  # doctest: +SKIP
    """
    if (output := settings.output_dir) is None:
        raise UsageError("quantify needs a folder for its results. Set Settings.output_dir.")
    dataset = output / INPUT_FOLDER
    if any(output.glob("sub-*")) and not dataset.is_dir():
        raise UsageError(
            f"{output} already contains subjects that aslflow quantify did not write. Its results are named "
            "sub-01, and could overwrite them. Choose another output folder."
        )
    given = [scan.asl, scan.calibration, scan.structural, scan.cblip, *settings.input_files()]
    if any(path and Path(path).resolve().is_relative_to(dataset.resolve()) for path in given):
        raise UsageError(
            f"An input file is inside {dataset}, which aslflow quantify overwrites. Move the file, or choose "
            "another output folder."
        )
    write_dataset_description(output, dataset)
    with locked(output / "logs", "quantify"):
        alpha_given = settings.constants.labeling_efficiency is not None
        for message in write_typed_scan(scan, dataset, settings.m0_scale, alpha_given):
            if on_message:
                on_message(message)
        (record,) = process_dataset(dataset, settings, **running)
    return record
