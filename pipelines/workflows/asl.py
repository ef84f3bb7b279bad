"""The workflow of one ASL run."""

from __future__ import annotations

from pathlib import Path

from nipype import IdentityInterface, Node, Workflow

from ...formats.anatomy.discovery import AnatomySource
from ...formats.bids.names import entities
from ...formats.bids.run import Run
from ...interfaces.preprocessing.drift import RemoveDrift
from ...interfaces.quality.control import QualityControl
from ...models.estimators.catalogue import DIFFERENCES, FINGERPRINTS, SCANNER_MAP, Estimator, choose_estimator
from ..settings import Settings
from .fit import init_fit_wf, init_network_wf
from .preprocessing import init_preprocessing_wf
from .publishing import add_publishing
from .signal import init_differences_wf, init_fingerprints_wf, init_scanner_map_wf

_INPUTS = ["asl_file", "m0_files", "mask_file", "anatomy_file", "derivatives", "records"]
_OUTPUTS = [
    *("cbf_file", "maps", "relative", "mask_file", "series_file", "reference_file", "m0_file"),
    *("transforms_file", "confounds_file", "quality_file", "tissue_file", "out_files"),
]
_BUILDERS = {
    DIFFERENCES: (init_differences_wf, init_fit_wf),
    FINGERPRINTS: (init_fingerprints_wf, init_network_wf),
    SCANNER_MAP: (init_scanner_map_wf, init_fit_wf),
}


