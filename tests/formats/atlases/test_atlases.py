"""Atlases by name, and as their authors ship them."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec

from aslflow.errors import UsageError
from aslflow.formats.anatomy.placement import between
from aslflow.formats.anatomy.spaces import BRIDGED, TEMPLATE
from aslflow.formats.anatomy.template import load_template
from aslflow.formats.atlases.atlas import check_atlases, describe_atlas, load_atlas
from aslflow.formats.atlases.catalogue import CATALOGUE, atlasreader_data, find_atlas
from aslflow.formats.io.images import save_image
from aslflow.models.anatomy.regions import asymmetry, left_right_pairs
from aslflow.pipelines import Settings

LABELS = np.arange(3).repeat(4).reshape(3, 2, 2)
FSL_XML = """<?xml version="1.0" encoding="ISO-8859-1"?>
<atlas><header><type>Probabalistic</type><images><imagefile>/HO/HO-cort-prob-2mm</imagefile>
<summaryimagefile>/HO/HO-cort-maxprob-thr25-2mm</summaryimagefile></images></header>
<data><label index="0" x="1">Frontal Pole</label><label index="1" x="2">Area 17</label></data></atlas>"""
NAMES = {1: "Frontal Pole", 2: "Area 17"}
JOINED = {1: "Frontal_Pole", 2: "V1"}
needs_extra = pytest.mark.skipif(not atlasreader_data().is_dir(), reason="the extra atlases is absent")


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("a_labels.txt", "Frontal Pole\r\nArea 17\r\n", NAMES),
        ("a.txt", "Background\nFrontal Pole\nArea 17", NAMES),
        ("a.txt", "My atlas\n\n1 Frontal Pole\n2 Area 17\n", NAMES),
        ("a.txt", "1,Frontal Pole\n2,Area 17\n", NAMES),
        ("a.txt", "name\tindex\nArea 17\t2\nFrontal Pole\t1\n", NAMES),
        (
            "a_LUT.txt",
            "#No. Name R G B A\n0 Unknown 0 0 0 0\n1 Frontal_Pole 9 8 7 0\n2  V1 1 2 3 0\n9 x 1 1 1 0",
            JOINED,
        ),
        ("a.nii.txt", "1 Frontal_Pole 2001\n2 V1 2002\n", JOINED),
        ("a.lut", "1 0.5 0.1 1.0 Frontal Pole\n2 0 0 1 Area 17\n", NAMES),
        (
            "a.label",
            '0 0 0 0 0 0 0 "Clear Label"\n1 255 0 0 1 1 1 "Frontal Pole"\n2 0 9 0 1 1 1 "Area 17"',
            NAMES,
        ),
        ("a.txt", "Frontal Pole\n1 255 0 0 255\nArea 17\n2 0 9 0 255\n", NAMES),
        ("a.xml", FSL_XML, NAMES),
        ("a.xml", "<atlas><label><index>2</index><name>V1</name></label></atlas>", {2: "V1"}),
    ],
)
def test_names_are_read_in_each_format(tmp_path, name, text, expected):
    (tmp_path / name).write_text(text)
    image = save_image(tmp_path / "a.nii.gz", LABELS, np.eye(4))
    assert load_atlas(describe_atlas(image))[1] == expected


@pytest.mark.parametrize("top", [1, 100])
def test_probability_maps_give_the_likeliest_region(tmp_path, top):
    maps = np.zeros((4, 2, 2, 2))
    maps[:, 0, 0] = top * np.array([[0.9, 0.1], [0.3, 0.6], [0.2, 0.1], [0, 0.26]])
    (tmp_path / "p.csv").write_text("index,name\n0,first\n1,second\n")
    labels, names = load_atlas(
        describe_atlas(save_image(tmp_path / "p.nii.gz", maps, np.diag([-1, 1, 1, 1])))
    )
    assert labels.data[::-1, 0, 0].tolist() == [1, 2, 0, 2]
    assert names == {1: "first", 2: "second"}


def test_atlases_that_cannot_be_placed_or_named_are_refused(tmp_path):
    nib.save(nib.Nifti1Image(LABELS.astype("u1"), None), tmp_path / "bare.nii")
    save_image(tmp_path / "far_space-MNI152NLin6Asym.nii", LABELS, from_matvec(np.eye(3), [90, 108, 90]))
    save_image(tmp_path / "short.nii", LABELS, np.eye(4))
    (tmp_path / "short.txt").write_text("a\nb\nc\n")
    for start, cause in {"bare": "no sform", "far": "outside any MNI", "short": "3 names"}.items():
        with pytest.raises(UsageError, match=cause):
            check_atlases(list(tmp_path.glob(f"{start}*.nii")))


def loaded(folder, labels, rows, space="MNI152NLin6Asym", origin=-30):
    """Return the names and the warnings' codes of an atlas whose labels lie 20 mm apart, left to right."""
    affine, warnings = from_matvec(20 * np.eye(3), [origin, 0, 0]), []
    image = save_image(folder / f"a_space-{space}.nii", np.reshape(labels, (-1, 1, 1)), affine)
    (folder / "a.tsv").write_text("index\tname\n" + "".join(f"{n}\t{name}\n" for n, name in rows))
    return load_atlas(describe_atlas(image), warnings)[1], [warning.code for warning in warnings]


