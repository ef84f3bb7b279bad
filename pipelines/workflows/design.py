"""The design workflow: search in parallel, pick, evaluate, export, report."""

from __future__ import annotations

from pathlib import Path

from nipype import Merge, Node, Workflow

from ...interfaces.design.steps import EvaluateDesign, ExportDesign, PickDesign, ReportDesign, SearchDesigns
from ...models.design.designer import count_searches
from ...models.design.results import DesignRequest


def init_design_wf(
    request: DesignRequest, out_dir: str | Path | None = None, *, nprocs: int = 1, name: str = "design_wf"
) -> Workflow:
    """Build a workflow that designs or scores a protocol.

    The searches run in parallel nodes, and the result with the lowest cost is picked. It is evaluated beside
    the user's protocol and the references, and then written out. A request to score has no search nodes.

    Parameters
    ----------
    request
        From ``design_request``.
    out_dir
        The folder for the protocol's files and its report. With None, nothing is written.
    nprocs
        The largest number of nodes that run searches in parallel. The result is the same for any number.
    name
        The workflow's name.

    Returns
    -------
    Workflow
        It takes no inputs. Its node ``evaluate`` has the output ``design``.
    """
    workflow, n_searches = Workflow(name), count_searches(request)
    evaluate = Node(EvaluateDesign(request=request), "evaluate", run_without_submitting=True)
    workflow.add_nodes([evaluate])
    if n_nodes := min(n_searches, nprocs):
        gather = Node(Merge(n_nodes, ravel_inputs=True), "gather", run_without_submitting=True)
        pick = Node(PickDesign(), "pick", run_without_submitting=True)
        for index in range(n_nodes):
            search = SearchDesigns(options=request.options, tasks=list(range(index, n_searches, n_nodes)))
            workflow.connect(Node(search, f"search{index}"), "candidates", gather, f"in{index + 1}")
        workflow.connect([(gather, pick, [("out", "candidates")]), (pick, evaluate, [("best", "best")])])
    if out_dir is not None:
        folder = str(Path(out_dir).absolute())
        for step, label in ((ExportDesign, "export"), (ReportDesign, "report")):
            write = Node(step(out_dir=folder, pulseq=request.pulseq), label, run_without_submitting=True)
            workflow.connect(evaluate, "design", write, "design")
    return workflow