def init_asl_wf(
    run: Run, settings: Settings | None = None, *, anatomy: AnatomySource | None = None, name: str = "asl_wf"
) -> Workflow:
    """Quantify one run.

    Parameters
    ----------
    run
        From ``aslflow.formats.read_run``.
    settings
        Without an ``output_dir``, results stay in the work folder.
    anatomy
        If given, connect ``init_anatomy_wf(anatomy, settings)`` to ``inputnode.anatomy_file``.
    name
        Of the workflow.

    Returns
    -------
    Workflow
        Not yet run. ``outputnode.cbf_file`` is 3D on the run's grid, in mL/100 g/min unless
        ``outputnode.relative``.

    Notes
    -----
    The fields of ``inputnode`` are all optional: ``asl_file`` and ``m0_files`` replace the run's voxels,
    ``mask_file`` the computed mask, and ``anatomy_file`` is as above. docs/python.md describes the others,
    and those of ``outputnode``.
    """
    settings = settings or Settings()
    estimator = choose_estimator(settings.estimator, run.acquisition)
    init_signal, init_fit = _BUILDERS[estimator.signal]
    inputnode = Node(IdentityInterface(_INPUTS, asl_file=None, anatomy_file=None), "inputnode")
    inputnode.inputs.m0_files = [str(path) for path in run.m0.files]
    inputnode.inputs.mask_file = settings.mask and str(settings.mask)
    prepare, signal = init_preprocessing_wf(run, settings), init_signal(run, settings)
    drift, (blur, pure) = _drift(settings, estimator), _partial_volume(anatomy)
    register, fit = _coregistration(run, settings, anatomy), init_fit(run, settings, estimator)
    csf = _csf_calibration(run, settings)
    spaces, quality = spaces_node(run.image, settings, anatomy), _quality(run, settings)
    outputnode = Node(IdentityInterface(_OUTPUTS, mandatory_inputs=False), "outputnode")

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, prepare, [("asl_file", "inputnode.asl_file"), ("m0_files", "inputnode.m0_files"),
                              ("mask_file", "inputnode.user_mask_file"),
                              ("anatomy_file", "inputnode.anatomy_file")]),
        (prepare, drift, [("outputnode.acquisition", "acquisition"), ("outputnode.mask_file", "mask_file"),
                          ("outputnode.series_file", "series_file")]),
        (drift, signal, [("series_file", "inputnode.series_file")]),
        (drift, fit, [("series_file", "inputnode.series_file")]),
        (prepare, signal, [("outputnode.acquisition", "inputnode.acquisition"),
                           ("outputnode.m0_volumes_file", "inputnode.m0_volumes_file"),
                           ("outputnode.mask_file", "inputnode.mask_file")]),
        (prepare, signal, [("outputnode.physiology", "inputnode.physiology")]),
        (prepare, fit, [("outputnode.physiology", "inputnode.physiology")]),
        (prepare, quality, [("outputnode.physiology", "physiology")]),
        (inputnode, register, [("anatomy_file", "anatomy_file")]),
        (prepare, register, [("outputnode.reference_file", "reference_file"),
                             ("outputnode.mask_file", "mask_file")]),
        (signal, register, [("outputnode.perfusion_file", "perfusion_file")]),
        (prepare, fit, [("outputnode.acquisition", "inputnode.series_timing"),
                        ("outputnode.mask_file", "inputnode.mask_file")]),
        (inputnode, csf, [("anatomy_file", "anatomy_file")]),
        (prepare, csf, [("outputnode.mask_file", "mask_file")]),
        (signal, csf, [("outputnode.differences_file", "differences_file"), ("outputnode.m0_file", "m0_file"),
                       ("outputnode.csf_gain", "csf_gain")]),
        (register, csf, [("tissue_file", "tissue_file"), ("transform_file", "transform_file")]),
        (csf, fit, [("differences_file", "inputnode.differences_file"), ("m0_file", "inputnode.m0_file")]),
        (signal, fit, [("outputnode.t2_file", "inputnode.t2_file"),
                       ("outputnode.difference_timing", "inputnode.difference_timing"),
                       ("outputnode.excluded_volumes", "inputnode.excluded_volumes"),
                       ("outputnode.m0_measured", "inputnode.m0_measured"),
                       ("outputnode.relative", "inputnode.relative")]),
        (prepare, blur, [("outputnode.acquisition", "acquisition"), ("outputnode.mask_file", "mask_file")]),
        (signal, blur, [("outputnode.perfusion_file", "perfusion_file")]),
        (register, blur, [("tissue_file", "tissue_file")]),
        (blur, fit, [("seen_tissue_file", "inputnode.tissue_file")]),
        (prepare, pure, [("outputnode.mask_file", "mask_file")]),
        (signal, pure, [("outputnode.relative", "relative")]),
        (csf, pure, [("m0_file", "m0_file")]),
        (register, pure, [("tissue_file", "tissue_file")]),
        (blur, pure, [("seen_tissue_file", "seen_tissue_file")]),
        (fit, pure, [("outputnode.maps", "maps"), ("outputnode.sds", "sds"),
                     ("outputnode.parameters", "parameters")]),
        (pure, spaces, [("corrected", "corrected")]),
        (inputnode, spaces, [("anatomy_file", "anatomy_file")]),
        (prepare, spaces, [("outputnode.mask_file", "mask_file")]),
        (signal, spaces, [("outputnode.relative", "relative")]),
        (register, spaces, [("tissue_file", "tissue_file"), ("transform_file", "transform_file")]),
        (fit, spaces, [("outputnode.maps", "maps"), ("outputnode.parameters", "parameters"),
                       ("outputnode.conditions", "conditions"), ("fit.derivatives", "fit_files")]),
        (prepare, quality, [("outputnode.acquisition", "acquisition"), ("outputnode.mask_file", "mask_file"),
                            ("outputnode.raw_series_file", "raw_series_file"),
                            ("outputnode.series_file", "series_file"),
                            ("outputnode.reference_file", "reference_file"),
                            ("outputnode.motion_file", "motion_file")]),
        (csf, quality, [("differences_file", "differences_file")]),
        (signal, quality, [("outputnode.difference_timing", "difference_timing"),
                           ("outputnode.excluded_volumes", "excluded_volumes"),
                           ("outputnode.relative", "relative")]),
        (prepare, quality, [("load.record", "loading_record")]),
        (signal, quality, [("outputnode.calibration_record", "calibration_record"),
                           ("outputnode.subtraction_record", "subtraction_record")]),
        (register, quality, [("tissue_file", "tissue_file")]),
        (fit, quality, [("fit.derivatives", "fit_files")]),
        (pure, quality, [("derivatives", "corrected_files")]),
        (fit, quality, [("outputnode.maps", "maps"), ("outputnode.parameters", "parameters"),
                        ("outputnode.predicted_file", "predicted_file")]),
        (prepare, outputnode, [("outputnode.mask_file", "mask_file"),
                               ("outputnode.series_file", "series_file"),
                               ("outputnode.reference_file", "reference_file"),
                               ("outputnode.transforms_file", "transforms_file")]),
        (signal, outputnode, [("outputnode.relative", "relative")]),
        (csf, outputnode, [("m0_file", "m0_file")]),
        (register, outputnode, [("tissue_file", "tissue_file")]),
        (fit, outputnode, [("outputnode.cbf_file", "cbf_file"), ("outputnode.maps", "maps")]),
        (quality, outputnode, [("confounds_file", "confounds_file"), ("quality_file", "quality_file")]),
    ])  # fmt: skip
    if settings.output_dir is not None:
        add_publishing(workflow, run, settings, anatomy)
    return workflow


