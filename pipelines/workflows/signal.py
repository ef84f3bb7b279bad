"""From an aligned series to what an estimator is given. Each kind of signal has its builder."""

from __future__ import annotations

from nipype import IdentityInterface, Node, Workflow

from ...formats.bids.run import Run
from ...interfaces.preprocessing.calibration import Calibration
from ...interfaces.preprocessing.echoes import StaticT2
from ...interfaces.preprocessing.scaling import M0Scaling
from ...interfaces.preprocessing.subtraction import Subtraction
from ..settings import Settings

_INPUTS = ["acquisition", "series_file", "m0_volumes_file", "mask_file"]
_OUTPUTS = [
    "m0_file",
    "m0_measured",
    "csf_gain",
    "t2_file",
    "relative",
    "differences_file",
    "difference_timing",
    "excluded_volumes",
    "perfusion_file",
    "calibration_record",
    "subtraction_record",
]


def init_differences_wf(run: Run, settings: Settings, name: str = "signal_wf") -> Workflow:
    """Calibrate, subtract, and divide the differences by the M0 of blood."""
    inputnode = Node(IdentityInterface([*_INPUTS, "physiology"]), "inputnode")
    calibration = _calibration(run, settings)
    subtraction = Node(Subtraction(reject_outliers="outliers" not in settings.ignore), "subtraction")
    scaling = Node(M0Scaling(constants=run.constants(settings.constants)), "scaling")
    outputnode = Node(IdentityInterface(_OUTPUTS), "outputnode")

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, calibration, [("acquisition", "acquisition"), ("series_file", "series_file"),
                                  ("m0_volumes_file", "m0_volumes_file"), ("mask_file", "mask_file"),
                                  ("physiology", "physiology")]),
        (inputnode, subtraction, [("acquisition", "acquisition"), ("series_file", "series_file"),
                                  ("mask_file", "mask_file")]),
        (inputnode, scaling, [("mask_file", "mask_file")]),
        (calibration, scaling, [("m0_file", "m0_file")]),
        (subtraction, scaling, [("deltam_file", "deltam_file"), ("difference_timing", "difference_timing")]),
        (calibration, outputnode, [("m0_measured", "m0_measured"), ("relative", "relative"),
                                   ("csf_gain", "csf_gain"), ("record", "calibration_record")]),
        (subtraction, outputnode, [("record", "subtraction_record"),
                                   ("difference_timing", "difference_timing"),
                                   ("mean_file", "perfusion_file"),
                                   ("excluded_volumes", "excluded_volumes")]),
        (scaling, outputnode, [("differences_file", "differences_file"), ("m0_file", "m0_file")]),
    ])  # fmt: skip
    if run.acquisition.readout.n_echoes > 1:
        t2 = Node(StaticT2(source=run.m0), "t2")
        workflow.connect([
            (inputnode, t2, [(field, field) for field in _INPUTS]),
            (t2, outputnode, [("t2_file", "t2_file")]),
        ])  # fmt: skip
    return workflow


def init_fingerprints_wf(run: Run, settings: Settings, name: str = "signal_wf") -> Workflow:
    """Only calibrate: fingerprints are not subtracted."""
    inputnode = Node(IdentityInterface([*_INPUTS, "physiology"]), "inputnode")
    calibration = _calibration(run, settings)
    outputnode = Node(IdentityInterface(_OUTPUTS), "outputnode")

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, calibration, [("acquisition", "acquisition"), ("series_file", "series_file"),
                                  ("m0_volumes_file", "m0_volumes_file"), ("mask_file", "mask_file"),
                                  ("physiology", "physiology")]),
        (calibration, outputnode, [("m0_file", "m0_file"), ("m0_measured", "m0_measured"),
                                   ("relative", "relative")]),
    ])  # fmt: skip
    return workflow


def init_scanner_map_wf(run: Run, settings: Settings, name: str = "signal_wf") -> Workflow:
    """Nothing: the scanner's own CBF needs neither calibration nor subtraction."""
    outputnode = Node(IdentityInterface(_OUTPUTS, relative=False), "outputnode")
    workflow = Workflow(name)
    workflow.add_nodes([Node(IdentityInterface([*_INPUTS, "physiology"]), "inputnode"), outputnode])
    return workflow


def _calibration(run: Run, settings: Settings) -> Node:
    voxelwise = settings.calibration == "voxelwise"
    step = Calibration(
        source=run.m0,
        constants=run.constants(settings.constants),
        m0_scale=settings.m0_scale,
        smooth_kernel=settings.smooth_kernel if voxelwise else 0.0,
        t1_map_file=str(settings.t1_map) if settings.t1_map and voxelwise else None,
    )
    return Node(step, "calibration")
