"""Surface maps and FreeSurfer's atlases, on a map whose value tells where it was sampled.

Each hemisphere of the subject is a ball, so that the true position of every vertex is known.
"""

import json
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import nitransforms
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from aslflow.errors import InputError, UsageError
from aslflow.formats import find_runs, read_run
from aslflow.formats.anatomy.discovery import find_anatomy
from aslflow.formats.anatomy.freesurfer import find_surfaces
from aslflow.formats.anatomy.manifest import write_manifest
from aslflow.formats.anatomy.spaces import parse_meshes, parse_spaces
from aslflow.formats.anatomy.surfaces import grayordinates, load_map, package_folder, write_map
from aslflow.formats.atlases.atlas import check_atlases, describe_atlas, load_atlas
from aslflow.formats.atlases.catalogue import atlasreader_data, find_atlas
from aslflow.formats.atlases.freesurfer import standard_names
from aslflow.formats.atlases.names import read_names
from aslflow.formats.atlases.selection import atlases_of_run
from aslflow.formats.derivatives.records import RunRecord
from aslflow.formats.io.images import save_image
from aslflow.formats.io.tables import read_table
from aslflow.interfaces.anatomy.spaces import SpatialOutputs
from aslflow.interfaces.anatomy.surfaces import SurfaceOutputs
from aslflow.interfaces.group.runs import GroupRun
from aslflow.interfaces.group.surfaces import SurfaceMeans
from aslflow.models.parameters import PARAMETERS
from aslflow.models.preprocessing.subtraction import pair_volumes

CENTRES = {"L": np.array([-34, -15, 10]), "R": np.array([34, -15, 10])}
WHITE_MM, PIAL_MM = 26, 30
ASL_SHAPE, ASL = (44, 54, 44), from_matvec(np.diag([-4, 4, 4]), [86, -122, -84])
T1W_SHAPE, T1W = (96, 48, 48), from_matvec(1.5 * np.eye(3), [-71, -50, -25])
T1W_TO_ASL = from_matvec(Rotation.from_rotvec([0.03, 0.05, -0.04]).as_matrix(), [3, -4, 2])
TEMPLATE_TO_T1W = from_matvec(0.9 * np.eye(3), [1, 2, -3])
FREESURFER_TO_T1W = from_matvec(Rotation.from_rotvec([0.1, 0, 0]).as_matrix(), [4, -3, 2])
TO_SPHERE = Rotation.from_rotvec([0.5, -0.3, 0.8])
SURFACE_CENTRE = np.array([5.0, 18.0, -7.0])
WORKBENCH = pytest.mark.skipif(not shutil.which("wb_command"), reason="needs Connectome Workbench")


def value_at(t1w_points):
    return 300 + apply_affine(T1W_TO_ASL, t1w_points) @ [1, 1.5, 0.5]


def centres(shape, affine):
    return apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def sphere_directions(side):
    name = f"datasets/data/fsaverage5/sphere_{'left' if side == 'L' else 'right'}.gii.gz"
    return nib.load(package_folder("nilearn") / name).agg_data()[0] / 100


def segmentation():
    """FreeSurfer's labels on the T1w's grid: white matter, and the cuneus behind and the insula in front."""
    points, labels = centres(T1W_SHAPE, T1W), np.zeros(T1W_SHAPE, np.int32)
    for centre, white, first in zip(CENTRES.values(), (2, 41), (1000, 2000), strict=True):
        radius = np.linalg.norm(points - centre, axis=-1)
        labels[radius < PIAL_MM] = (first + np.where(points[..., 1] < centre[1], 5, 35))[radius < PIAL_MM]
        labels[radius < WHITE_MM] = white
    return labels


