"""The end of a run's workflow, where every step's files and facts meet."""

from __future__ import annotations

from collections.abc import Iterator

import networkx as nx
from nipype import Merge, Node, Workflow

from ...formats.anatomy.discovery import AnatomySource
from ...formats.bids.run import Run
from ...formats.derivatives.folder import is_current
from ...interfaces.base import Step
from ...interfaces.derivatives import WriteDerivatives
from ..provenance import run_digest, run_facts
from ..settings import Settings


def add_publishing(workflow: Workflow, run: Run, settings: Settings, anatomy: AnatomySource | None) -> None:
    """Write the run's derivatives. Steps are found and not listed, so that no warning can be left behind."""
    assert settings.output_dir is not None
    inputnode, outputnode, steps = (
        workflow.get_node("inputnode"),
        workflow.get_node("outputnode"),
        list(_steps(workflow)),
    )
    files, records = (
        Node(Merge(len(steps) + 1, ravel_inputs=True), f"gather_{what}", run_without_submitting=True)
        for what in ("files", "records")
    )
    source, digest = run.image.relative_to(run.dataset).as_posix(), run_digest(run, settings, anatomy)
    writer = WriteDerivatives(
        output_dir=str(settings.output_dir), source=source, digest=digest, facts=run_facts(run, settings)
    )
    writer.inputs.anatomy = anatomy
    # Nipype's cache cannot see the output folder, which may have been emptied or written over since.
    write = Node(writer, "write", overwrite=not is_current(settings.output_dir, source, digest) or None)

    workflow.connect([
        (inputnode, files, [("derivatives", "in1")]),
        (inputnode, records, [("records", "in1")]),
        *((step, files, [(f"{path}derivatives", f"in{n}")]) for n, (step, path) in enumerate(steps, 2)),
        *((step, records, [(f"{path}record", f"in{n}")]) for n, (step, path) in enumerate(steps, 2)),
        (files, write, [("out", "files")]),
        (records, write, [("out", "records")]),
        (write, outputnode, [("out_files", "out_files")]),
    ])  # fmt: skip


def _steps(workflow: Workflow) -> Iterator[tuple[Node | Workflow, str]]:
    """Each step in the order of the work: the member that holds it, and the way to it within that."""
    members = list(workflow._graph)
    for member in nx.lexicographical_topological_sort(workflow._graph, members.index):
        if isinstance(member, Workflow):
            yield from ((member, f"{inner.name}.{path}") for inner, path in _steps(member))
        elif isinstance(member.interface, Step):
            yield member, ""
