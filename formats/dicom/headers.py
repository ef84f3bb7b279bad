"""Reading with pydicom what dcm2niix does not report: whose a file is, and what each frame holds."""

from __future__ import annotations

import re
import struct
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import pydicom
from pydicom import filereader
from pydicom.dataset import Dataset
from pydicom.tag import BaseTag, Tag
from pydicom.uid import DeflatedExplicitVRLittleEndian, ExplicitVRBigEndian, ImplicitVRLittleEndian

from ...errors import InputError
from .series import Frame

PERSON = ("PatientID", "PatientName", "PatientBirthDate", "PatientSex")
SITE = ("InstitutionName", "StationName")
# What tells two examinations apart after all were given one pseudonym.
EXAMINATION = (
    "PatientAge", "PatientWeight", "PatientSize", "StudyDate", "DeviceSerialNumber", "ManufacturerModelName",
)  # fmt: skip
_SERIES = ("SeriesInstanceUID", "SeriesNumber", "SeriesDescription", "ProtocolName", "StudyInstanceUID")
_SHARED = (*PERSON, *SITE, *EXAMINATION, *_SERIES, "Modality", "Rows", "ImageType")
_INSTANCE = ("SOPInstanceUID", "InstanceNumber")
# Private DICOM tags.
_PHILIPS_LABEL = 0x20051429  # label or control
_PHILIPS_PHASE = 0x20011008  # the number of a Look-Locker readout
_PHILIPS_BEGIN = 0x200510A0  # the start time of a repeat
_GE_TECHNIQUE = 0x004310A3  # the ASL contrast technique
_GE_DURATION = 0x004310A5  # the labeling duration
_GE_CV0 = 0x001910A7  # the first user control variable
_GE_SEQUENCES = (0x0019109C, 0x0019109E)  # the pulse sequence's names
_CONTEXTS = {"L": "label", "C": "control", "M": "m0scan"}
_GE_CONTEXTS = {"PSEUDOCONTINUOUS": "deltam", "CONTINUOUS": "m0scan"}
_ASL_MODULE = (
    "ArterialSpinLabelingContrast",
    "ASLCrusherFlag",
    "ASLBolusCutoffFlag",
    "ASLBolusCutoffTechnique",
    "ASLBolusCutoffDelayTime",
)
_PRIVATE = (_PHILIPS_LABEL, _PHILIPS_PHASE, _PHILIPS_BEGIN, _GE_TECHNIQUE, _GE_DURATION)
_FRAME: tuple[str | int, ...] = (
    "Manufacturer", "ASLContext", "FrameAcquisitionDateTime", "AcquisitionTime", "TemporalPositionIdentifier",
    "TemporalPositionIndex", "AcquisitionNumber", "NominalCardiacTriggerDelayTime", "TriggerTime",
    "InversionTime", "ASLPulseTrainDuration", "RepetitionTime", "ImagePositionPatient",
    "SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence", "PixelData", *_PRIVATE,
    *(tag & 0xFFFF0000 | tag >> 8 & 0xFF for tag in _PRIVATE),  # the tags that name their owners
)  # fmt: skip
_TEXT_VRS = ("CS", "DS", "DT", "IS", "LO", "SH", "TM", "UI")
_ASCCONV = re.compile(rb"### ASCCONV BEGIN.*?### ASCCONV END", re.DOTALL)
_ENTRY = re.compile(r"^([\w.\[\]]+)\s*=\s*(-?\d+\.?\d*(?:e[-+]?\d+)?)\s*$", re.MULTILINE)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn pydicom's failures into an ``InputError``, and hide its warnings, which can quote names.

    pydicom parses lazily, so the block must also cover every use of the dataset.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{path}: this DICOM file is damaged ({type(error).__name__}). Export it again."
            ) from error


def read_dataset(path: Path) -> Dataset:
    """Read a file's header without its pixels. Call it within ``reading``."""
    return pydicom.dcmread(path, stop_before_pixels=True, force=True)


def read_identity(path: Path, decoded: dict[Any, dict[str, str]]) -> tuple[dict[str, str], tuple[str, ...]]:
    """Return the tags that identify a file's person, examination and series, and its own ID and number.

    Decoding a value takes pydicom far longer than finding it. So files with equal tags share one dict, which
    is kept in ``decoded`` between calls.
    """
    with reading(path):
        dataset = _read_tags(path, _SHARED + _INSTANCE)
        key = tuple(repr(getattr(dataset.get_item(tag), "value", None)) for tag in _tags(_SHARED))
        if key not in decoded:
            decoded[key] = {name: _text(dataset.get(name)) for name in _SHARED}
        return decoded[key], tuple(_text(_get(dataset, name)) for name in _INSTANCE)


def read_frames(path: Path) -> tuple[list[Frame], bytes]:
    """Return a file's frames, and its pixel data as stored."""
    with reading(path):
        dataset = _read_tags(path, _FRAME)
        pixels = dataset.get_item(_tag("PixelData"))
        return list(frames_of(dataset)), getattr(pixels, "value", None) or b""


