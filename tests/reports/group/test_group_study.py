"""From made-up maps of a study to its regional table, mean maps, contrasts and page."""

import json
import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from aslflow.cli.main import main
from aslflow.errors import UsageError
from aslflow.formats.bids.participants import read_participants
from aslflow.formats.derivatives.records import RunRecord, write_record
from aslflow.formats.io.images import save_image
from aslflow.models.group.options import GroupOptions
from aslflow.models.group.specification import build_design
from aslflow.pipelines import run_group
from aslflow.reports.group.figures import MOST_REGIONS, regions_figure

pytestmark = pytest.mark.xdist_group("group_study")

SPACE = "space-MNI152NLin2009aSym"
AFFINE = nib.affines.from_matvec(4 * np.eye(3), [-22, -22, -14])
LABELS = np.pad(np.arange(1, 5).reshape(2, 2, 1).repeat(5, 0).repeat(5, 1).repeat(6, 2), 1)
MARKUP = "<img src=x>$\\frac$"


def add_run(root, stem, cbf, version="1", **facts):
    folder = "/".join([*re.findall(r"(?:sub|ses)-[^_]+", stem), "perf"])
    (root / "bids" / folder).mkdir(parents=True, exist_ok=True)
    (root / "bids" / folder / f"{stem}_asl.nii.gz").touch()
    files = [
        f"{folder}/{stem}_{end}"
        for end in (f"{SPACE}_cbf.nii.gz", f"{SPACE}_desc-brain_mask.nii.gz", "cbf.json")
    ]
    save_image(root / "out" / files[0], cbf * (LABELS > 0), AFFINE)
    save_image(root / "out" / files[1], LABELS > 0, AFFINE)
    (root / "out" / files[2]).write_text(json.dumps({"SoftwareVersion": version}))
    write_record(
        root / "out", RunRecord(source=f"{folder}/{stem}_asl.nii.gz", files=tuple(files), facts=facts)
    )


def group(root, *options):
    return main([str(root / "bids"), str(root / "out"), "group", *map(str, options)])


def table(path):
    return pd.read_csv(path, sep="\t")


