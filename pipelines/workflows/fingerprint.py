"""The workflow that turns a fingerprinting series into six maps."""

from __future__ import annotations

from nipype import Node, Workflow

from ...formats.network_cache import user_cache
from ...interfaces.fingerprint import FingerprintFilter, NetworkInference, NetworkTraining
from ..fit import wrap_fit
from ..settings import Settings


def init_fingerprint_wf(estimator: str, settings: Settings, name: str = "fingerprint_wf") -> Workflow:
    """Filter, train unless ``settings.network`` is given, and infer with ``network`` or ``network-paper``.

    ``inputnode`` and ``outputnode`` are those of ``init_fit_wf``. Of the inputs, ``series_file``,
    ``series_timing``, ``mask_file`` and ``constants`` are needed.
    """
    threads = settings.omp_nthreads
    workflow = wrap_fit(
        NetworkInference(method=estimator, spatial_prior=settings.spatial_prior), settings, name
    )
    inputnode, fit = workflow.get_node("inputnode"), workflow.get_node("fit")
    filtering = Node(FingerprintFilter(), name="filter")
    workflow.connect(inputnode, "series_file", filtering, "series_file")
    workflow.connect(filtering, "filtered_file", fit, "filtered_file")
    if settings.network is not None:
        fit.inputs.network_file = str(settings.network)
        return workflow
    # Jobs whose home is read-only still share their output folder.
    caches = (user_cache(), settings.output_dir and settings.output_dir / "logs" / "networks")
    training = NetworkTraining(
        cache_dirs=[str(folder) for folder in caches if folder],
        random_seed=settings.random_seed,
        num_threads=threads,
    )
    train = Node(training, name="train", n_procs=threads)
    workflow.connect(
        [
            (inputnode, train, [("series_timing", "schedule"), ("constants", "constants")]),
            (train, fit, [("network_file", "network_file")]),
        ]
    )
    return workflow