def _read_tags(path: Path, keys: tuple[str | int, ...]) -> Dataset:
    """Read only these elements. For a standard file, this takes a fraction of the time of ``dcmread``."""
    tags: list[Any] = list(_tags(keys))
    last = int(tags[-1])
    with open(path, "rb") as file:
        if file.read(132)[128:] == b"DICM":
            meta = filereader.read_dataset(file, False, True, stop_when=lambda tag, *_: tag >> 16 != 2)
            syntax = _text(_get(meta, "TransferSyntaxUID"))
            if syntax not in ("", DeflatedExplicitVRLittleEndian, ExplicitVRBigEndian):
                implicit = syntax == ImplicitVRLittleEndian
                return filereader.read_dataset(
                    file, implicit, True, stop_when=lambda tag, *_: int(tag) > last, specific_tags=tags
                )
    return pydicom.dcmread(path, force=True, specific_tags=tags)


@cache
def _tag(key: str | int) -> BaseTag:
    return Tag(key)


@cache
def _tags(keys: tuple[str | int, ...]) -> tuple[BaseTag, ...]:
    return tuple(sorted(map(_tag, keys)))


def frames_of(dataset: Dataset) -> Iterator[Frame]:
    """Yield the frames of a classic or an enhanced DICOM file."""
    return map(_frame, _elements(dataset))


def read_protocol(path: Path) -> dict[str, Any]:
    """Return a series' settings from one of its files. ``tagged`` is true if frames are marked as ASL."""
    with reading(path):
        elements = next(_elements(read_dataset(path)))
        protocol: dict[str, Any] = {key: _text(_get(elements, key)) for key in _ASL_MODULE}
        protocol["tagged"] = _frame(elements).context is not None
        if _vendor(elements).startswith("GE"):
            protocol["sequence"] = " ".join(_text(_get(elements, tag)) for tag in _GE_SEQUENCES)
            protocol |= {f"CV{index}": _number(_get(elements, _GE_CV0 + index)) for index in range(4, 8)}
        elif block := _ASCCONV.search(path.read_bytes()):
            text = (
                block[0].decode("latin-1").replace("sWiPMem", "sWipMem").replace("sCoilSelectMeas.dO", "dO")
            )
            protocol |= {key: float(value) for key, value in _ENTRY.findall(text)}
        return protocol


def _elements(dataset: Dataset) -> Iterator[Mapping[int, Any]]:
    """Yield each frame's elements by tag. A frame's own override those that all frames share."""
    if not (frames := _get(dataset, "PerFrameFunctionalGroupsSequence")):
        yield dataset  # type: ignore[misc]
        return
    shared: dict[int, Any] = {element.tag: element for element in dataset}
    for group in dataset.get("SharedFunctionalGroupsSequence") or ():
        shared |= {element.tag: element for element in group.iterall()}
    for frame in frames:
        yield shared | {element.tag: element for element in frame.iterall()}


def _frame(elements: Mapping[int, Any]) -> Frame:
    def number(*keys: str | int, scale: float = 1) -> float | None:
        values = (_number(_get(elements, key)) for key in keys)
        return next((value / scale for value in values if value is not None), None)

    # A private tag means what it does only in its vendor's files.
    philips, ge = map(_vendor(elements).startswith, ("PHILIPS", "GE"))
    word = _text(_get(elements, "ASLContext")) or (_text(_get(elements, _PHILIPS_LABEL)) if philips else "")
    clock = _text(_get(elements, "FrameAcquisitionDateTime"))[8:] or _text(_get(elements, "AcquisitionTime"))
    parts = re.match(r"(\d\d):?(\d\d):?(\d\d(?:\.\d+)?)", clock)
    time = 3600 * int(parts[1]) + 60 * int(parts[2]) + float(parts[3]) if parts else None
    position = _get(elements, "ImagePositionPatient") or ()
    return Frame(
        context=_GE_CONTEXTS.get(_text(_get(elements, _GE_TECHNIQUE)))
        if ge
        else _CONTEXTS.get(word[:1].upper()),
        dynamic=number("TemporalPositionIdentifier", "TemporalPositionIndex"),
        phase=number(_PHILIPS_PHASE) if philips else None,
        acquisition=number("AcquisitionNumber"),
        time=number(_PHILIPS_BEGIN) if philips else time,
        trigger=number("NominalCardiacTriggerDelayTime", "TriggerTime", scale=1000),
        inversion=number("InversionTime", scale=1000),
        duration=number(_GE_DURATION if ge else "ASLPulseTrainDuration", scale=1000),
        repetition_time=number("RepetitionTime", scale=1000),
        position=tuple(map(float, position.split(b"\\") if isinstance(position, bytes) else position)),
    )


def _vendor(elements: Mapping[int, Any]) -> str:
    return _text(_get(elements, "Manufacturer")).upper()


def _get(elements: Mapping[int, Any] | Dataset, key: str | int) -> Any:
    """Return an element's value, or None. Text that pydicom has not decoded yet is left as bytes."""
    tag = _tag(key)
    element = elements.get_item(tag) if isinstance(elements, Dataset) else elements.get(tag)
    if element is None:
        return None
    return element.value if element.VR in _TEXT_VRS else elements[tag].value


def _text(value: Any) -> str:
    """Return a value as text. A private element without a value representation comes as bytes."""
    text = value.decode("latin-1") if isinstance(value, bytes) else "" if value is None else str(value)
    return text.strip(" \0")


def _number(value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, list | pydicom.multival.MultiValue):
        value = value[0] if value else None
    try:
        return float(_text(value))
    except ValueError:
        return struct.unpack("<f", value)[0] if isinstance(value, bytes) and len(value) == 4 else None
