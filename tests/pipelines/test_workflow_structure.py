"""The rules for a run's workflow: sub-workflows are closed boxes, and every step's warnings are published."""

import ast
import inspect
import json
import re
import shutil
from copy import deepcopy

import networkx as nx
import nibabel as nib
import numpy as np
import pytest
from nipype import IdentityInterface, Node, Workflow
from nipype.pipeline.engine.utils import generate_expanded_graph

from aslflow import Message
from aslflow.formats import find_anatomy, find_runs, read_run
from aslflow.interfaces import Step, WriteDerivatives
from aslflow.interfaces.compatibility.aslprep import AslprepFiles
from aslflow.interfaces.derivatives import GatherResults
from aslflow.pipelines import Settings, init_asl_wf
from aslflow.pipelines.execution.running import run_workflow
from aslflow.pipelines.workflows import asl, fit, preprocessing, publishing, signal, spatial

MODULES = (asl, fit, preprocessing, publishing, signal, spatial)
BUILDERS = {
    name: builder
    for module in MODULES
    for name, builder in vars(module).items()
    if re.fullmatch(r"init_\w+_wf", name) and builder.__module__ == module.__name__
}
LINES_ON_A_SCREEN = 55
CASES = ("plain", "everything", "multi-echo", "fingerprints", "scanner-map")


def edit_sidecar(path, **fields):
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


def build(case, checkout, folder):
    """Build the workflow of an example dataset. Between them, the cases need every optional step."""
    example = {"multi-echo": "multi-echo", "fingerprints": "mrf-asl"}.get(case, "single-delay")
    bids = shutil.copytree(checkout / "bids_examples" / example, folder / "bids")
    perf, options, anatomy = bids / "sub-01/perf", {}, None
    image = nib.load(find_runs(bids)[0])
    volume = nib.Nifti1Image(np.ones(image.shape[:3], "f4"), image.affine)
    if case == "everything":
        options, anatomy = {"calibration": "csf"}, find_anatomy(bids, "01", None)
        (perf / "sub-01_events.tsv").write_text("onset\tduration\ttrial_type\n0\t20\ttask\n")
        edit_sidecar(perf / "sub-01_asl.json", PhaseEncodingDirection="j", TotalReadoutTime=0.03)
        (bids / "sub-01/fmap").mkdir()
        for suffix in ("fieldmap", "magnitude"):
            nib.save(volume, bids / f"sub-01/fmap/sub-01_{suffix}.nii.gz")
        target = {"Units": "Hz", "IntendedFor": "perf/sub-01_asl.nii.gz"}
        (bids / "sub-01/fmap/sub-01_fieldmap.json").write_text(json.dumps(target))
    elif case == "scanner-map":
        nib.save(volume, perf / "sub-01_asl.nii.gz")
        (perf / "sub-01_aslcontext.tsv").write_text("volume_type\ncbf\n")
        times = {"PostLabelingDelay": 1.8, "LabelingDuration": 1.8, "RepetitionTimePreparation": 5}
        edit_sidecar(perf / "sub-01_asl.json", Units="mL/100g/min", **times)
    settings = Settings(output_dir=folder / "out", **options)
    return init_asl_wf(read_run(find_runs(bids)[0], bids), settings, anatomy=anatomy)


@pytest.fixture(scope="module")
def built(checkout, tmp_path_factory):
    """Each case's workflow, and the last workflow that each builder returned."""
    by_builder = {}

    def recording(name):
        def builder(*args, **kwargs):
            by_builder[name] = BUILDERS[name](*args, **kwargs)
            return by_builder[name]

        return builder

    with pytest.MonkeyPatch.context() as patch:
        for name in BUILDERS:
            patch.setattr(asl, name, recording(name))
        by_case = {case: build(case, checkout, tmp_path_factory.mktemp(case)) for case in CASES}
    return by_case, by_builder | {"init_asl_wf": by_case["plain"]}


def executed_graph(workflow):
    return generate_expanded_graph(deepcopy(workflow._create_flat_graph()))


@pytest.mark.parametrize("case", CASES)
def test_the_run_connects_only_to_inputnodes_and_outputnodes(built, case):
    workflow = built[0][case]
    nodes = {member.name for member in workflow._graph if isinstance(member, Node)}
    assert nodes == {"inputnode", "outputnode", "gather"}
    for source, target, edge in workflow._graph.edges(data=True):
        for start, end in edge["connect"]:
            assert isinstance(source, Node) or re.fullmatch(r"outputnode\.\w+", start)
            assert isinstance(target, Node) or re.fullmatch(r"inputnode\.\w+", end)


