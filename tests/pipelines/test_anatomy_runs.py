"""Whole runs with a T1w."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from nipype import Workflow

from aslflow.formats.anatomy.discovery import find_anatomy
from aslflow.formats.anatomy.manifest import load_anatomy, load_volume, read_manifest
from aslflow.formats.anatomy.template import load_template
from aslflow.formats.derivatives.folder import Sources
from aslflow.formats.derivatives.records import RunRecord
from aslflow.formats.io.images import save_image
from aslflow.formats.io.transforms import map_points, write_itk_transforms
from aslflow.pipelines import init_dataset_wf
from aslflow.pipelines.execution.running import quiet_nipype, run_workflow
from aslflow.pipelines.participant import process_dataset
from aslflow.pipelines.planning import plan_job, unfinished_subjects
from aslflow.pipelines.settings import Settings
from aslflow.pipelines.simulation import simulate_dataset
from aslflow.pipelines.workflows.anatomy import init_anatomy_wf

pytestmark = pytest.mark.xdist_group("anatomy_runs")

MNI = "MNI152NLin2009aSym"


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    return simulate_dataset(tmp_path_factory.mktemp("bids"), "single-delay", grid=(16, 16, 10), repeats=2)


@pytest.fixture
def tiny(simulated, tmp_path):
    return shutil.copytree(simulated, tmp_path / "bids")


def perf(folder, ending):
    return nib.load(folder / "sub-01" / "perf" / f"sub-01_{ending}.nii.gz").get_fdata()


def process(dataset, output, **options):
    (record,) = process_dataset(dataset, Settings(output_dir=output, **options), nprocs=1)
    assert record.error is None
    return record


def with_coarser_t1w(dataset, copy):
    """At 2 mm, which takes a third of the time."""
    shutil.copytree(
        dataset, copy, copy_function=shutil.copyfile, ignore=shutil.ignore_patterns("anat", "deriv*")
    )
    for folder in (copy, copy / "sub-01", copy / "sub-01" / "perf"):
        folder.chmod(0o755)
    t1w = load_volume(dataset / "sub-01" / "anat" / "sub-01_T1w.nii.gz").coarsened(2.0)
    save_image(copy / "sub-01" / "anat" / "sub-01_T1w.nii.gz", t1w.data, t1w.affine)
    return copy


def test_the_phantom_from_its_raw_t1w_and_again_from_those_derivatives(shared_data, tmp_path):
    original = shared_data / "simulated" / "multi_delay"
    dataset, first = with_coarser_t1w(original, tmp_path / "bids"), tmp_path / "first"
    quality = process(dataset, first).facts["Quality"]
    assert quality["cbf_pvc_gm"] == pytest.approx(60, rel=0.1)
    grey, white = (perf(original / "derivatives" / "truth", f"label-{name}_probseg") for name in ("GM", "WM"))
    found, true = perf(first, "label-GM_probseg") > 0.5, grey > 0.5
    assert 2 * (found & true).sum() / (found.sum() + true.sum()) >= 0.88
    mixed = (grey > 0.3) & (grey < 0.7) & (perf(first, "desc-brain_mask") > 0)
    assert perf(first, "desc-pvcGM_cbf")[mixed].mean() == pytest.approx(60, rel=0.1)
    tissues, in_template = load_template().tissues, perf(first, f"space-{MNI}_cbf")
    assert np.median(in_template[tissues[..., 0] > 0.9]) == pytest.approx(60, rel=0.15)
    assert np.median(in_template[tissues[..., 1] > 0.9]) == pytest.approx(20, rel=0.2)

    options = {
        "derivatives": [first],
        "estimator": "nle2",
        "t1_by_tissue": (1.33, 0.83),
        "ignore": ["motion"],
    }
    # Noise biases least squares in white matter, and would hide what the T1 does.
    noise_free = shared_data / "simulated" / "multi_delay_noisefree"
    record = process(noise_free, tmp_path / "second", output_spaces=["asl"], **options)
    assert record.facts["Anatomy"]["Route"] == "derivatives"
    assert np.median(perf(tmp_path / "second", "cbf")[white > 0.95]) == pytest.approx(20, rel=0.12)


def test_a_real_head(shared_data, tmp_path):
    dataset = with_coarser_t1w(shared_data / "real" / "ds000240_pcasl3d_t1w", tmp_path / "bids")
    facts = process(dataset, tmp_path / "out", ignore=["motion"], output_spaces=["asl"]).facts
    assert 38 <= facts["Quality"]["cbf_gm"] <= 58 and facts["Quality"]["gm_wm_ratio"] > 1.25
    assert facts["Coregistration"]["Overlap"] > 0.9
    assert not any("T1w" in warning for warning in facts["Warnings"])


def test_a_useless_t1w_leaves_the_native_maps_and_a_warning(tiny, tmp_path):
    process(tiny, tmp_path / "without")
    save_image(tiny / "sub-01" / "anat" / "sub-01_T1w.nii.gz", np.zeros((50, 50, 50)), np.diag([4, 4, 4, 1]))
    record = process(tiny, tmp_path / "with")
    (warning,) = [warning for warning in record.facts["Warnings"] if warning.code == "anatomy-failed"]
    assert "sub-01_T1w.nii.gz" in warning and "empty" in warning
    assert unfinished_subjects(tiny, Settings(output_dir=tmp_path / "with")) == ["01"]
    assert not any("pvc" in str(name) or "space-" in str(name) for name in record.files)
    np.testing.assert_array_equal(perf(tmp_path / "with", "cbf"), perf(tmp_path / "without", "cbf"))


def test_derivatives_gain_the_template_in_a_plain_nipype_workflow(tmp_path):
    template, anat = load_template(), tmp_path / "smriprep" / "sub-01" / "anat"
    moved = nib.affines.from_matvec(0.9 * np.eye(3), [12, -7, 20])
    labels = (template.tissues.argmax(axis=-1) + 1) * template.brain
    for ending, data in (
        ("desc-preproc_T1w", template.t1w.data),
        ("desc-brain_mask", template.brain),
        ("dseg", labels),
    ):
        save_image(anat / f"sub-01_{ending}.nii", data, moved @ template.t1w.affine)
    source = find_anatomy(tmp_path, "01", None, [tmp_path / "smriprep"])
    outer = Workflow("outer", base_dir=str(tmp_path))
    outer.add_nodes([init_anatomy_wf(source, Settings(output_dir=tmp_path / "out"))])
    with quiet_nipype():
        outer.run()
        shutil.rmtree(tmp_path / "out")
        nodes = {node.name: node for node in outer.run().nodes}
    anatomy, figures, _ = read_manifest(nodes["anatomy"].result.outputs.anatomy_file)
    assert all(path.is_file() for path in (*anatomy.files, *figures))
    for name, matrix, grid in (
        (f"T1w_to-{MNI}", moved, np.eye(4)),
        (f"{MNI}_to-T1w", np.linalg.inv(moved), moved),
    ):
        path = tmp_path / "out" / "sub-01" / "anat" / f"sub-01_from-{name}_mode-image_xfm.h5"
        affine = grid @ template.t1w.affine
        expected = nib.affines.apply_affine(matrix @ affine, np.argwhere(template.brain))
        assert (
            np.linalg.norm(
                map_points(path, nib.affines.apply_affine(affine, np.argwhere(template.brain))) - expected,
                axis=1,
            ).mean()
            < 1
        )


def test_derivatives_that_lack_the_subject_are_a_warning(tiny, tmp_path):
    image = tiny / "sub-01/perf/sub-01_asl.nii.gz"
    (warning,) = plan_job(image, tiny, Settings(derivatives=[tmp_path])).run.warnings
    assert warning.code == "derivatives-missing" and "--derivatives" in warning and "sub-01" in warning
    assert not plan_job(image, tiny, Settings(derivatives=[tmp_path], ignore=["anat"])).run.warnings


def test_sessions_that_share_a_t1w_process_it_once(tiny, tmp_path):
    for session in ("ses-a", "ses-b"):
        (folder := tiny / "sub-01" / session / "perf").mkdir(parents=True)
        for path in (tiny / "sub-01/perf").iterdir():
            shutil.copyfile(path, folder / path.name.replace("sub-01", f"sub-01_{session}"))
    shutil.rmtree(tiny / "sub-01/perf")
    save_image(tiny / "sub-01/ses-a/anat/sub-01_ses-a_T1w.nii", np.ones((4, 4, 4)), np.eye(4))
    settings = Settings(output_dir=tmp_path / "out")
    assert (
        sum(name.endswith("prepare_anatomy") for name in init_dataset_wf(tiny, settings).list_node_names())
        == 1
    )
    jobs = [plan_job(image, tiny, settings) for image in sorted(tiny.glob("sub-01/*/perf/*_asl.nii.gz"))]
    assert ["anatomy-other-session" in [note.code for note in job.run.notes] for job in jobs] == [False, True]


def test_new_region_names_make_a_subject_unfinished(tiny, tmp_path):
    mask = nib.load(tiny / "derivatives/truth/sub-01/perf/sub-01_desc-brain_mask.nii.gz")
    atlas = save_image(tmp_path / "all_space-asl.nii", mask.get_fdata(), mask.affine)
    options = {"atlas": [atlas], "ignore": ["motion"]}
    process(tiny, tmp_path / "out", **options)
    settings = Settings(output_dir=tmp_path / "out", **options)
    assert unfinished_subjects(tiny, settings) == []
    atlas.with_suffix(".tsv").write_text("index\tname\n1\tbrain\n")
    assert unfinished_subjects(tiny, settings) == ["01"]


def reuse(derivatives, output, brightness):
    """Take over three slabs, labelled as grey matter, white matter and CSF, and return the warnings."""
    labels = np.indices((12, 12, 12))[0] // 4
    images = {
        "desc-preproc_T1w": np.take(brightness, labels),
        "desc-brain_mask": labels >= 0,
        "dseg": labels + 1,
    }
    for ending, data in images.items():
        save_image(derivatives / f"sub-01/anat/sub-01_{ending}.nii.gz", data, np.eye(4))
    source = find_anatomy(output, "01", None, [derivatives])
    workflow = init_anatomy_wf(source, Settings(output_dir=output, output_spaces=["T1w"]))
    return run_workflow(workflow, output.with_name("work"))["prepare_anatomy"].record["Warnings"]


@pytest.mark.parametrize(
    ("brightness", "doubted"), [((2, 3, 1), False), ((3, 2, 1), True), ((1, 2, 3), True)]
)
def test_tissue_labels_in_another_order_are_doubted(tmp_path, brightness, doubted):
    warnings = reuse(tmp_path / "smriprep", tmp_path / "out", brightness)
    assert ("tissues-mislabelled" in [warning.code for warning in warnings]) == doubted


def test_files_from_another_t1w_are_removed_unless_they_are_the_input(tmp_path):
    out, anat = tmp_path / "out", tmp_path / "out/sub-01/anat"
    reuse(out, out, (2, 3, 1))
    assert len(list(anat.iterdir())) == 3
    for name in (f"sub-01_from-T1w_to-{MNI}_mode-image_xfm.h5", "sub-01_T1map.nii.gz"):
        (anat / name).touch()
    reuse(tmp_path / "smriprep", out, (2, 3, 1))
    assert [path.name for path in anat.iterdir()] == ["sub-01_T1map.nii.gz"]


def test_a_users_transform_places_the_tissues(tiny, tmp_path):
    truth = tiny / "derivatives/truth"
    mask = nib.load(truth / "sub-01/perf/sub-01_desc-brain_mask.nii.gz")
    moved = nib.affines.from_matvec(np.diag([-1, -1, 1]), [40, 0, 300])  # beyond any search
    grey, white = (perf(truth, f"label-{name}_probseg") for name in ("GM", "WM"))
    images = {"desc-preproc_T1w": 2 * grey + 3 * white, "desc-brain_mask": mask.get_fdata()}
    images["dseg"] = np.where(grey + white > 0.5, 1 + (white > grey), 3) * mask.get_fdata()
    for ending, data in images.items():
        save_image(tmp_path / f"prep/sub-01/anat/sub-01_{ending}.nii.gz", data, moved @ mask.affine)
    given = write_itk_transforms(tmp_path / "mine.txt", [np.linalg.inv(moved)])
    options = {"derivatives": [tmp_path / "prep"], "asl_to_t1w": [given], "output_spaces": ["asl"]}
    record = process(tiny, tmp_path / "out", **options)
    assert "transform-given" in [note.code for note in record.facts["Notes"]]
    inside = perf(tmp_path / "out", "desc-brain_mask") > 0
    np.testing.assert_allclose(
        perf(tmp_path / "out", "label-GM_probseg")[inside], images["dseg"][inside] == 1
    )


def test_a_lesion_is_removed_from_the_tissue_maps_of_derivatives(tiny, tmp_path):
    grid = nib.load(tiny / "sub-01/perf/sub-01_asl.nii.gz")
    everywhere, lesion = np.ones(grid.shape[:3], bool), np.zeros(grid.shape[:3], bool)
    lesion[5:7, 6:9, 4:6] = True
    for ending in ("desc-preproc_T1w", "desc-brain_mask", "dseg"):
        save_image(tmp_path / f"done/sub-01/anat/sub-01_{ending}.nii", everywhere, grid.affine)
    save_image(tiny / "sub-01/anat/sub-01_label-lesion_roi.nii", lesion, grid.affine)
    source = find_anatomy(tiny, "01", None, [tmp_path / "done"])
    outputs = run_workflow(init_anatomy_wf(source, Settings(output_spaces=["asl"])), tmp_path / "work")
    _, mask, tissues = load_anatomy(read_manifest(outputs["anatomy"].anatomy_file)[0])
    expected = load_volume(source.lesion).data == 0
    assert mask.data.all() and np.array_equal(tissues.data[..., 0] == 1, expected)
    sources = Sources(tmp_path, RunRecord(source="sub-01/perf/sub-01_asl.nii.gz"), source).of(
        "sub-01_cbf.json"
    )
    assert "bids:raw:sub-01/anat/sub-01_label-lesion_roi.nii" in sources["Sources"]


def test_the_next_t1w_is_tried_when_one_cannot_be_processed(tmp_path):
    head = load_template().t1w.coarsened(3.0)
    for run, data in ((1, 0 * head.data), (2, head.data)):
        save_image(tmp_path / f"sub-01/anat/sub-01_run-{run}_T1w.nii", data, head.affine)
    source = find_anatomy(tmp_path, "01")
    outputs = run_workflow(init_anatomy_wf(source, Settings()), tmp_path / "work")
    anatomy, _, facts = read_manifest(outputs["anatomy"].anatomy_file)
    mask = load_volume(anatomy.mask)
    template = load_template()
    assert mask.data.sum() * mask.voxel_ml == pytest.approx(
        template.brain.sum() * template.t1w.voxel_ml, rel=0.15
    )
    assert "t1w-replaced" in [warning.code for warning in facts["Warnings"]]
    record = RunRecord(source="sub-01/perf/sub-01_asl.nii.gz", facts=facts)
    assert Sources(tmp_path, record, source).of("sub-01_cbf.json")["Sources"] == [
        "bids:raw:sub-01/anat/sub-01_run-2_T1w.nii"
    ]