@pytest.fixture
def subject(tmp_path):
    """fMRIPrep's derivatives with FreeSurfer's folder inside, in a space of its own, and a registered run."""
    root, labels = tmp_path / "fmriprep", segmentation()
    anat, folder = root / "sub-01" / "anat", root / "sourcedata" / "freesurfer" / "sub-01"
    noise = np.random.default_rng(0).normal(0, 5, T1W_SHAPE)
    save_image(
        anat / "sub-01_desc-preproc_T1w.nii", np.select([labels > 99, labels > 0], [60, 100], 20) + noise, T1W
    )
    for ending in ("desc-brain_mask", "dseg"):
        save_image(anat / f"sub-01_{ending}.nii", labels > 0, T1W)
    for space, matrix in (("MNI152NLin6Asym", TEMPLATE_TO_T1W), ("fsnative", FREESURFER_TO_T1W)):
        path = anat / f"sub-01_from-T1w_to-{space}_mode-image_xfm.txt"
        nitransforms.Affine(matrix).to_filename(path, fmt="itk")
    nitransforms.Affine(T1W_TO_ASL).to_filename(tmp_path / "coregistration.txt", fmt="itk")
    for name in ("mri", "surf", "label"):
        (folder / name).mkdir(parents=True)
    to_freesurfer = np.linalg.inv(FREESURFER_TO_T1W)
    nib.MGHImage(labels, to_freesurfer @ T1W).to_filename(folder / "mri" / "aparc+aseg.mgz")
    directions = np.random.default_rng(1).normal(size=(30_000, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    volume = {"head": [2, 0, 20], "valid": "1", "filename": "", "volume": [256] * 3, "voxelsize": [1] * 3}
    volume |= {"xras": [-1, 0, 0], "yras": [0, 0, -1], "zras": [0, 1, 0], "cras": SURFACE_CENTRE}
    for side, centre in CENTRES.items():
        meshes = {
            name: apply_affine(to_freesurfer, centre + radius * directions) - SURFACE_CENTRE
            for name, radius in (("white", WHITE_MM), ("pial", PIAL_MM))
        }
        for name, vertices in (meshes | {"sphere.reg": 100 * TO_SPHERE.apply(directions)}).items():
            path = folder / "surf" / f"{side.lower()}h.{name}"
            nib.freesurfer.write_geometry(path, vertices, np.array([[0, 1, 2]]), volume_info=volume)
    anatomy = find_anatomy(tmp_path / "bids", "01", None, [root])
    cbf = value_at(apply_affine(np.linalg.inv(T1W_TO_ASL), centres(ASL_SHAPE, ASL)))

    def run(kind, cbf=cbf, mask=np.ones(ASL_SHAPE, bool), **inputs):  # noqa: B008
        (work := tmp_path / f"work{len(list(tmp_path.glob('work*')))}").mkdir()
        step = kind(
            anatomy_file=str(write_manifest(work / "anatomy.json", anatomy, [], {})),
            transform_file=str(tmp_path / "coregistration.txt"),
            mask_file=str(save_image(work / "mask.nii", mask, ASL)),
            maps={"cbf": str(save_image(work / "cbf.nii", cbf, ASL))},
            parameters={"cbf": PARAMETERS["cbf"]},
            **inputs,
        )
        record = step.run(cwd=str(work)).outputs.record
        return work, [message.code for message in record["Warnings"] + record["Notes"]]

    def tables(*given):
        atlases, _ = atlases_of_run(list(map(find_atlas, given)), Path("sub-01_asl.nii"), anatomy, [root])
        work, codes = run(SpatialOutputs, output_spaces=["asl"], atlases=atlases)
        return [read_table(path, ("index", "name")) for path in sorted(work.glob("atlas-*.tsv"))], codes

    return SimpleNamespace(
        root=root, anat=anat, folder=folder, anatomy=anatomy, run=run, tables=tables, directions=directions,
        surfaces=lambda: find_surfaces([root], anatomy, None),
    )  # fmt: skip


def hemisphere(work, side):
    stem = work / f"hemi-{side}_space-fsaverage5_cbf"
    return nib.load(f"{stem}.func.gii").agg_data(), json.loads(Path(f"{stem}.json").read_text())


def test_own_surfaces_are_sampled_where_the_sphere_says(subject):
    work, codes = subject.run(SurfaceOutputs, meshes=["fsaverage5"], surfaces=subject.surfaces())
    assert codes == []
    for side, centre in CENTRES.items():
        values, sidecar = hemisphere(work, side)
        truth = value_at(centre + (WHITE_MM + PIAL_MM) / 2 * TO_SPHERE.inv().apply(sphere_directions(side)))
        assert (sidecar["Surfaces"], sidecar["SurfaceRegistration"]) == ("subject", "sphere")
        assert 0.05 < np.isnan(values).mean() < 0.12  # the medial wall
        assert np.nanmean(np.abs(values - truth)) < 0.5  # a quarter of a millimetre
    assert (work / "desc-cortex_cbf.svg").stat().st_size > 20_000


def test_fmripreps_surfaces_serve_without_a_sphere(subject):
    shutil.rmtree(subject.folder)
    for side, centre in CENTRES.items():
        for name, radius in (("smoothwm", WHITE_MM), ("pial", PIAL_MM)):
            array = nib.gifti.GiftiDataArray(np.float32(centre + radius * subject.directions), "pointset")
            nib.GiftiImage(darrays=[array]).to_filename(subject.anat / f"sub-01_hemi-{side}_{name}.surf.gii")
    radius = np.linalg.norm(centres(ASL_SHAPE, ASL) - apply_affine(T1W_TO_ASL, CENTRES["L"]), axis=-1)
    work, _ = subject.run(SurfaceOutputs, radius, meshes=["fsaverage5"], surfaces=subject.surfaces())
    values, sidecar = hemisphere(work, "L")
    assert (sidecar["Surfaces"], sidecar["SurfaceRegistration"]) == ("subject", "volume")
    assert np.nanmax(np.abs(values - (WHITE_MM + PIAL_MM) / 2)) < 0.3


@pytest.mark.parametrize("fault", ["misplaced", "truncated"])
def test_faulty_surfaces_give_way_to_the_templates(subject, fault):
    if fault == "misplaced":
        (subject.anat / "sub-01_from-T1w_to-fsnative_mode-image_xfm.txt").unlink()
    else:
        path = subject.folder / "surf" / "rh.pial"
        path.write_bytes(path.read_bytes()[:5000])
    work, codes = subject.run(SurfaceOutputs, meshes=["fsaverage5"], surfaces=subject.surfaces())
    assert (codes, hemisphere(work, "L")[1]["Surfaces"]) == (["surfaces-unused"], "template")


def test_the_template_route_weights_by_grey_matter_and_leaves_uncovered_cortex_empty(subject, tmp_path):
    grey = np.indices(ASL_SHAPE).sum(axis=0) % 2 * 1.0
    tissues = save_image(tmp_path / "tissues.nii", np.stack([grey, 1 - grey, 0 * grey], axis=-1), ASL)
    mask = centres(ASL_SHAPE, ASL)[..., 2] > 20
    work, codes = subject.run(
        SurfaceOutputs, (20 + 40 * grey) * mask, mask, meshes=["fsaverage5"], tissue_file=str(tissues)
    )
    values, _ = hemisphere(work, "L")
    height = nib.load(package_folder("nilearn") / "datasets/data/fsaverage5/pial_left.gii.gz").agg_data()[0][
        :, 2
    ]
    assert codes == ["surfaces-of-template"]
    assert values[height > 55] == pytest.approx(60, abs=1e-3)
    assert np.isnan(values[height < 10]).all()


def test_cifti_values_come_from_the_places_of_the_grayordinates(subject):
    work, _ = subject.run(SurfaceOutputs, meshes=["fsLR"])
    image = nib.load(work / "space-fsLR_den-91k_cbf.dscalar.nii")
    values, axis = image.get_fdata()[0], image.header.get_axis(1)
    places = apply_affine(axis.affine, axis.voxel)
    for side, (_, rows, part) in zip("LR", axis.iter_structures(), strict=False):
        # The HCP's mean surface is independent of the positions that aslflow uses, and some 2.5 mm from them.
        name = f"data/HCP_S1200_GroupAvg_v1/S1200.{side}.midthickness_MSMAll.32k_fs_LR.surf.gii"
        places[rows] = nib.load(package_folder("ciftify") / name).agg_data()[0][part.vertex]
    error = np.abs(values - value_at(apply_affine(TEMPLATE_TO_T1W, places)))
    assert values.shape == (91282,)
    assert error[axis.volume_mask].max() < 0.01
    assert error[axis.surface_mask].mean() < 3


@WORKBENCH
def test_workbench_reads_the_files_and_agrees_on_the_grayordinates(tmp_path):
    def workbench(*words):
        return subprocess.run(["wb_command", *words], capture_output=True, text=True, check=True).stdout

    standard = package_folder("ciftify") / "data/91282_Greyordinates/91282_Greyordinates.dscalar.nii"
    workbench("-file-convert", "-cifti-version-convert", standard, "2", tmp_path / "standard.dscalar.nii")
    assert nib.load(tmp_path / "standard.dscalar.nii").header.get_axis(1) == grayordinates()
    label = {"Name": "CBF", "Units": "mL/100 g/min"}
    (cifti,) = write_map(tmp_path, "cbf", "fsLR", np.arange(91282.0), label)
    _, right = write_map(tmp_path, "cbf", "fsaverage5", np.arange(20484.0), label)
    assert float(workbench("-cifti-stats", cifti, "-reduce", "MAX")) == 91281
    assert float(workbench("-metric-stats", right, "-reduce", "MIN")) == 10242
    assert "CortexRight" in workbench("-file-information", right)


def test_a_segmentation_is_found_by_name_and_gets_the_standard_names(subject):
    (table,), codes = subject.tables("aparc+aseg")
    labels = segmentation()
    truth = [value_at(centres(T1W_SHAPE, T1W)[labels == int(index)]).mean() for index in table["index"]]
    assert codes == []
    assert table["name"][1:4] == ["Right-Cerebral-White-Matter", "ctx-lh-cuneus", "ctx-lh-insula"]
    assert list(map(float, table["cbf"])) == pytest.approx(truth, abs=0.3)


def test_a_segmentation_that_misses_the_t1w_is_withheld_and_fmripreps_copy_is_preferred(subject):
    (subject.anat / "sub-01_from-T1w_to-fsnative_mode-image_xfm.txt").unlink()
    assert subject.tables("aparc+aseg") == ([], ["atlas-failed"])
    save_image(subject.anat / "sub-01_desc-aparcaseg_dseg.nii.gz", segmentation(), T1W)
    (table,), _ = subject.tables("aparc+aseg")
    assert table["name"][-1] == "ctx-rh-insula"


def test_a_missing_segmentation_is_named(subject):
    atlases, warnings = atlases_of_run(
        [Path("wmparc")], Path("sub-01_asl.nii"), subject.anatomy, [subject.root]
    )
    assert (atlases, [warning.code for warning in warnings]) == ([], ["atlas-failed"])
    with pytest.raises(UsageError, match="--derivatives"):
        check_atlases([find_atlas("wmparc")])


def test_a_file_in_a_subjects_folder_is_for_that_subject_and_a_custom_one_gets_no_standard_names(subject):
    custom = shutil.copy(
        subject.folder / "mri" / "aparc+aseg.mgz", subject.folder / "mri" / "Schaefer+aseg.mgz"
    )
    atlas = describe_atlas(custom)
    assert (atlas.subject, atlas.space, load_atlas(atlas)[1]) == ("01", "T1w", {})


@pytest.mark.skipif(not atlasreader_data().is_dir(), reason="needs the extra atlases")
@pytest.mark.parametrize("atlas", ["desikan_killiany", "destrieux"])
def test_standard_names_agree_with_atlasreaders(atlas):
    assert (
        read_names(atlasreader_data() / "atlases" / f"labels_{atlas}.csv").items() <= standard_names().items()
    )


@pytest.mark.parametrize("kind", ["annot", "label.gii", "own"])
def test_a_surface_atlas_is_measured_in_the_subjects_cortex(subject, tmp_path, kind):
    names, upward = ["unknown", "top", "bottom"], TO_SPHERE.apply([0, 0, 1])
    for side in "LR":
        height = subject.directions[:, 2] if kind == "own" else sphere_directions(side) @ upward
        labels = np.select([height > 0.5, height < -0.5], [1, 2]).astype(np.int32)
        if kind == "label.gii":
            image = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(labels, "label")])
            for key, name in enumerate(names):
                image.labeltable.labels.append(nib.gifti.GiftiLabel(key))
                image.labeltable.labels[-1].label = name
            image.to_filename(path := tmp_path / f"hemi-{side}_caps.label.gii")
        else:
            path = (subject.folder / "label" if kind == "own" else tmp_path) / f"{side.lower()}h.caps.annot"
            nib.freesurfer.write_annot(path, labels, np.arange(1, 13).reshape(3, 4), names)
    (table,), codes = subject.tables(path)
    # The centroid of the cap above half of a sphere's radius is at three quarters of it.
    offset = np.array([0, 0, 0.75 * (WHITE_MM + PIAL_MM) / 2])
    truth = [value_at(centre + sign * offset) for centre in CENTRES.values() for sign in (1, -1)]
    assert codes == []
    assert table["index"] == ["1001", "1002", "2001", "2002"]
    assert table["name"] == ["lh-top", "lh-bottom", "rh-top", "rh-bottom"]
    assert list(map(float, table["cbf"])) == pytest.approx(truth, abs=0.6)


