"""The fields that pass from dcm2niix's sidecar to ours. Anything not listed here stays behind."""

from __future__ import annotations

from typing import Any

from .series import Series

# No free text that an operator types, no date or time, and nothing that names a site or a scanner.
_KEPT = (
    "Manufacturer", "ManufacturersModelName", "SoftwareVersions", "MagneticFieldStrength", "ReceiveCoilName",
    "MRAcquisitionType", "ScanningSequence", "SequenceVariant", "ScanOptions", "SequenceName",
    "PulseSequenceType", "PulseSequenceDetails", "NonlinearGradientCorrection", "EchoTime", "EchoTime1",
    "EchoTime2", "FlipAngle", "PartialFourier", "ParallelReductionFactorInPlane", "DwellTime",
    "MultibandAccelerationFactor", "PhaseEncodingDirection", "PhaseEncodingAxis", "EffectiveEchoSpacing",
    "TotalReadoutTime", "EstimatedEffectiveEchoSpacing", "EstimatedTotalReadoutTime", "ReconMatrixPE",
    "AcquisitionVoxelSize", "LabelingPulseFlipAngle", "LabelingPulseAverageGradient",
    "LabelingPulseMaximumGradient", "Units", "SeriesNumber", "ConversionSoftware",
    "ConversionSoftwareVersion",
)  # fmt: skip


def shared_fields(series: Series, *more: str) -> dict[str, Any]:
    """What any kind of image keeps, and the fields named in ``more``."""
    return {key: series.fields[key] for key in (*_KEPT, *more) if key in series.fields}
