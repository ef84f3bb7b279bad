"""From a run's calibrated signal to its maps. Both builders have the same inputs and outputs."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from ...formats.bids.events import find_events, volume_edges
from ...formats.bids.run import Run
from ...interfaces.fit.base import EstimatorFit, allows_further_fits
from ...interfaces.fit.contrast import MeasureContrast
from ...models.estimators.catalogue import Estimator
from ...models.scan.constants import Constants
from .wiring import connect, gather_results, make_inputnode, make_outputnode

_FIT_INPUTS = [
    *("mask_file", "physiology", "series_file", "series_timing", "differences_file", "difference_timing"),
    *("excluded_volumes", "m0_file", "m0_measured", "relative", "tissue_file", "t2_file"),
]
_INPUTS = [*_FIT_INPUTS, "registration_record"]
_FIT_OUTPUTS = ["maps", "sds", "parameters", "cbf_file", "predicted_file"]
_OUTPUTS = [*_FIT_OUTPUTS, "fit_files", "conditions"]


def init_fit_wf(
    run: Run,
    estimator: Estimator,
    options: dict[str, Any],
    constants: Constants,
    *,
    t1_map: Path | None,
    t1_by_tissue: tuple[float, float] | None,
    att_map: Path | None,
    random_seed: int,
    num_threads: int,
    name: str = "fit_wf",
) -> Workflow:
    """Build a workflow that fits CBF and the estimator's other maps, and CBF in each condition of a task.

    For aslflow's own estimators of differences, it also measures how much of a lesion's contrast they keep.

    Parameters
    ----------
    run
        If it has an events file, each condition is also fitted on its own.
    estimator, options, constants
        The estimator, the values of its own options, and the run's constants.
    t1_map, t1_by_tissue, att_map
        Each in seconds, or None: a tissue T1 image, the T1s of grey and white matter, and an ATT image.
    random_seed, num_threads, name
        The seed and the threads for the estimator, and the workflow's name.

    Inputs
    ------
    mask_file, physiology, series_timing
        From ``init_preprocessing_wf``, where the last is called ``acquisition``.
    series_file, differences_file, difference_timing, excluded_volumes, t2_file
        The signal, from ``init_differences_wf``.
    m0_file, m0_measured, relative
        Its calibration, from the same workflow.
    tissue_file
        Optional: 4D fractions of grey matter, white matter and CSF, blurred like the ASL images.
    registration_record
        Optional: the record of ``init_coregistration_wf``, which has the readout's blur.

    Outputs
    -------
    maps, sds, parameters
        By BIDS suffix: the 3D estimates, their standard deviations, and their descriptions and units.
    cbf_file, predicted_file
        The CBF map, and the 4D fitted signal.
    fit_files, conditions
        The derivatives of the fit to the whole run, and CBF maps by condition if there are events.
    derivatives, record
        The files to publish and the facts to record, from all steps.
    """
    inputnode, outputnode = make_inputnode(_INPUTS, relative=False), make_outputnode(_OUTPUTS)
    inputs: dict[str, Any] = {
        "estimator": estimator,
        "options": options,
        "constants": constants,
        "t1_map_file": t1_map and str(t1_map),
        "t1_by_tissue": t1_by_tissue,
        "att_map_file": att_map and str(att_map),
        "random_seed": random_seed,
        "num_threads": num_threads,
    }
    fit = Node(EstimatorFit(**inputs), "fit", n_procs=num_threads)
    contrast = conditions = None
    if allows_further_fits(estimator):
        contrast = Node(MeasureContrast(**inputs), "contrast", n_procs=num_threads)
    if (events := find_events(run)) is not None:
        from ...interfaces.fit.conditions import FitConditions

        step = FitConditions(events_file=str(events), volume_edges=volume_edges(run), **inputs)
        conditions = Node(step, "conditions", n_procs=num_threads)

    workflow = Workflow(name)
    connect(workflow, [
        (inputnode, fit, _FIT_INPUTS),
        (inputnode, contrast, _INPUTS),
        (fit, contrast, ["cbf_file", "predicted_file"]),
        (fit, contrast, [("derivatives", "fit_files"), ("record", "fit_record")]),
        (inputnode, conditions, _FIT_INPUTS),
        (fit, outputnode, [*_FIT_OUTPUTS, ("derivatives", "fit_files")]),
        (conditions, outputnode, ["conditions"]),
    ])  # fmt: skip
    gather_results(workflow, outputnode)
    return workflow


def init_time_series_wf(run: Run, name: str = "time_series_wf") -> Workflow:
    """Build a workflow that writes CBF over time.

    Parameters
    ----------
    run, name
        The run, whose sidecar gives the time of each volume, and the workflow's name.

    Inputs
    ------
    acquisition, mask_file, original_file
        From ``init_preprocessing_wf``, where the last is called ``series_file``.
    series_file, differences_file, excluded_volumes, relative
        From ``init_differences_wf``.
    cbf_file, predicted_file
        From ``init_fit_wf``.

    Outputs
    -------
    derivatives, record
        The files to publish and the facts to record.
    """
    from ...interfaces.reactivity.time_series import CbfTimeSeries

    inputs = ["acquisition", "mask_file", "original_file", "series_file", "differences_file"]
    inputs += ["excluded_volumes", "relative", "cbf_file", "predicted_file"]
    inputnode, outputnode = make_inputnode(inputs), make_outputnode([])
    workflow = Workflow(name)
    connect(workflow, [(inputnode, Node(CbfTimeSeries(volume_edges=volume_edges(run)), "frames"), inputs)])
    gather_results(workflow, outputnode)
    return workflow


def init_fingerprint_fit_wf(
    estimator: Estimator,
    options: dict[str, Any],
    constants: Constants,
    *,
    network: Path | None,
    fallback_cache: Path | None,
    random_seed: int,
    num_threads: int,
    name: str = "fit_wf",
) -> Workflow:
    """Build a workflow that filters a fingerprinting series and estimates its maps with neural networks.

    Parameters
    ----------
    estimator, options, constants, random_seed, num_threads, name
        As for ``init_fit_wf``.
    network
        A file from ``aslflow train``. With None, networks are trained for the run's schedule and cached.
    fallback_cache
        A folder in which to cache them if the user's cache is not writable, or None.

    Inputs
    ------
    mask_file, physiology, series_file, series_timing, m0_file, m0_measured, relative, tissue_file
        As for ``init_fit_wf``.
    differences_file, difference_timing, excluded_volumes, t2_file, registration_record
        May be left unset.

    Outputs
    -------
    maps, sds, parameters, cbf_file, predicted_file, fit_files, derivatives, record
        As for ``init_fit_wf``.
    conditions
        Left unset.
    """
    from ...formats.derivatives.network import user_cache
    from ...interfaces.fit.fingerprint import FingerprintFilter, NetworkInference, NetworkTraining

    inputnode, outputnode = make_inputnode(_INPUTS, relative=False), make_outputnode(_OUTPUTS)
    common: dict[str, Any] = {"constants": constants, "random_seed": random_seed, "num_threads": num_threads}
    high_pass = Node(FingerprintFilter(), "filter")
    fit = Node(NetworkInference(method=estimator.name, **options, **common), "fit", n_procs=num_threads)
    train = None
    if network is None:
        caches = [str(folder) for folder in (user_cache(), fallback_cache) if folder]
        train = Node(NetworkTraining(cache_dirs=caches, **common), "train", n_procs=num_threads)
    else:
        fit.inputs.network_file = str(network)

    workflow = Workflow(name)
    connect(workflow, [
        (inputnode, high_pass, ["series_file"]),
        (inputnode, train, [("series_timing", "schedule")]),
        (inputnode, fit, _FIT_INPUTS),
        (high_pass, fit, ["filtered_file"]),
        (train, fit, ["network_file"]),
        (fit, outputnode, [*_FIT_OUTPUTS, ("derivatives", "fit_files")]),
    ])  # fmt: skip
    gather_results(workflow, outputnode)
    return workflow
