"""The workflow of one ASL run."""

from __future__ import annotations

from nipype import IdentityInterface, Node, Workflow

from ...formats.anatomy import AnatomySource
from ...formats.bids.names import entities
from ...formats.bids.run import Run
from ...formats.derivatives import is_current
from ...interfaces.calibration import Calibration, M0Scaling
from ...interfaces.derivatives import WriteDerivatives
from ...interfaces.loading import LoadRun
from ...interfaces.masking import BrainMask
from ...interfaces.motion import MotionCorrection
from ...interfaces.scanner_cbf import ScannerCBF
from ...interfaces.subtraction import Subtraction
from ...models.estimators.choice import FINGERPRINT_ESTIMATORS, PASS_THROUGH, choose_estimator
from ..fit import init_fit_wf
from ..provenance import run_digest, run_facts
from ..quality import init_quality_wf
from ..settings import Settings
from ..wiring import Chain

OUTPUTS = (
    "cbf_file",
    "maps",
    "relative",
    "mask_file",
    "series_file",
    "reference_file",
    "m0_file",
    "transforms_file",
    "confounds_file",
    "quality_file",
    "tissue_file",
    "out_files",
)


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

    Notes
    -----
    The fields of ``inputnode`` are all optional: ``asl_file`` and ``m0_files`` replace the run's voxels,
    ``mask_file`` the computed mask, and ``anatomy_file`` is as above. ``outputnode`` has those of
    ``OUTPUTS`` that the run can give; docs/python.md describes them.
    """
    settings = settings or Settings()
    estimator = choose_estimator(settings.estimator, run.acquisition)
    inputnode = Node(IdentityInterface(["asl_file", "m0_files", "mask_file", "anatomy_file"]), "inputnode")
    inputnode.inputs.m0_files = [str(path) for path in run.m0.files]
    inputnode.inputs.mask_file = settings.mask and str(settings.mask)
    inputnode.inputs.asl_file = inputnode.inputs.anatomy_file = None

    chain = Chain(name, inputnode, constants=run.constants(settings.constants))
    _preprocess(chain, run, settings, estimator)
    if anatomy is not None:
        from ..coregistration import init_coregistration_wf

        chain.add(init_coregistration_wf(settings), perfusion_file="mean_file")
    _estimate(chain, settings, estimator)
    if anatomy is not None or settings.atlas or settings.output_spaces:
        from ..spaces import init_spaces_wf

        found = entities(run.image)
        chain.add(init_spaces_wf(settings, subject=found["sub"], session=found.get("ses")))
    chain.add(init_quality_wf(run, settings))
    if settings.output_dir is not None:
        _publish(chain, run, settings, anatomy)
    chain.add(Node(IdentityInterface(OUTPUTS, mandatory_inputs=False), "outputnode"))
    return chain.workflow


def _preprocess(chain: Chain, run: Run, settings: Settings, estimator: str) -> None:
    ignored, threads = settings.ignore, settings.omp_nthreads
    load = Node(
        LoadRun(run=run, source_files=list(run.inputs), ignore_slice_timing="slicetiming" in ignored), "load"
    )
    # A replaced input can keep its size and date, and every later step follows from this one.
    load.config = {"execution": {"hash_method": "content"}}
    chain.add(load)
    chain.add(Node(MotionCorrection(enabled="motion" not in ignored, num_threads=threads), "motion"))
    chain.add(Node(BrainMask(), "mask"), user_mask_file="mask_file")
    if estimator == PASS_THROUGH:
        return
    calibration = Calibration(source=run.m0, m0_scale=settings.m0_scale, smooth_kernel=settings.smooth_kernel)
    calibration.inputs.t1_map_file = settings.t1_map and str(settings.t1_map)
    chain.add(Node(calibration, "calibration"))
    if estimator not in FINGERPRINT_ESTIMATORS:
        chain.add(Node(Subtraction(reject_outliers="outliers" not in ignored), "subtraction"))
        chain.add(Node(M0Scaling(), "scaling"))


def _estimate(chain: Chain, settings: Settings, estimator: str) -> None:
    if estimator == PASS_THROUGH:
        chain.add(Node(ScannerCBF(), "scanner_cbf"))
    elif estimator in FINGERPRINT_ESTIMATORS:
        from .fingerprint import init_fingerprint_wf

        chain.add(init_fingerprint_wf(estimator, settings), series_timing="acquisition")
    else:
        chain.add(init_fit_wf(estimator, settings), series_timing="acquisition")


def _publish(chain: Chain, run: Run, settings: Settings, anatomy: AnatomySource | None) -> None:
    assert settings.output_dir is not None
    source, digest = run.image.relative_to(run.dataset).as_posix(), run_digest(run, settings, anatomy)
    writer = WriteDerivatives(
        output_dir=str(settings.output_dir), source=source, digest=digest, facts=run_facts(run, settings)
    )
    # Nipype's cache cannot see the output folder, which may have been emptied or written over since.
    write = Node(writer, "write", overwrite=not is_current(settings.output_dir, source, digest) or None)
    chain.add(write)
    chain.gather(write, "files", "derivatives")
    chain.gather(write, "records", "record", "records")
