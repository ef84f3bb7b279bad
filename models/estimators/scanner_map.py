"""The estimator for a run that holds only the CBF map that the scanner computed."""

from __future__ import annotations

from ...messages import Message
from .contract import Estimate, FitInput


def pass_through(data: FitInput) -> Estimate:
    """Return the mean of the series' ``cbf`` volumes as the CBF map, with a warning that it is unchecked."""
    assert data.series is not None and data.series_timing is not None
    warning = Message(
        "scanner-cbf",
        "The run has no label or control images, so the scanner's own CBF map was masked and otherwise left "
        "unchanged. Its model, constants and units could not be checked. To quantify CBF here, export the "
        "label and control images.",
    )
    return Estimate(
        maps={"cbf": data.series[:, data.series_timing.indices("cbf")].mean(axis=1)},
        sd={},
        predicted=data.series[:, :0],
        model="the scanner, whose map was masked and otherwise unchanged",
        equation="",
        warnings=(warning,),
    )
