"""The end of a run's workflow: quality control, and writing all results to the output folder."""

from __future__ import annotations

from pathlib import Path

from nipype import IdentityInterface, Node, Workflow

from ...formats.anatomy.discovery import AnatomySource
from ...formats.bids.run import Run
from ...formats.derivatives.facts import Facts
from ...formats.derivatives.folder import is_current
from ...interfaces.compatibility.aslprep import AslprepFiles
from ...interfaces.derivatives import WriteDerivatives
from ...interfaces.quality.control import QualityControl
from ...interfaces.quality.figures import DrawFigures
from .wiring import RESULTS, connect, gather_results, make_inputnode, make_outputnode


def init_quality_wf(
    run: Run, *, m0_scale: float, user_mask: bool, motion_estimated: bool, name: str = "quality_wf"
) -> Workflow:
    """Build a workflow that measures a run's quality, grades it, and draws the report's figures.

    Parameters
    ----------
    run
        The run, as it was read.
    m0_scale
        The factor by which M0 was multiplied, which may explain an implausible CBF.
    user_mask, motion_estimated
        Whether the user supplied the mask, and whether the motion table holds estimates.
    name
        The workflow's name.

    Inputs
    ------
    acquisition, physiology, raw_series_file, series_file, motion_file, reference_file, mask_file
        From ``init_preprocessing_wf``.
    differences_file, difference_timing, excluded_volumes, relative
        From ``init_differences_wf``, if the run is subtracted.
    maps, parameters, predicted_file, fit_files
        From ``init_fit_wf``.
    tissue_file, registration_record, corrected_files, correction_record, territories_file
        If the run is registered: from ``init_coregistration_wf`` and ``init_spaces_wf``.
    preprocessing_record, signal_record, fit_record
        The records of those sub-workflows, whose warnings and facts affect the grade and the advice.

    Outputs
    -------
    confounds_file, quality_file
        The table with one row for each volume, and the table of quality measures.
    derivatives, record
        The files to publish and the facts to record.
    """
    results = [
        *("acquisition", "physiology", "raw_series_file", "series_file", "motion_file", "reference_file"),
        *("mask_file", "differences_file", "difference_timing", "excluded_volumes", "relative"),
        *("maps", "parameters", "predicted_file", "fit_files", "corrected_files"),
    ]
    for_grading = [
        *("tissue_file", "territories_file", "registration_record", "correction_record"),
        *("preprocessing_record", "signal_record", "fit_record"),
    ]
    outputs = ["confounds_file", "quality_file"]
    inputnode, outputnode = make_inputnode([*results, *for_grading], relative=False), make_outputnode(outputs)
    common = {"run": run, "user_mask": user_mask, "motion_estimated": motion_estimated}
    quality = Node(QualityControl(source_files=list(run.m0.files), m0_scale=m0_scale, **common), "quality")

    workflow = Workflow(name)
    connect(workflow, [
        (inputnode, Node(DrawFigures(**common), "figures"), results),
        (inputnode, quality, [*results, *for_grading]),
        (quality, outputnode, outputs),
    ])  # fmt: skip
    gather_results(workflow, outputnode)
    return workflow


def init_publishing_wf(
    run: Run,
    output_dir: Path,
    *,
    digest: str,
    facts: Facts,
    anatomy: AnatomySource | None,
    aslprep_layout: bool = False,
    name: str = "publishing_wf",
) -> Workflow:
    """Build a workflow that writes a run's derivatives and their sidecars under their BIDS names.

    Parameters
    ----------
    run, output_dir
        The run, and the derivatives folder.
    digest, facts
        From ``run_digest`` and ``run_facts``: a hash of the inputs and options, and sidecar entries.
    anatomy
        The run's anatomy, if any, to list among the sidecars' sources.
    aslprep_layout
        Whether the tables get ASLPrep's columns.
    name
        The workflow's name.

    Inputs
    ------
    derivatives, record
        The files to publish and the facts to record, gathered from all other sub-workflows.
    acquisition, raw_series_file, reference_file, anatomy_file, transform_file
        What the files that have ASLPrep's names are made from. The last two are optional.
    bayes_file, bayes_record
        Optional: the CBF and the record of a second, Bayesian fit.

    Outputs
    -------
    out_files
        The paths of the files in ``output_dir``.
    """
    inputs = [*RESULTS, "acquisition", "raw_series_file", "reference_file", "anatomy_file", "transform_file"]
    inputs += ["bayes_file", "bayes_record"]
    inputnode, outputnode = make_inputnode(inputs), Node(IdentityInterface(["out_files"]), "outputnode")
    aslprep = Node(AslprepFiles(run_name=run.image.name, aslprep_layout=aslprep_layout), "extra_files")
    source = run.image.relative_to(run.dataset).as_posix()
    step = WriteDerivatives(output_dir=str(output_dir), source=source, digest=digest, facts=facts)
    step.inputs.anatomy = anatomy
    # Nipype's cache cannot see that the output folder was emptied or overwritten, so force a rerun then.
    write = Node(step, "write", overwrite=None if is_current(output_dir, source, digest) else True)

    workflow = Workflow(name)
    connect(workflow, [
        (inputnode, aslprep, inputs),
        (aslprep, write, [("derivatives", "files"), ("record", "records")]),
        (write, outputnode, ["out_files"]),
    ])  # fmt: skip
    return workflow