def voxels(root, pattern):
    (path,) = (root / "out/group").glob(f"{pattern}.nii.gz")
    return nib.load(path).get_fdata()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Patients have 15% less flow in region 1, and everyone 10% more in region 4 at the second visit."""
    root, rng, rows = (
        tmp_path_factory.mktemp("study"),
        np.random.default_rng(1),
        ["participant_id\tGroup\tage\tz"],
    )
    for n in range(20):
        own = 50 * (1 + 0.03 * rng.normal()) * (1 - 0.15 * (n % 2) * (LABELS == 1))
        for visit, gain in (("pre", 1), ("post", 1 + 0.1 * (LABELS == 4))):
            add_run(
                root,
                f"sub-{n:02}_ses-{visit}",
                own * gain + rng.normal(0, 2, LABELS.shape),
                Grade="good",
                Quality={"cbf_brain": 40 + n},
            )
        (root / f"bids/sub-{n:02}/sub-{n:02}_sessions.tsv").write_text(
            f"session_id\tdose\nses-pre\t0\nses-post\t{n}\n"
        )
        rows.append(f"sub-{n:02}\t{('control', 'patient')[n % 2]}\t{rng.integers(20, 80)}\t-1.5")
    (root / "bids/participants.tsv").write_text("\n".join(rows))
    atlas = save_image(root / f"atlas-Four_{SPACE}_dseg.nii.gz", LABELS, AFFINE)
    (root / "atlas-Four_dseg.tsv").write_text(f"index\tname\n1\tback_L\n2\t{MARKUP}\n3\tback_R\n4\tfront\n")
    contrasts = ["--contrast", "group:patient-control", "session:post-pre", "--covariates", "age"]
    assert group(root, "--atlas", atlas, *contrasts, "--alpha", 0.01) == 0
    return root


def test_one_table_holds_every_run_and_region_with_the_subjects_columns(study):
    rows = table(study / "out/group_regions.tsv")
    assert len(rows) == 160 and set(rows) <= set(json.loads((study / "out/group_regions.json").read_text()))
    row = rows.query("participant_id == 'sub-03' and session == 'post' and index == 1").iloc[0]
    cbf = nib.load(study / f"out/sub-03/ses-post/perf/sub-03_ses-post_{SPACE}_cbf.nii.gz").get_fdata()
    assert row["cbf_brain"] == 43
    left, right = cbf[LABELS == 1], cbf[LABELS == 3]
    assert row[["atlas", "name", "grade", "Group", "dose", "z"]].tolist() == [
        "Four",
        "back_L",
        "good",
        "patient",
        3,
        -1.5,
    ]
    expected = [
        left.mean(),
        left.std(),
        150,
        200 * (left.mean() - right.mean()) / (left.mean() + right.mean()),
    ]
    assert row[["cbf", "cbf_sd", "voxels", "cbf_asymmetry"]].tolist() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "region", "size"), [("GroupPatientVsControl", 1, -7.5), ("sessionPostVsPre", 4, 5)]
)
def test_an_effect_is_found_where_it_is_and_nowhere_else(study, name, region, size):
    (path,) = (study / "out/group").glob(f"contrast-{name}*_atlas-Four_*.tsv")
    passed = table(path).query("p_corrected <= 0.01")
    assert passed["index"].tolist() == [region] and passed.effect.item() == pytest.approx(size, abs=1.2)
    significant = voxels(study, f"contrast-{name}*_stat-significant_cbf") != 0
    assert significant[region == LABELS].mean() > 0.9 and significant[region != LABELS].mean() < 0.02
    assert voxels(study, f"contrast-{name}*_stat-effect_cbf")[region == LABELS].mean() == pytest.approx(
        size, abs=1.2
    )
    peak = table(next((study / "out/group").glob(f"contrast-{name}*clusters*.tsv"))).iloc[0][["x", "y", "z"]]
    assert LABELS[tuple(((peak.to_numpy() - AFFINE[:3, 3]) / 4).astype(int))] == region


def test_the_page_shows_every_run_and_figures_are_fit_for_print(study):
    page = (study / "out/group.html").read_text()
    assert page.count('class="thumbnail') == 40 and "<img src=x>" not in page and "<b>1 of 4 regions" in page
    links = re.findall(r'href="(group_figures/[^"]+)"', page)
    assert len(links) == 26 and all((study / "out" / link).is_file() for link in links)
    assert imread(study / "out" / links[0]).shape[1] == 2160
    assert (
        "&lt;img src=x&gt;$\\frac$" in (study / "out/group_figures/by-Group_atlas-Four_cbf.svg").read_text()
    )


def test_means_by_session_outlive_the_next_call(tmp_path):
    for stem, cbf in {"sub-1_ses-a": 40, "sub-1_ses-b": 60, "sub-2_ses-b": 80}.items():
        add_run(tmp_path, stem, cbf)
    assert group(tmp_path, "--session-label", "a") == group(tmp_path, "--session-label", "b") == 0
    assert [voxels(tmp_path, f"ses-{visit}_*mean_cbf").max() for visit in "ab"] == [40, 70]


def test_runs_are_left_out_by_name_or_grade_and_mixtures_are_named(tmp_path):
    usual = {"Estimator": "bayes", "Grade": "good", "ReportTiming": {"Timing": "4 x delay 1.8 s"}}
    add_run(tmp_path, "sub-1", 40, **usual)
    add_run(tmp_path, "sub-10_run-1", 60, **usual | {"ReportTiming": {"Timing": "9 x delay 1.8 s"}})
    add_run(tmp_path, "sub-10_run-2", 200, "2", **usual)
    add_run(
        tmp_path, "sub-3", 90, Estimator="consensus", Grade="poor", ReportTiming={"Timing": "4 x delay 2 s"}
    )

    def codes(**options):
        said = []
        run_group(
            tmp_path / "out", options=GroupOptions(**options), on_message=lambda _, m: said.append(m.code)
        )
        return set(said)

    assert codes() == {f"group-mixed-{what}" for what in ("estimators", "protocols", "versions")}
    assert codes(exclude=["sub-10_run-2"], min_grade="doubtful") == {"group-runs-left-out"}
    assert voxels(tmp_path, "space*mean_cbf").max() == 50
    assert (tmp_path / "out/group.html").read_text().count('"thumbnail out"') == 2


@pytest.mark.parametrize(
    "options",
    [
        ["--exclude", "sub-99"],
        ["--contrast", "group:a-b"],
        ["--group-by", "age"],
        ["--covariates", "age"],
        ["--atlas", "x"],
    ],
)
def test_a_mistyped_option_is_refused(study, options, capsys):
    assert group(study, *options) == 2
    assert options[0] in capsys.readouterr().err


def test_participants_saved_by_a_spreadsheet_read_the_same(tmp_path):
    text = "Participant_ID;Age;site\r\n01;61,5;007\r\nsub-02;n/a;12\r\n;;\r\n"
    (tmp_path / "participants.tsv").write_bytes(text.encode("utf-16"))
    found = read_participants(tmp_path, ["01", "02"])
    assert [found.of(label, "a") for label in ("01", "02")] == [
        {"Age": 61.5, "site": "007"},
        {"Age": None, "site": "12"},
    ]


def test_a_group_is_not_split_by_its_accents_nor_a_thousand_read_as_one(tmp_path):
    text = "participant_id\tgroup\ticv\nsub-1\tt\u00e9moin\t1,450\nsub-2\tte\u0301moin\t980\n"
    (tmp_path / "participants.tsv").write_text(text, encoding="utf-8")
    first, second = (read_participants(tmp_path, []).of(label, None) for label in "12")
    assert first["group"] == second["group"] and first["icv"] == "1,450"


def test_one_word_among_the_ages_does_not_make_each_age_a_category():
    rows = [
        {"participant_id": str(n), "group": "ab"[n // 20], "age": str(60 + n % 10), "site": f"0{n % 8}"}
        for n in range(40)
    ]
    assert build_design("group:a-b", rows, ["site"]).matrix.shape == (40, 9)
    rows[0]["age"] = "89+"
    with pytest.raises(UsageError, match=r"'89\+'"):
        build_design("group:a-b", rows, ["age"])


def test_smoothing_has_its_width_and_stays_within_the_mask(tmp_path):
    """Patients have 10 more everywhere, and a further 100 in one voxel."""
    spike = np.zeros(LABELS.shape)
    spike[5, 5, 3] = 100
    for n in range(6):
        add_run(tmp_path, f"sub-{n}", 40 + n // 2 + n % 2 * (10 + spike))
    rows = "".join(f"sub-{n}\t{'ab'[n % 2]}\n" for n in range(6))
    (tmp_path / "bids/participants.tsv").write_text("participant_id\tgroup\n" + rows)
    assert group(tmp_path, "--contrast", "group:b-a", "--group-smoothing", 8) == 0
    extra = voxels(tmp_path, "contrast-*_stat-effect_cbf") - 10
    assert extra[6, 5, 3] / extra[5, 5, 3] == pytest.approx(0.5, abs=0.03)  # 4 mm is half the width
    assert extra[10, 10, 6] == pytest.approx(0, abs=1e-3)
    assert voxels(tmp_path, "space*mean_cbf")[6, 5, 3] == pytest.approx(46)


def test_any_column_splits_the_means_and_any_measure_is_tested(tmp_path):
    """Flow is 40 in Oslo and 60 in Rome; its SD within a region is a tenth of the age, give or take 0.1."""
    signs, rows = 1 - 2 * (np.indices(LABELS.shape)[2] % 2), ["participant_id\tsite\tage"]
    for n, off in enumerate([0.1, -0.1, -0.1, 0.1]):
        add_run(tmp_path, f"sub-{n}", 40 + 20 * (n % 2) + signs * (2 + n + off))
        rows.append(f"sub-{n}\t{('Oslo', 'Rome')[n % 2]}\t{20 + 10 * n}")
    (tmp_path / "bids/participants.tsv").write_text("\n".join(rows))
    atlas = save_image(tmp_path / f"atlas-Four_{SPACE}_dseg.nii.gz", LABELS, AFFINE)
    options = ["--group-by", "SITE", "--contrast", "age", "--measure", "cbf_sd"]
    assert group(tmp_path, "--atlas", atlas, *options) == 0
    means = [voxels(tmp_path, f"site-{site}_*mean_cbf")[LABELS > 0].mean() for site in ("Oslo", "Rome")]
    assert means == pytest.approx([40, 60])
    (path,) = (tmp_path / "out/group").glob("contrast-age*.tsv")
    assert path.name.endswith("_cbfsd.tsv") and table(path).effect.tolist() == pytest.approx(
        [0.1] * 4, rel=1e-3
    )


def test_each_run_gets_its_own_values_when_several_threads_measure_an_atlas(tmp_path):
    for n in range(9):
        add_run(tmp_path, f"sub-{n // 2}_ses-{n % 2}", 30 + 5 * n + LABELS)
    atlas = save_image(tmp_path / f"atlas-Four_{SPACE}_dseg.nii.gz", LABELS, AFFINE)
    assert group(tmp_path, "--atlas", atlas, "--nprocs", 3) == 0
    expected = 30 + 5 * np.arange(9)[:, None] + np.arange(1, 5)
    assert table(tmp_path / "out/group_regions.tsv").cbf.tolist() == pytest.approx(expected.ravel())


def test_a_region_that_one_subject_covers_does_not_crowd_the_plot():
    first, second = np.full((2, 4, MOST_REGIONS + 1), 50.0)
    second += 1
    second[:, 0] = [90, np.nan, np.nan, np.nan]
    names = ["edge", *["inner"] * MOST_REGIONS]
    svg = regions_figure("name", "title", names, {"a": first, "b": second}, "units").svg
    assert svg.count(b">inner<") == MOST_REGIONS and b">edge<" not in svg


def test_a_contrast_names_the_poor_runs_that_count_in_it(tmp_path):
    for n, grade in enumerate(["good", "poor", "good", "doubtful", "good"]):
        add_run(tmp_path, f"sub-{n}", 50 + n**2, Grade=grade, Quality={"cbf_brain": 50 + n})

    def warnings(*options):
        assert group(tmp_path, "--contrast", "cbf_brain", *options) == 0
        return dict(re.findall(r'data-code="([^"]+)">([^<]*)', (tmp_path / "out/group.html").read_text()))

    assert re.findall(r"sub-\d", warnings()["group-poor-included"]) == ["sub-1"]
    assert "group-poor-included" not in warnings("--min-grade", "doubtful")
