"""The XML header of an ISMRMRD file. Settings are in mm, degrees and seconds."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...models.mrf3d.protocol import Protocol
from ...models.mrf3d.sequence import FEWEST_TRS
from .arrays import reading

KIND = "ISMRMRD"


def _read(path: Path) -> Any:
    import h5py
    from ismrmrd import xsd

    with reading(path, KIND), h5py.File(path, "r") as file, warnings.catch_warnings(action="ignore"):
        return xsd.CreateFromDocument(file["dataset/xml"][0])


def read_sequence(path: Path) -> dict[str, Any]:
    """Those of flip_angles, tr, te and ti that the header gives."""
    if not (sequence := _read(path).sequenceParameters):
        return {}
    settings: dict[str, Any] = {}
    # Converters list the few values of the scanner's protocol, which are not a train.
    if len(sequence.flipAngle_deg) >= FEWEST_TRS:
        settings["flip_angles"] = tuple(map(float, sequence.flipAngle_deg))
    with reading(path, KIND):
        times = {"tr": sequence.TR, "te": sequence.TE, "ti": sequence.TI}
        settings |= {name: ms[0] / 1000 for name, ms in times.items() if ms}
        if len(sequence.TR) >= FEWEST_TRS:
            settings["tr"] = tuple(tr / 1000 for tr in sequence.TR)
    return settings


def read_spaces(path: Path, index: int) -> list[dict[str, Any]]:
    """``matrix`` and ``fov`` of an encoding's encoded and recon space; neither for one that is not 3D."""
    encodings = _read(path).encoding
    if index >= len(encodings):
        raise InputError(
            f"{path}: its readouts belong to encoding {index}, counted from 0, but the header describes "
            f"{len(encodings)}. Convert the raw data again."
        )
    spaces = []
    with reading(path, KIND):
        for space in (encodings[index].encodedSpace, encodings[index].reconSpace):
            matrix, fov = ((sides.x, sides.y, sides.z) for sides in (space.matrixSize, space.fieldOfView_mm))
            spaces.append({"matrix": matrix, "fov": fov} if min(matrix) > 1 and min(fov) > 0 else {})
    return spaces


def header_xml(protocol: Protocol) -> str:
    """The header of a simulated scan."""
    from ismrmrd import xsd

    train, matrix, fov = protocol.train, protocol.matrix, protocol.fov
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=matrix, y=matrix, z=matrix),
        fieldOfView_mm=xsd.fieldOfViewMm(x=fov, y=fov, z=fov),
    )
    encoding = xsd.encodingType(
        encodedSpace=space,
        reconSpace=space,
        encodingLimits=xsd.encodingLimitsType(),
        trajectory=xsd.trajectoryType.SPIRAL,
    )
    sequence = xsd.sequenceParametersType(
        TR=[tr * 1000 for tr in train.tr],
        TE=[train.te * 1000],
        TI=[train.ti * 1000],
        flipAngle_deg=list(train.flip_angles),
    )
    at_3_tesla = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=127_732_434)
    return xsd.ToXML(
        xsd.ismrmrdHeader(experimentalConditions=at_3_tesla, encoding=[encoding], sequenceParameters=sequence)
    )