@pytest.mark.parametrize("case", CASES)
def test_there_are_no_placeholders(built, case):
    workflow = built[0][case]
    idle = {node.name for node in workflow._get_all_nodes() if isinstance(node.interface, IdentityInterface)}
    assert idle == {"inputnode", "outputnode"}
    for member in workflow._graph:
        if isinstance(member, Workflow):
            assert any(isinstance(node.interface, Step) for node in member._get_all_nodes())


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("output", "writers_input"), [("record", "records"), ("derivatives", "files")])
def test_every_steps_results_lead_to_the_writer(built, case, output, writers_input):
    graph, gathering = executed_graph(built[0][case]), nx.DiGraph()
    (writer,) = (node for node in graph if isinstance(node.interface, WriteDerivatives))
    for source, target, edge in graph.edges(data=True):
        for start, end in edge["connect"]:
            passes_on = isinstance(target.interface, GatherResults | AslprepFiles)
            is_gathered = passes_on and end.startswith(output)
            if start == output and (is_gathered or (target, end) == (writer, writers_input)):
                gathering.add_edge(source, target)
    steps = {node for node in graph if isinstance(node.interface, Step)} - {writer}
    assert steps and steps <= nx.ancestors(gathering, writer)


def test_the_cases_cover_the_optional_steps(built):
    names = {node.name for workflow in built[0].values() for node in workflow._get_all_nodes()}
    assert names >= {"place_field", "drift", "t2", "blur", "csf", "conditions", "train", "partial_volume"}


def test_a_warning_from_each_step_reaches_the_sidecar_in_order(checkout, tmp_path, monkeypatch):
    executed, original = [], Step._run_interface

    def run_and_warn(self, runtime):
        runtime = original(self, runtime)
        if not isinstance(self, WriteDerivatives):
            executed.append(type(self).__name__)
            self.warn(Message("test-warning", executed[-1]))
        return runtime

    monkeypatch.setattr(Step, "_run_interface", run_and_warn)
    workflow = build("plain", checkout, tmp_path)
    workflow.inputs.inputnode.records = {"Warnings": [Message("test-warning", "upstream")]}
    run_workflow(workflow, tmp_path / "work")
    sidecar = json.loads((tmp_path / "out/sub-01/perf/sub-01_cbf.json").read_text())
    warnings = zip(sidecar["WarningCodes"], sidecar["Warnings"], strict=True)
    published = [text for code, text in warnings if code == "test-warning"]
    assert sorted(published) == sorted(["upstream", *executed])
    assert published[:2] == ["upstream", "LoadRun"]
    assert published[-4:-1] == ["SpatialOutputs", "DrawFigures", "QualityControl"]
    assert (
        published.index("Subtraction") < published.index("EstimatorFit") < published.index("SpatialOutputs")
    )


@pytest.mark.parametrize("name", BUILDERS)
def test_a_builder_fits_a_screen_and_documents_its_arguments_and_fields(built, name):
    builder, workflow = BUILDERS[name], built[1][name]
    function = ast.parse(inspect.getsource(builder)).body[0]
    assert function.end_lineno - function.body[0].end_lineno <= LINES_ON_A_SCREEN
    _, *parts = re.split(r"^(\w+)\n-{4,}\n", inspect.getdoc(builder), flags=re.MULTILINE)
    documented = {
        title: set(re.findall(r"\w+", " ".join(re.findall(r"^\S.*", text, re.MULTILINE))))
        for title, text in zip(parts[::2], parts[1::2], strict=True)
    }
    assert documented["Parameters"] == set(inspect.signature(builder).parameters)
    assert documented["Inputs"] == set(workflow.get_node("inputnode").interface._fields)
    assert documented["Outputs"] == set(workflow.get_node("outputnode").interface._fields)


def test_no_sub_workflow_or_step_receives_all_the_settings(built):
    for name, builder in BUILDERS.items():
        assert name == "init_asl_wf" or "settings" not in inspect.signature(builder).parameters
    assert [module for module in MODULES if hasattr(module, "Settings")] == [asl]
    for workflow in built[0].values():
        for node in workflow._get_all_nodes():
            assert not any(isinstance(value, Settings) for value in node.inputs.trait_get().values())