SIDED = ["Left pole", "Right pole", "Left insula", "Right insula"]


@pytest.mark.parametrize(
    ("rows", "codes"),
    [
        (enumerate(SIDED, 1), []),
        (enumerate(["Unknown", *SIDED]), []),
        (enumerate(SIDED), ["atlas-table-shifted"]),
        (enumerate(["Background", *SIDED], 1), ["atlas-table-shifted"]),
        (enumerate(["Vermis", *SIDED]), ["atlas-label-zero"]),
    ],
)
def test_each_name_gets_its_own_region_wherever_the_table_starts(tmp_path, rows, codes):
    assert loaded(tmp_path, [1, 3, 4, 2], rows) == (dict(enumerate(SIDED, 1)), codes)


@pytest.mark.parametrize(
    ("labels", "rows"),
    [
        ([1, 2, 3], enumerate(["lh-unknown", "b", "c"])),
        ([1, 2, 3], enumerate("abc", 2)),
        ([1, 2, 4], enumerate("abc", 1)),
    ],
)
def test_a_table_with_a_row_for_each_label_but_other_numbers_is_doubted(tmp_path, labels, rows):
    assert loaded(tmp_path, labels, rows)[1] == ["atlas-table-misnumbered"]


def test_a_table_from_zero_may_have_a_gap(tmp_path):
    names, _ = loaded(tmp_path, [1, 2, 3, 4], [(0, "a"), (2, "c"), (3, "d")])
    assert names == {1: "a", 3: "c", 4: "d"}


@pytest.mark.parametrize(
    ("labels", "names", "space", "origin", "swapped"),
    [
        ([2, 4, 3, 1], SIDED, "MNI152NLin6Asym", -30, True),
        ([1, 4, 3, 2], SIDED, "MNI152NLin6Asym", -30, True),
        ([4, 3, 2, 1], ["LH_Vis", "LH_Default", "RH_Limbic", "RH_Cont"], "MNI152NLin6Asym", -30, True),
        ([4, 3, 2, 1], ["LeftPole", "InsulaLeft", "rightPons", "RightCau"], "MNI152NLin6Asym", -30, True),
        ([2, 4, 3, 1], SIDED, "T1w", 50, True),
        ([1, 3, 4, 2], SIDED, "T1w", 50, False),
        ([1, 2, 3, 4], ["Area 6r", "Area 47r", "Area 47l", "Lingula"], "MNI152NLin6Asym", -30, False),
    ],
)
def test_regions_on_the_wrong_side_are_noticed(tmp_path, labels, names, space, origin, swapped):
    codes = loaded(tmp_path, labels, enumerate(names, 1), space, origin)[1]
    assert codes == (["atlas-sides-swapped"] if swapped else [])


