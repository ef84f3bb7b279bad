"""Pages for a 3D fingerprinting design and for a reconstruction."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..models.mrf3d.epg import fisp_signals
from ..models.mrf3d.matching import TissueMaps
from ..models.mrf3d.phantom import T1, T2
from ..models.mrf3d.protocol import Protocol
from ..models.mrf3d.sequence import PulseTrain
from ..models.mrf3d.tissues import synthetic_t1w
from .charts import COLOURS, Panel, Trace, chart
from .colours import HEAT, OCEAN, ColourScale, high_value
from .mosaic import mosaic
from .page import render

_TISSUE_NAMES = ("grey matter", "white matter", "CSF")
_SHOWN_FACTS = {
    "Method": "Method",
    "Groups": "Groups",
    "GroupsUsed": "Groups used",
    "EncodedSpace": "Encoded space",
    "FieldOfViewShift": "Shift to the field of view",
    "GradientDelay": "Gradient delay used, samples",
    "EstimatedGradientDelay": "Gradient delay in the data, samples",
    "CentralMisfit": "Misfit at the centre of k-space",
    "ReceiveCoils": "Receive coils",
    "VirtualCoils": "Virtual coils",
    "CoilEnergyKept": "Share of energy in the virtual coils",
    "Rank": "Basis functions",
    "Iterations": "Iterations",
    "Regularization": "Regularization",
    "BlockSize": "Block size",
    "FirstGroup": "First group starts from",
    "B0Correction": "B0 correction",
    "B1Correction": "B1 correction",
    "MedianMismatch": "Median mismatch",
}


def design_page(protocol: Protocol) -> str:
    """The protocol's figures and waveforms, as HTML."""
    gradient, raster = protocol.gradient, protocol.gradient_raster
    slew = np.abs(np.diff(gradient, prepend=0)) / raster / 1000
    times = np.arange(len(gradient)) * raster * 1000
    axes = [Trace(times, gradient.real, "x"), Trace(times, gradient.imag, "y", COLOURS[1])]
    waveforms = chart([Panel("mT/m", axes), Panel("T/m/s", [Trace(times, slew)])], "ms", height=160)
    rows = {
        "Scan time": f"{protocol.scan_duration:.1f} s",
        "Groups": f"{protocol.n_groups} of {len(protocol.train)} TRs (R = {protocol.acceleration:g})",
        "Rotations": protocol.scheme,
        "Voxels": f"{protocol.matrix} a side, of {protocol.fov / protocol.matrix:.3g} mm",
        "Readout": f"{len(protocol.spiral)} samples in {protocol.readout_duration * 1000:.2f} ms",
        "Sampling": f"every {protocol.dwell * 1e6:g} µs, at most {protocol.largest_step:.2f}/FOV apart",
        "Peak gradient": f"{np.abs(gradient).max():.1f} of {protocol.max_gradient:g} mT/m",
        "Peak slew rate": f"{slew.max():.1f} of {protocol.max_slew:g} T/m/s",
    }
    spiral = "Spiral", waveforms, "Gradients and slew rate before rotation, without rewinder or spoiler."
    return _page("3D fingerprinting design", [_train_figure(protocol.train), spiral], rows, {})


def recon_page(
    name: str, maps: TissueMaps, affine: np.ndarray, train: PulseTrain, facts: Mapping[str, Any]
) -> str:
    """The maps, with every warning and setting, as HTML. ``facts`` are those of the sidecars."""
    t1, t2 = (float(np.median(values[maps.mask])) for values in (maps.t1, maps.t2))
    brightness = ColourScale(1.1 * high_value(maps.pd))
    t1w = synthetic_t1w(maps)
    views = (
        ("T1", maps.t1, ColourScale(3.0, HEAT, "s"), f"Median {t1:.2f} s."),
        ("T2", maps.t2, ColourScale(0.2, OCEAN, "s"), f"Median {t2:.3f} s."),
        ("Proton density", maps.pd, brightness, "Arbitrary units, shaded by the receive coils."),
        ("Synthetic T1w", t1w, ColourScale(1.1 * high_value(t1w)), "Computed from T1 and proton density."),
        (
            "Mismatch",
            maps.mismatch,
            ColourScale(0.4, OCEAN, "fraction"),
            "Signal that the matched entry leaves unexplained. Noise and mixtures with CSF raise it.",
        ),
    )
    figures = [(title, mosaic(data, affine, maps.mask, scale), text) for title, data, scale, text in views]
    rows = {label: facts[key] for key, label in _SHOWN_FACTS.items() if key in facts}
    for key, setting in facts["Settings"].items():
        rows[key] = " ".join(f"{setting['Value']} {setting['Units']} ({setting['Source']})".split())
    rows["Input"] = ", ".join(facts["InputFiles"])
    return _page(
        f"{name}: 3D fingerprinting", [*figures, _motion_figure(facts), _train_figure(train)], rows, facts
    )


def _motion_figure(facts: Mapping[str, Any]) -> tuple[str, str, str]:
    distances = facts["GroupDisplacements"]
    groups = facts.get("GroupsUsed", np.arange(1, len(distances) + 1))
    caption = "Each group's shift from the head's usual place, plus its rotation as an arc at 50 mm."
    return "Head motion", chart([Panel("mm", [Trace(groups, distances)])], "group", height=160), caption


def _train_figure(train: PulseTrain) -> tuple[str, str, str]:
    trs = np.arange(1, len(train) + 1)
    signals = zip(fisp_signals(train, T1, T2)[:, 1], _TISSUE_NAMES, COLOURS, strict=False)
    panels = [
        Panel("degrees", [Trace(trs, train.flip_angles)]),
        Panel("signal / M0", [Trace(trs, *signal) for signal in signals]),
    ]
    return "Flip angles", chart(panels, "TR", height=160), "With the signals of typical tissues at 3 T."


def _page(title: str, figures: list[Any], rows: Mapping[str, Any], facts: Mapping[str, Any]) -> str:
    messages = {"warnings": facts.get("Warnings", []), "notes": facts.get("Notes", [])}
    return render(
        "mrf3d.html", title=title, figures=figures, rows=rows, tissues=facts.get("TissueMeans"), **messages
    )