def test_the_hcp_atlas_lies_in_the_template_where_its_areas_are_known_to_be():
    warnings = []
    labels, names = load_atlas(describe_atlas(find_atlas("hcp-mmp")), warnings)
    where = {
        name: labels.points(labels.data == n).mean(axis=0) for n, name in names.items() if "_V1_" in name
    }
    assert (len(names), warnings) == (360, [])
    assert where["L_V1_ROI"] == pytest.approx([-10, -85, 2], abs=6)
    assert where["R_V1_ROI"] == pytest.approx([12, -83, 4], abs=6)


@pytest.mark.parametrize("name", ["lh.a.annot", "a.annot", "a.dlabel.nii", "a.L.label.gii", "aseg.mgz"])
def test_a_damaged_atlas_is_refused_by_name(tmp_path, name):
    (tmp_path / name).write_bytes(b"\0\0\0\x05 not an atlas")
    with pytest.raises(InputError, match=name):
        load_atlas(describe_atlas(tmp_path / name))


def test_surfaces_and_volumes_share_output_spaces():
    texts = ["fsaverage:den-10k,T1w", "fsaverage5"]
    assert parse_meshes(texts, "91k") == ["fsaverage5", "fsLR"]
    assert [space.name for space in parse_spaces(texts)] == ["T1w"]


