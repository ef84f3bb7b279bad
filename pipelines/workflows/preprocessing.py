"""From a run's files to an aligned series and its brain mask."""

from __future__ import annotations

from nipype import IdentityInterface, Node, Workflow

from ...formats.bids.run import Run
from ...interfaces.preprocessing.loading import LoadRun
from ...interfaces.preprocessing.masking import BrainMask
from ...interfaces.preprocessing.motion import EstimateMotion
from ...interfaces.preprocessing.physiology import ChoosePhysiology
from ...interfaces.preprocessing.resampling import ResampleRun
from ..planning import with_fieldmap
from ..settings import Settings
from .distortion import init_distortion_wf


def init_preprocessing_wf(run: Run, settings: Settings, name: str = "preprocessing_wf") -> Workflow:
    """Load, estimate transforms, resample once through all of them, and find the brain."""
    run, fieldmap = with_fieldmap(run, settings)
    threads = settings.omp_nthreads
    inputnode = Node(
        IdentityInterface(["asl_file", "m0_files", "user_mask_file", "anatomy_file"]), "inputnode"
    )
    load = Node(
        LoadRun(run=run, source_files=list(run.inputs), ignore_slice_timing="slicetiming" in settings.ignore),
        "load",
    )
    # A replaced input can keep its size and date, and every later step follows from this one.
    load.config = {"execution": {"hash_method": "content"}}
    motion = Node(EstimateMotion(enabled="motion" not in settings.ignore, num_threads=threads), "motion")
    resample = Node(ResampleRun(num_threads=threads), "resample")
    mask = Node(BrainMask(), "mask")
    blood = (settings.constants.t1_blood, settings.constants.hematocrit, run.hematocrit)
    physiology = Node(
        ChoosePhysiology(population=settings.population, age=run.age, t1_blood_given=any(blood)), "physiology"
    )
    outputs = [
        "physiology",
        "acquisition",
        "raw_series_file",
        "series_file",
        "m0_volumes_file",
        "motion_file",
        "transforms_file",
    ]
    outputnode = Node(IdentityInterface([*outputs, "mask_file", "reference_file"]), "outputnode")

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, load, [("asl_file", "asl_file")]),
        (inputnode, motion, [("m0_files", "m0_files")]),
        (load, motion, [("series_file", "series_file"), ("acquisition", "acquisition")]),
        (inputnode, resample, [("m0_files", "m0_files")]),
        (load, resample, [("series_file", "series_file"), ("acquisition", "acquisition"),
                          ("usable_file", "usable_file")]),
        (motion, resample, [("transforms", "transforms")]),
        (inputnode, mask, [("user_mask_file", "user_mask_file"), ("anatomy_file", "anatomy_file")]),
        (load, mask, [("acquisition", "acquisition")]),
        (resample, mask, [("series_file", "series_file"), ("m0_volumes_file", "m0_volumes_file"),
                          ("usable_file", "usable_file")]),
        (mask, physiology, [("mask_file", "mask_file")]),
        (physiology, outputnode, [("physiology", "physiology")]),
        (load, outputnode, [("acquisition", "acquisition"), ("series_file", "raw_series_file")]),
        (motion, outputnode, [("motion_file", "motion_file"), ("transforms_file", "transforms_file")]),
        (resample, outputnode, [("series_file", "series_file"), ("m0_volumes_file", "m0_volumes_file")]),
        (mask, outputnode, [("mask_file", "mask_file"), ("reference_file", "reference_file")]),
    ])  # fmt: skip
    if fieldmap.source is None:
        workflow.connect(motion, "m0_transforms", resample, "m0_transforms")
        return workflow
    resample.inputs.readout = fieldmap.source.readout
    resample.inputs.m0_readouts = list(fieldmap.source.m0_readouts)
    field = init_distortion_wf(fieldmap.source)
    workflow.connect([
        (inputnode, field, [("m0_files", "inputnode.m0_files")]),
        (load, field, [("series_file", "inputnode.series_file"), ("acquisition", "inputnode.acquisition")]),
        (motion, field, [("transforms", "inputnode.transforms"),
                         ("m0_transforms", "inputnode.m0_transforms")]),
        (field, resample, [("outputnode.field_file", "field_file"),
                           ("outputnode.m0_transforms", "m0_transforms")]),
    ])  # fmt: skip
    return workflow
