"""The figures for a paper, read back from their SVG."""

import io
from xml.etree import ElementTree

import numpy as np
from PIL import Image

from aslflow.reports.canvas import text_width
from aslflow.reports.group.figures import contrast_figure, mean_maps_figure, regions_figure

BRAIN = np.pad(np.full((10, 12, 8), 75.0), 2)


def texts(figure):
    return [text.text for text in ElementTree.fromstring(figure.svg).findall("{*}text")]


def test_long_names_of_groups_keep_to_their_rows_and_still_differ():
    rows = {f"Alzheimer's disease with amyloid angiopathy, stage {n}\nn = 3": BRAIN for n in (1, 2)}
    figure = mean_maps_figure("name", "title", rows, np.eye(4), "cbf", "mL/100 g/min")
    labels = [text for text in texts(figure) if text.startswith("Alz")]
    height = float(ElementTree.fromstring(figure.svg).get("height").removesuffix("pt"))
    assert [label[-1] for label in labels] == ["1", "2"] and sum(map(text_width, labels)) < height
    assert {"0", "40", "80"} <= set(texts(figure))


def test_the_legend_counts_the_subjects_that_have_values():
    values = np.array([[50, 60], [55, np.nan], [np.nan, np.nan]])
    assert "a (n = 2)" in texts(regions_figure("name", "title", ["x", "y\uffff"], {"a": values}, "units"))


def test_the_colour_bar_reaches_the_largest_significant_effect():
    effect, passed = BRAIN / 75, np.zeros(BRAIN.shape)
    effect[5, 5, 5], passed[5, 5, 5] = 40, 6
    assert "40" in texts(contrast_figure("name", "a-b", effect, passed, BRAIN, np.eye(4), "units"))


def test_one_wild_voxel_does_not_blacken_the_mean_map():
    mean = BRAIN.copy()
    mean[5, 5, 5] = 5000
    figure = contrast_figure("name", "a-b", BRAIN, 0 * BRAIN, mean, np.eye(4), "units")
    pixels = np.array(Image.open(io.BytesIO(figure.png)))
    assert pixels[3 * len(pixels) // 4, 250].tolist() == [round(255 / 1.3)] * 3


def test_a_group_of_two_does_not_stretch_the_axis():
    figure = regions_figure("name", "title", ["x"], {"a": np.array([[40.0], [60.0]])}, "units")
    ticks = [int(text) for text in texts(figure) if text.lstrip("-").isdecimal()]
    assert (min(ticks), max(ticks)) == (40, 60)
