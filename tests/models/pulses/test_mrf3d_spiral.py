"""The spiral's samples and its gradients, each on a raster of its own."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aslflow.cli.design_mrf3d import main
from aslflow.cli.mrf3d_options import fields_of
from aslflow.formats.mrf3d.design import read_design_settings, write_protocol
from aslflow.models.mrf3d.protocol import Protocol, PulseTrain
from aslflow.models.pulses.gradients import SpiralArm

TRAIN = PulseTrain.from_settings({"flip_angles": [30] * 20})


def test_the_default_dwell_is_as_long_as_the_field_of_view_allows():
    fine, coarse = Protocol(train=TRAIN), Protocol(train=TRAIN, matrix=48)
    assert 0.9 < 220 * np.abs(np.diff(fine.spiral)).max() <= 1
    assert (fine.dwell, coarse.dwell) == (3e-6, 4e-6)


@pytest.mark.parametrize(("options", "warned"), [([], False), (["--dwell", "4e-6"], True)])
def test_a_dwell_that_is_too_long_draws_a_warning(tmp_path, capsys, options, warned):
    assert main(["--out", str(tmp_path), "--trs", "20", "--acceleration", "48", *options]) == 0
    assert ("1.28/FOV" in capsys.readouterr().out) == warned
    assert np.loadtxt(tmp_path / "spiral.tsv", skiprows=1)[1, 0] == pytest.approx(1e-5)


@settings(max_examples=12)
@given(
    st.integers(32, 330),
    st.integers(4, 32),
    st.floats(10, 80),
    st.floats(20, 200),
    st.sampled_from([4e-6, 6.4e-6, 1e-5]),
    st.floats(0, 4e-6),
)
def test_gradients_keep_their_limits_and_reach_the_samples(matrix, interleaves, gradient, slew, raster, lead):
    arm = SpiralArm(matrix, 220, interleaves, gradient, slew)
    dwell = arm.default_dwell()
    samples, played = arm.samples(dwell) * matrix, arm.gradient(dwell, raster, lead) / 1000
    assert np.abs(np.diff(samples)).max() <= 1
    assert np.abs(played).max() <= gradient / 1000
    assert np.abs(np.diff(played, prepend=-played[0])).max() / raster <= slew
    reached = np.cumsum([0, *played]) * raster * 42.577478e6 * 0.22
    at_samples = np.interp(lead + np.arange(len(samples)) * dwell, np.arange(len(reached)) * raster, reached)
    assert np.abs(at_samples - samples).max() < 0.03


def test_a_design_without_a_raster_keeps_its_trajectory(tmp_path):
    write_protocol(tmp_path, Protocol(train=TRAIN, dwell=4e-6))
    content = json.loads((tmp_path / "design.json").read_text())
    del content["GradientRasterTime"]
    (tmp_path / "design.json").write_text(json.dumps(content))
    stored = Protocol(train=TRAIN, **fields_of(Protocol, read_design_settings(tmp_path)))
    assert (len(stored.spiral), stored.gradient_raster) == (1623, 4e-6)
    # As version 0.1.0 gave them.
    released = [-0.0251407543 - 0.0443955222j, -0.0248197017 + 0.3026867793j, 0.0482639991 - 0.4976651348j]
    assert stored.spiral[[100, 900, -1]] == pytest.approx(released, abs=1e-9)