def test_names_are_found_in_the_folders_of_fsl_and_templateflow(tmp_path, monkeypatch):
    monkeypatch.setenv("FSLDIR", str(tmp_path))
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    for name, cure in {"harvard-oxford-cortical": "FSLDIR", "schaefer-700": "schaefer-800"}.items():
        with pytest.raises(UsageError, match=cure):
            Settings(atlas=[name])
    for threshold in (25, 50):
        image = save_image(
            tmp_path / f"data/atlases/HO/HO-cort-maxprob-thr{threshold}-2mm.nii.gz", LABELS, np.eye(4)
        )
    (tmp_path / "data/atlases/HarvardOxford-Cortical.xml").write_text(FSL_XML)
    named, brought = map(describe_atlas, Settings(atlas=["Harvard-Oxford-cortical", image]).atlas)
    assert "thr25" in named.image.name and "Makris" in named.citation and "FSL" in named.licence
    assert [(a.space, load_atlas(a)[1]) for a in (named, brought)] == [("MNI152NLin6Asym", NAMES)] * 2
    stem = "tpl-MNI152NLin6Asym/tpl-MNI152NLin6Asym_{}atlas-Schaefer2018_desc-200Parcels7Networks_dseg"
    fetched = save_image(tmp_path / f"{stem.format('res-01_')}.nii.gz", LABELS, np.eye(4))
    (tmp_path / f"{stem.format('res-02_')}.nii.gz").touch()
    (tmp_path / f"{stem.format('')}.tsv").write_text("index\tname\n1\tx\n2\ty\n")
    assert find_atlas("schaefer-200") == fetched
    assert load_atlas(describe_atlas(fetched))[1] == {1: "x", 2: "y"}


@needs_extra
@pytest.mark.parametrize("name", ["aal", "desikan-killiany", "harvard-oxford"])
def test_a_named_atlas_has_its_left_regions_on_the_left(name):
    assert name in {entry.name for entry in CATALOGUE}
    labels, names = load_atlas(describe_atlas(find_atlas(name)))
    inside = labels.data > 0
    sides, indices = (
        np.bincount(labels.data[inside], labels.points(inside)[:, 0], max(names) + 1),
        list(names),
    )
    pairs = left_right_pairs(list(names.values()))
    assert len(pairs) > 40 and set(np.unique(labels.data[inside])) <= set(names)
    assert all(sides[indices[left]] <= 0 <= sides[indices[right]] for left, right in pairs)


def test_the_arterial_territories_as_shipped(shared_data, tmp_path):
    folder = shared_data / "atlases/arterial"
    with pytest.raises(UsageError, match="no sform"):
        check_atlases([folder / "ArterialAtlas_level2.nii.gz"])
    (tmp_path / "ArterialAtlasLables.txt").write_bytes((folder / "ArterialAtlasLables.txt").read_bytes())
    fine, coarse = (
        describe_atlas(save_image(tmp_path / f"ArterialAtlas{level}.nii", LABELS + 4, np.eye(4)))
        for level in ("", "_level2")
    )
    assert load_atlas(fine)[1][5] == "lateral lenticulostriate left" and "Liu" in fine.citation
    assert load_atlas(coarse)[1] == {4: "MCA right", 5: "PCA left", 6: "PCA right"}


@needs_extra
def test_the_fixed_warp_brings_fsls_template_onto_ours():
    image = nib.load(atlasreader_data() / "templates/MNI152_T1_1mm_brain.nii.gz")
    voxels = np.random.default_rng(0).integers([45, 50, 60], [135, 165, 125], (5000, 3))
    points, ours = nib.affines.apply_affine(image.affine, voxels), load_template().t1w
    theirs = np.asarray(image.dataobj)[tuple(voxels.T)]
    before, after = (
        np.corrcoef(theirs, ours.sample(p))[0, 1] for p in (points, between(BRIDGED[1], TEMPLATE, points))
    )
    assert 1 - after < 0.6 * (1 - before)


def test_going_between_templates_and_back_returns():
    points = np.random.default_rng(0).uniform(-60, 60, (500, 3))
    there = between(*BRIDGED, points)
    assert 1 < np.linalg.norm(there - points, axis=1).mean() < 4
    np.testing.assert_allclose(between(*BRIDGED[::-1], there), points, atol=0.2)


def test_sides_are_paired_by_name():
    names = [
        "ctx-rh-a",
        "ctx-lh-a",
        "RICA",
        "LICA",
        "Insula_L",
        "Insula_R",
        "Vermis",
        "Left lone",
        "Lobe",
        "Robe",
    ]
    values = np.array([40, 60, 50, 50, 45, 55, 9, 9, 1, 2.0])
    expected = [40, 40, 0, 0, -20, -20, *[np.nan] * 4]
    np.testing.assert_allclose(asymmetry(values, left_right_pairs(names)), expected)
