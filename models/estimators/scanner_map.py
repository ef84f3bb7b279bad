"""A run that holds nothing but the scanner's own CBF map."""

from __future__ import annotations

from ...messages import Message
from .contract import Estimate, FitInput


def pass_through(data: FitInput) -> Estimate:
    """The mean of the series' cbf volumes."""
    assert data.series is not None and data.series_timing is not None
    warning = Message(
        "scanner-cbf",
        "CBF is the scanner's own map, masked and otherwise unchanged. Its model, constants and units could "
        "not be checked.",
    )
    return Estimate(
        maps={"cbf": data.series[:, data.series_timing.indices("cbf")].mean(axis=1)},
        sd={},
        predicted=data.series[:, :0],
        model="the scanner, whose map was masked and otherwise unchanged",
        equation="",
        warnings=(warning,),
    )
