"""The 3D fingerprinting sequence, read back from its file."""

import numpy as np
import pytest

pytest.importorskip("pypulseq")

from player import Player

from aslflow.cli.main import main
from aslflow.formats.mrf3d.design import read_design_settings
from aslflow.formats.pulseq.files import remove_sequence
from aslflow.models.mrf3d.dictionary import fisp_signals
from aslflow.models.mrf3d.protocol import PulseTrain, default_flip_angles
from aslflow.models.pulses.gradients import SpiralArm

ANGLES = default_flip_angles(40)
TRS = 0.012 + 0.0005 * (np.arange(40) % 3)
SMALL = "--trs", 20, "--acceleration", 48, "--matrix", 32


def design(folder, *options):
    return main(["design", "mrf3d", "--out", str(folder), *map(str, options)])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The 1 mm spiral, in one group about each axis."""
    folder = tmp_path_factory.mktemp("tgas")
    np.savetxt(folder / "fa.tsv", np.c_[ANGLES, TRS * 1000], "%g", "\t", header="fa_deg\ttr_ms", comments="")
    assert design(folder, "--pulseq", "--flip-angles", folder / "fa.tsv", "--acceleration", 16) == 0
    return folder


@pytest.fixture(scope="module")
def player(folder):
    return Player(folder / "sequence.seq")


def test_it_keeps_the_limits_and_says_that_it_is_untried(player):
    assert player.sequence.check_timing()[0]
    assert (player.peaks() <= [40, 100, 15]).all()
    assert "never run on a scanner" in player.sequence.definitions["Caution"]


def test_its_times_angles_and_counters_are_the_designs(player):
    inversions, pulses = player.centres("inversion"), player.centres("excitation")
    assert np.diff(inversions) == pytest.approx([0.02 + TRS.sum() + 1.2] * 2, abs=1e-9)
    assert np.allclose(pulses.reshape(3, -1) - inversions[:, None], 0.02 + np.cumsum(TRS) - TRS, 0, 1e-9)
    assert player.first_samples() - pulses == pytest.approx(0.0007, abs=1e-6)
    angles = [pulse.block.rf.signal.sum().real * 360e-6 for pulse in player.pulses("excitation")]
    assert angles == pytest.approx(ANGLES * 3, abs=1e-3)
    labels = player.sequence.evaluate_labels(evolution="adc")
    assert (40 * labels["REP"] + labels["LIN"]).tolist() == list(range(120))


def test_its_kspace_is_the_exported_trajectory(folder, player):
    exported = np.load(folder / "trajectory.npy").transpose(1, 2, 3, 0).reshape(3, -1) * 220
    assert np.abs(player.sequence.calculate_kspace()[0] * 0.22 - exported).max() < 0.02


def test_spins_off_the_centre_give_the_dictionarys_signal(tmp_path):
    assert design(tmp_path, "--pulseq", "--matrix", 22, "--acceleration", 24) == 0
    # Grey matter, as a lattice of spins over one cycle of each spoiler.
    voxel = np.outer(np.arange(233), [89, 61, 1]) % 233 / 233 / 200 + [0.02, -0.02, 0.02]
    signal = 1j * Player(tmp_path / "sequence.seq").play(voxel, 1.36, 0.09)[1].mean(axis=1).reshape(2, 500)
    train = PulseTrain.from_settings({"flip_angles": default_flip_angles()})
    expected = fisp_signals(train, [1.36], [0.09])[0]
    assert (np.linalg.norm(signal - expected, axis=1) / np.linalg.norm(expected, axis=1)).max() < 0.02


def test_the_inversion_withstands_weak_and_detuned_fields(player):
    b1, offset = np.reshape(np.meshgrid([0.7, 1, 1.2], [-150, 0, 150]), (2, -1))
    spins, _ = player.play(np.zeros((9, 3)), 1e9, 1e9, end=0.004, b1=b1, offset=offset)
    assert spins[:, 2].max() < -0.98


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--max-b1", 3), "--te is 0.0007 s"),
        (("--tr", 0.002), "--tr is 0.002 s"),
        (("--ti", 0.002), "--ti is 0.002 s"),
        (("--rest", 0, "--tr", 0.003), "--rest is 0 s"),
        (("--dwell", 2.144e-6), "--dwell is 2.144e-06"),
        (("--gradient-raster", 6.4e-6), "--gradient-raster is 6.4e-06"),
    ],
)
def test_what_cannot_be_played_is_refused_and_nothing_is_written(tmp_path, capsys, options, words):
    assert design(tmp_path, "--pulseq", *SMALL, *options) == 2
    assert words in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_another_scanners_limits_and_raster_are_kept(tmp_path):
    limits = "--max-gradient", 20, "--max-slew", 60, "--max-b1", 12, "--gradient-raster", 4e-6
    assert design(tmp_path, "--pulseq", *SMALL, *limits) == 0
    player = Player(tmp_path / "sequence.seq")
    assert player.sequence.check_timing()[0]
    assert (player.peaks() <= [20, 60, 12]).all()
    # A later design in the same folder must not keep this one's sequence.
    assert design(tmp_path, *SMALL) == 0
    assert not (tmp_path / "sequence.seq").exists()


@pytest.mark.parametrize("matrix", [30, 31, 33, 36])
def test_samples_come_in_fours_and_the_stored_design_makes_the_same_spiral(tmp_path, matrix):
    assert design(tmp_path, "--pulseq", *SMALL, "--matrix", matrix) == 0
    exported, stored = np.load(tmp_path / "trajectory.npy"), read_design_settings(tmp_path)
    played = Player(tmp_path / "sequence.seq").sequence.calculate_kspace()[0] * 0.22
    assert len(exported) % 4 == 0
    assert np.abs(played - exported.transpose(1, 2, 3, 0).reshape(3, -1) * matrix).max() < 0.02
    limits = stored["max_gradient"], stored["max_slew"]
    assert len(SpiralArm(matrix, 220, 16, *limits).samples(stored["dwell"])) == len(exported)


def test_a_sequence_of_the_users_own_is_left_alone(tmp_path):
    (tmp_path / "sequence.seq").write_text("mine")
    remove_sequence(tmp_path)
    assert (tmp_path / "sequence.seq").read_text() == "mine"


def test_a_limit_without_the_flag_is_refused(tmp_path, capsys):
    assert design(tmp_path, "--max-b1", 12) == 2
    error = capsys.readouterr().err
    assert "--max-b1" in error and "--pulseq" in error