def _absent(name: str, *fields: str) -> Node:
    """Stands in for a step that the run has no use for. Nipype drops it before running."""
    return Node(IdentityInterface(list(fields)), name)


def _drift(settings: Settings, estimator: Estimator) -> Node:
    if "drift" in settings.ignore or estimator.signal != DIFFERENCES:
        return _absent("no_drift", "acquisition", "mask_file", "series_file")
    return Node(RemoveDrift(), "drift")


def _coregistration(run: Run, settings: Settings, anatomy: AnatomySource | None) -> Node:
    if anatomy is None:
        inputs = ("anatomy_file", "reference_file", "mask_file", "perfusion_file")
        return _absent("no_coregistration", *inputs, "tissue_file", "transform_file")
    from ...formats.anatomy.user_transform import transform_for
    from ...interfaces.anatomy.coregistration import Coregister

    step = Coregister(
        user_mask=settings.mask is not None,
        user_transform_file=transform_for(run.image, settings.asl_to_t1w),
        original_t1w_file=str(anatomy.t1w),
        num_threads=settings.omp_nthreads,
    )
    return Node(step, "coregistration", mem_gb=1.0)


def _csf_calibration(run: Run, settings: Settings) -> Node:
    if settings.calibration != "csf":
        inputs = ("anatomy_file", "mask_file", "csf_gain", "tissue_file", "transform_file")
        return _absent("no_csf", *inputs, "differences_file", "m0_file")
    from ...interfaces.preprocessing.csf_calibration import CalibrateWithCsf

    return Node(CalibrateWithCsf(run=run, overrides=settings.constants), "csf")


def _partial_volume(anatomy: AnatomySource | None) -> tuple[Node, Node]:
    if anatomy is None:
        shared = ("mask_file", "tissue_file", "seen_tissue_file")
        return (
            _absent("no_blur", *shared, "acquisition", "perfusion_file"),
            _absent(
                "no_partial_volume",
                *(*shared, "relative", "m0_file", "maps", "sds", "parameters", "corrected", "derivatives"),
            ),
        )
    from ...interfaces.anatomy.partial_volume import CorrectPartialVolume, EstimateBlur

    return Node(EstimateBlur(), "blur"), Node(CorrectPartialVolume(), "partial_volume")


def spaces_node(image: Path, settings: Settings, anatomy: AnatomySource | None) -> Node:
    """Other spaces and regional tables, with the atlases that apply to this ASL image."""
    if anatomy is None and not (settings.atlas or settings.output_spaces):
        inputs = ("anatomy_file", "mask_file", "relative", "tissue_file", "transform_file")
        return _absent("no_spaces", *inputs, "maps", "parameters", "corrected", "conditions", "fit_files")
    from ...formats.atlases.atlas import describe_atlas
    from ...interfaces.anatomy.spaces import SpatialOutputs

    found, described = entities(image), map(describe_atlas, dict.fromkeys(settings.atlas))
    atlases = [atlas for atlas in described if atlas.applies_to(found["sub"], found.get("ses"))]
    step = SpatialOutputs(
        output_spaces=list(settings.output_spaces),
        atlases=atlases,
        atlas_files=[path for atlas in atlases for path in (atlas.image, atlas.table) if path],
    )
    return Node(step, "spaces", mem_gb=1.0)


def _quality(run: Run, settings: Settings) -> Node:
    step = QualityControl(
        run=run,
        source_files=list(run.m0.files),
        m0_scale=settings.m0_scale,
        user_mask=settings.mask is not None,
        motion_estimated="motion" not in settings.ignore
        and len(run.acquisition.indices("label", "control")) > 0,
    )
    return Node(step, "quality")
