"""The figures for a paper, read back from their SVG and PNG."""

import base64
import io
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.image import imread

from aslflow.models.anatomy.volume import Volume
from aslflow.reports.group.figures import contrast_figure, effects_figure, mean_maps_figure, regions_figure
from aslflow.reports.group.panels import FONT_SIZE
from aslflow.reports.group.study import Study, Thumbnail
from aslflow.reports.plotting import text_width

BRAIN = np.pad(np.full((10, 12, 8), 75.0), 2)
LEFTWARD = np.diag([-1.0, 1, 1, 1])  # the first index grows to the subject's left


def pixels_of(png):
    return (255 * imread(io.BytesIO(png))[..., :3]).round().astype(int)


def bright_at_the_left_front():
    values = BRAIN / 5
    values[7:, 8:] *= 5
    return values


def test_the_left_is_under_the_l_and_the_front_is_up(read_svg):
    figure = mean_maps_figure("name", "title", {"all": bright_at_the_left_front()}, LEFTWARD, "cbf", "units")
    svg, pixels = read_svg(figure.svg), pixels_of(figure.png)
    (left, _), (right, _) = svg.places("L")[0], svg.places("R")[0]
    columns = (np.interp([0.25, 0.75], [0, 1], [left, right]) * 300 / 72).astype(int)
    rows = (np.array([0.4, 0.7]) * len(pixels)).astype(int)
    assert left < right and pixels.shape[1] == 2160
    assert (pixels[np.ix_(rows, columns)][..., 1] > 128).tolist() == [[True, False], [False, False]]


def test_a_thumbnail_has_the_left_on_the_left_and_the_front_up():
    thumbnail = Thumbnail.of("sub-1", "", False, Volume(bright_at_the_left_front(), LEFTWARD))
    [(scale, _, [(_, uri)])] = Study(thumbnails=[thumbnail]).galleries()
    green = pixels_of(base64.b64decode(uri.partition(",")[2]))[..., 1]
    assert scale.top == 80 and green.shape == (56, 48)
    assert (green[np.ix_([14, 42], [12, 36])] > 128).tolist() == [[True, False], [False, False]]


def test_long_names_of_groups_keep_to_their_rows_and_still_differ(read_svg):
    rows = {f"Alzheimer's disease with amyloid angiopathy, stage {n}\nn = 3": BRAIN for n in (1, 2)}
    svg = read_svg(mean_maps_figure("name", "title", rows, np.eye(4), "cbf", "mL/100 g/min").svg)
    labels = [text for text in svg.texts if text.startswith("Alz")]
    height = float(svg.root.get("height").removesuffix("pt"))
    assert [label[-1] for label in labels] == ["1", "2"]
    assert sum(text_width(label, FONT_SIZE) for label in labels) < height
    assert {"0", "40", "80"} <= set(svg.texts)


def test_the_legend_counts_the_subjects_that_have_values(read_svg):
    values = np.array([[50, 60], [55, np.nan], [np.nan, np.nan]])
    assert "a (n = 2)" in read_svg(regions_figure("n", "t", ["x", "y\uffff"], {"a": values}, "u").svg).texts


@pytest.mark.filterwarnings("error")
def test_users_names_stay_literal_and_the_files_are_reproducible(read_svg):
    names, groups = ["$x^$ <&>", "海马"], {"_$témoin$": np.array([[50.0, 60], [55, 65]])}
    first, second = (regions_figure("name", "title", names, groups, "$u$") for _ in range(2))
    assert {*names, "_$témoin$ (n = 2)", "$u$"} <= set(read_svg(first.svg).texts) and first == second


def test_subjects_means_and_intervals_are_at_their_values_in_their_rows(read_svg):
    values = np.array([[40.0, 70], [50, 71], [60, 72]])
    svg = read_svg(regions_figure("name", "title", ["x", "y"], {"a": values}, "units").svg)
    assert svg.values(svg.dots("subjects")[:, 0], "x") == pytest.approx(values.ravel(), abs=1e-3)
    assert svg.values(svg.dots("estimate")[:, 0], "x") == pytest.approx([50, 71], abs=1e-3)
    assert svg.dots("estimate")[:, 1] == pytest.approx([svg.places(name)[0, 1] for name in "xy"], abs=4)
    margin = 4.303 * 10 / np.sqrt(3)  # Student's t for two degrees of freedom
    ends = svg.values(svg.lines("interval")[0][:, 0], "x")
    assert ends == pytest.approx([50 - margin, 50 + margin], abs=0.01)


@pytest.mark.parametrize("p", [[0.5, 0.001], [np.nan, np.nan]])
def test_effects_are_sorted_by_p_and_only_the_significant_are_orange(p, read_svg):
    p = np.array(p)
    found = SimpleNamespace(p=p, p_corrected=2 * p, effect=np.array([1.0, -8]), standard_error=np.ones(2))
    svg = read_svg(effects_figure("name", "title", ["x", "y"], found, np.full(2, 1000), 0.05, "units").svg)
    if np.isnan(p).all():
        assert not svg.dots("estimate").size
        return
    assert svg.places("y")[0, 1] < svg.places("x")[0, 1]
    assert svg.values(svg.lines("interval")[0][:, 0], "x") == pytest.approx([-9.96, -6.04], abs=0.01)
    orange = ["#d55e00" in group.find("{*}path").get("style") for group in svg.groups("interval")]
    assert orange == [True, False]


def test_the_colour_bar_reaches_the_largest_significant_effect(read_svg):
    effect, passed = BRAIN / 75, np.zeros(BRAIN.shape)
    effect[5, 5, 5], passed[5, 5, 5] = 40, 6
    figure = contrast_figure("name", "a-b", effect, passed, BRAIN, np.eye(4), "units")
    assert "40" in read_svg(figure.svg).texts


def test_one_wild_voxel_does_not_blacken_the_mean_map():
    mean = BRAIN.copy()
    mean[5, 5, 5] = 5000
    pixels = pixels_of(contrast_figure("name", "a-b", BRAIN, 0 * BRAIN, mean, np.eye(4), "units").png)
    assert pixels[3 * len(pixels) // 4, 250].tolist() == pytest.approx([255 / 1.3] * 3, abs=1.5)
    red, _, blue = pixels[len(pixels) // 4, 250]
    assert red > 2 * blue  # a positive effect


def test_a_group_of_two_does_not_stretch_the_axis(read_svg):
    figure = regions_figure("name", "title", ["x"], {"a": np.array([[40.0], [60.0]])}, "units")
    ticks = read_svg(figure.svg).ticks("x")[:, 1]
    assert (min(ticks), max(ticks)) == (40, 60)
