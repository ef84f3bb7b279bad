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
    """Build the workflow that designs or scores a protocol.

    Parameters
    ----------
    request
        From ``design_request``.
    out_dir
        For the protocol's files and its report. With None, nothing is written.
    nprocs
        Nodes to share the searches among. The result is the same for any number.
    name
        Of the workflow.

    Returns
    -------
    Workflow
        Its node ``evaluate`` outputs the ``design``.
    """
    workflow, total = Workflow(name), count_searches(request)
    evaluate = Node(EvaluateDesign(request=request), "evaluate", run_without_submitting=True)
    workflow.add_nodes([evaluate])
    if shares := min(total, nprocs):
        gather = Node(Merge(shares, ravel_inputs=True), "gather", run_without_submitting=True)
        pick = Node(PickDesign(), "pick", run_without_submitting=True)
        for share in range(shares):
            search = SearchDesigns(options=request.options, tasks=list(range(share, total, shares)))
            workflow.connect(Node(search, f"search{share}"), "candidates", gather, f"in{share + 1}")
        workflow.connect([(gather, pick, [("out", "candidates")]), (pick, evaluate, [("best", "best")])])
    if out_dir is not None:
        folder = str(Path(out_dir).absolute())
        for step, label in ((ExportDesign, "export"), (ReportDesign, "report")):
            write = Node(step(out_dir=folder, pulseq=request.pulseq), label, run_without_submitting=True)
            workflow.connect(evaluate, "design", write, "design")
    return workflow
