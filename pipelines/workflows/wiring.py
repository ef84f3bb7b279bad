"""Connecting the members of a run's workflows, and passing their files and warnings up to the parent."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import networkx as nx
from nipype import IdentityInterface, Node, Workflow

from ...interfaces.base import Step
from ...interfaces.derivatives import GatherResults

Member: TypeAlias = Node | Workflow
# A source, a target, and the fields between them: one name for both ends, or a (source, target) pair.
Connection = tuple[Member | None, Member | None, Sequence[str | tuple[str, str]]]

RESULTS = ("derivatives", "record")  # outputs of every step, and of every sub-workflow that holds steps


def connect(workflow: Workflow, table: Iterable[Connection]) -> None:
    """Add a table of connections to a workflow.

    A sub-workflow is connected through its ``inputnode`` and ``outputnode``. A member that this run does not
    need is None, and its rows are skipped.
    """
    for source, target, fields in table:
        if source is None or target is None:
            continue
        outputs = "outputnode." if isinstance(source, Workflow) else ""
        inputs = "inputnode." if isinstance(target, Workflow) else ""
        pairs = [(field, field) if isinstance(field, str) else field for field in fields]
        workflow.connect([(source, target, [(outputs + start, inputs + end) for start, end in pairs])])


def make_inputnode(fields: Iterable[str], **defaults: object) -> Node:
    """Return the node through which a workflow receives these fields."""
    return Node(IdentityInterface(list(fields), **defaults), "inputnode")


def make_outputnode(fields: Iterable[str]) -> Node:
    """Return a sub-workflow's outputnode, with these fields and those that ``gather_results`` fills."""
    return Node(IdentityInterface([*fields, *RESULTS]), "outputnode")


def gather_results(workflow: Workflow, target: Member, upstream: Node | None = None) -> None:
    """Connect the derivatives and records of all of a workflow's steps and sub-workflows to ``target``.

    Call this after all other connections. The steps are found in the graph and not listed by hand, so that no
    warning can be forgotten. ``upstream`` is a node with ``derivatives`` and ``records`` to put before them.
    """
    sources = [(member, f"{path}derivatives", f"{path}record") for member, path in _result_sources(workflow)]
    if upstream is not None:
        sources.insert(0, (upstream, "derivatives", "records"))
    if len(sources) == 1:  # each node that runs has an overhead, and there is nothing to join
        connect(workflow, [(sources[0][0], target, RESULTS)])
        return
    gather = Node(GatherResults(len(sources)), "gather", run_without_submitting=True)
    for n, (member, derivatives, record) in enumerate(sources):
        workflow.connect([(member, gather, [(derivatives, f"derivatives_{n}"), (record, f"record_{n}")])])
    connect(workflow, [(gather, target, RESULTS)])


def _result_sources(workflow: Workflow) -> Iterator[tuple[Member, str]]:
    """Yield each member that has results, with the prefix of their field names, in the order of execution.

    Ties go by the order of connection, so that warnings and the methods paragraph have a fixed order.
    """
    members = list(workflow._graph)
    for member in nx.lexicographical_topological_sort(workflow._graph, members.index):
        if not isinstance(member, Workflow):
            if isinstance(member.interface, Step):
                yield member, ""
        elif hasattr(member.get_node("outputnode").inputs, "record"):
            yield member, "outputnode."
        else:
            # A sub-workflow that does not gather its own results must not lose them.
            yield from ((member, f"{inner.name}.{path}") for inner, path in _result_sources(member))
