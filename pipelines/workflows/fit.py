"""From a run's signal to its maps. Both builders have the same ``inputnode`` and ``outputnode``."""

from __future__ import annotations

from typing import Any

from nipype import IdentityInterface, Node, Workflow

from ...formats.bids.events import find_events, volume_edges
from ...formats.bids.run import Run
from ...interfaces.fit.base import EstimatorFit
from ...models.estimators.catalogue import Estimator
from ..settings import Settings

_INPUTS = [
    *("mask_file", "series_file", "series_timing", "differences_file", "difference_timing", "physiology"),
    *("excluded_volumes", "m0_file", "m0_measured", "relative", "tissue_file", "t2_file"),
]
_OUTPUTS = ["maps", "sds", "parameters", "cbf_file", "predicted_file"]


def init_fit_wf(run: Run, settings: Settings, estimator: Estimator, name: str = "fit_wf") -> Workflow:
    """Apply an estimator."""
    inputnode = Node(IdentityInterface(_INPUTS), "inputnode")
    inputs: dict[str, Any] = dict(
        estimator=estimator,
        options={name: getattr(settings, name) for name in estimator.options},
        t1_map_file=settings.t1_map and str(settings.t1_map),
        att_map_file=str(settings.att_map) if settings.att_map and "att_prior" in estimator.options else None,
        t1_by_tissue=settings.t1_by_tissue,
        **_common_inputs(run, settings),
    )
    fit = Node(EstimatorFit(**inputs), "fit", n_procs=settings.omp_nthreads)
    conditions = _conditions(run, inputs)
    outputnode = Node(IdentityInterface([*_OUTPUTS, "conditions"]), "outputnode")

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, fit, [(field, field) for field in _INPUTS]),
        (fit, outputnode, [(field, field) for field in _OUTPUTS]),
        (inputnode, conditions, [(field, field) for field in _INPUTS]),
        (conditions, outputnode, [("conditions", "conditions")]),
    ])  # fmt: skip
    return workflow


def _conditions(run: Run, inputs: dict[str, Any]) -> Node:
    if (events := find_events(run)) is None:
        return Node(IdentityInterface([*_INPUTS, "conditions"]), "no_conditions")
    from ...interfaces.fit.conditions import FitConditions

    step = FitConditions(events_file=str(events), volume_edges=volume_edges(run), **inputs)
    return Node(step, "conditions", n_procs=inputs["num_threads"])


def init_network_wf(run: Run, settings: Settings, estimator: Estimator, name: str = "fit_wf") -> Workflow:
    """Filter fingerprints, train networks unless ``settings.network`` is given, and infer."""
    from ...formats.derivatives.network_cache import user_cache
    from ...interfaces.fit.fingerprint import FingerprintFilter, NetworkInference, NetworkTraining

    threads, common = settings.omp_nthreads, _common_inputs(run, settings)
    inputnode = Node(IdentityInterface(_INPUTS), "inputnode")
    filtering = Node(FingerprintFilter(), "filter")
    if settings.network is None:
        # Jobs whose home is read-only still share their output folder.
        caches = (user_cache(), settings.output_dir and settings.output_dir / "logs" / "networks")
        train = Node(
            NetworkTraining(cache_dirs=[str(c) for c in caches if c], **common), "train", n_procs=threads
        )
    else:
        train = Node(
            IdentityInterface(["schedule", "network_file"], network_file=str(settings.network)), "trained"
        )
    options = {name: getattr(settings, name) for name in estimator.options}
    fit = Node(NetworkInference(method=estimator.name, **options, **common), "fit", n_procs=threads)
    outputnode = Node(IdentityInterface([*_OUTPUTS, "conditions"]), "outputnode")

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, filtering, [("series_file", "series_file")]),
        (inputnode, train, [("series_timing", "schedule")]),
        (inputnode, fit, [(field, field) for field in _INPUTS]),
        (filtering, fit, [("filtered_file", "filtered_file")]),
        (train, fit, [("network_file", "network_file")]),
        (fit, outputnode, [(field, field) for field in _OUTPUTS]),
    ])  # fmt: skip
    return workflow


def _common_inputs(run: Run, settings: Settings) -> dict[str, Any]:
    return {
        "constants": run.constants(settings.constants),
        "random_seed": settings.random_seed,
        "num_threads": settings.omp_nthreads,
    }