@pytest.mark.parametrize(("mesh", "size"), [("fsaverage5", 20484), ("fsLR", 91282)])
def test_the_group_mean_counts_each_subject_once_and_skips_missing_vertices(tmp_path, mesh, size):
    runs = []
    for stem, value, route in (
        ("sub-1_run-1", 10, "subject"),
        ("sub-1_run-2", 30, "subject"),
        ("sub-2", 60, "template"),
    ):
        values = np.where((np.arange(size) == 0) & (value == 60), np.nan, value)
        paths = write_map(tmp_path, "cbf", mesh, values, {"Name": "CBF"})
        files = [path.rename(tmp_path / f"{stem}_{path.name}").name for path in paths]
        (tmp_path / f"{files[0].partition('.')[0]}.json").write_text(json.dumps({"Surfaces": route}))
        runs.append(GroupRun(tmp_path, RunRecord(source=f"{stem}_asl.nii", files=tuple(files)), {}))
    means, stage = SurfaceMeans(runs), SimpleNamespace(target=tmp_path, new=tmp_path / "new")
    (figure,) = means.write(stage, SimpleNamespace(of=lambda *_: {}))
    mean, sd, count = (
        load_map(min((stage.new / "group").glob(f"*desc-{name}_cbf.*ii")), mesh)[:2]
        for name in ("mean", "sd", "count")
    )
    assert (mean.tolist(), count.tolist()) == ([20, 40], [1, 2])
    assert sd == pytest.approx([np.nan, np.std([20, 60], ddof=1)], nan_ok=True)
    assert "2 subjects" in figure.svg
    assert [warning.code for warning in means.warnings()] == ["group-mixed-surfaces"]


def test_project_goodvoxels_keeps_noisy_voxels_out_of_the_surface_maps(subject, checkout, tmp_path):
    bids = checkout / "bids_examples/single-delay"
    timing = pair_volumes(read_run(find_runs(bids)[0], bids).acquisition).timing
    random = np.random.default_rng(0)
    vessels = random.random(ASL_SHAPE) < 0.02
    noise = random.normal(size=(*ASL_SHAPE, len(timing))) * np.where(vessels, 30, 1)[..., None]
    repeats = {"differences_file": str(save_image(tmp_path / "repeats.nii", noise, ASL))}
    means = []
    for inputs in ({}, repeats | {"difference_timing": timing}):
        cbf = np.where(vessels, 550.0, 50.0)
        work, _ = subject.run(
            SurfaceOutputs, cbf, meshes=["fsaverage5"], surfaces=subject.surfaces(), **inputs
        )
        means.append(np.nanmean(hemisphere(work, "L")[0]))
    assert means[0] > 55
    assert means[1] == pytest.approx(50, abs=1)
