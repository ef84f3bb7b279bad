"""A design's figures, read back from their SVG."""

import re

import numpy as np
import pytest

from aslflow.models.design.designer import find_design
from aslflow.models.design.kinetic_options import PcaslOptions
from aslflow.models.design.results import DesignRequest
from aslflow.reports.design.figures import kinetic_chart, timing_diagram


@pytest.fixture(scope="module")
def design():
    options = PcaslOptions(scan_plds=(0.5, 1.0, 2.0), scan_lds=(1.4,))
    return find_design(DesignRequest(options, score_only=True))


def both_widths(html):
    wide, narrow = re.findall(r"<svg.*?</svg>", html, re.DOTALL)
    return wide, narrow


def test_the_timing_diagram_puts_each_event_at_its_time(design, read_svg):
    for svg in map(read_svg, both_widths(timing_diagram(design))):
        labels, readouts = (
            np.array([svg.values(box[:2, 0], "x") for box in svg.lines(kind)])
            for kind in ("label", "readout")
        )
        np.testing.assert_allclose(labels, [(0, 1.4)] * 3, atol=1e-3)
        np.testing.assert_allclose(readouts[:, 0], np.repeat([1.9, 2.4, 3.4], 2), atol=1e-3)


def test_each_steps_curve_starts_at_its_att_and_peaks_a_label_duration_later(design, read_svg):
    atts, html = kinetic_chart(design.chosen, design.options)
    svg = read_svg(both_widths(html)[0])
    for step in (0, len(atts) - 1):
        curve = svg.lines(f"curve step-{step}")[0]
        times, signal = svg.values(curve[:, 0], "x"), svg.values(curve[:, 1], "y")
        assert times[signal < 1e-4].max() == pytest.approx(atts[step], abs=1e-3)
        assert times[signal.argmax()] == pytest.approx(atts[step] + 1.4, abs=1e-3)
