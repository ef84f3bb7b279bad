"""A Nipype plugin that runs a workflow's nodes in turn, but draws the figures beside them."""

from __future__ import annotations

import multiprocessing
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import networkx as nx
from nipype import Node
from nipype.pipeline.plugins import LinearPlugin

from ...interfaces.quality.figures import DrawFigures
from ...reports.plotting import load_matplotlib
from .supervisor import bind_to_parent


class OverlappingLinear(LinearPlugin):
    """Run nodes in turn, and draw a run's figures in a second process as soon as their inputs are ready.

    A thread would not help, because matplotlib holds Python's global lock. MultiProc would be slower, because
    each of its workers repeats the imports and loads the compiled kernels.

    The second process only fills Nipype's cache. The node then has its turn like any other, and finds its
    result. If that process failed or was killed, the node is run again, and reports its error as usual.
    """

    def run(self, graph: nx.DiGraph, config: dict[str, Any], updatehash: bool = False) -> None:
        """Run the figures' ancestors, then the figures beside all unrelated nodes, and then the rest."""
        figures = next((node for node in graph if isinstance(node.interface, DrawFigures)), None)
        if figures is None:
            super().run(graph, config, updatehash)
            return
        before, after = nx.ancestors(graph, figures), {figures, *nx.descendants(graph, figures)}
        # Forking now lets the import overlap too. A later fork would also make this process copy its arrays.
        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_draw_when_told, args=(figures, receiver))
        process.start()
        try:
            with receiver, sender:  # while this end is open too, sending works even if the process has died
                super().run(graph.subgraph(before), config, updatehash)
                sender.send(None)
                super().run(graph.subgraph(set(graph) - before - after), config, updatehash)
                process.join()
        finally:
            process.kill()
            process.join()
        super().run(graph.subgraph(after), config, updatehash)


def _draw_when_told(figures: Node, receiver: Connection) -> None:
    """Import matplotlib, wait for a message that the node's inputs are on disk, and run the node."""
    bind_to_parent()
    with suppress(Exception):
        load_matplotlib()
        receiver.recv()
        figures.run()
