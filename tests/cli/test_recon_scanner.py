"""Raw data with a scanner's imperfections, from a forward model that shares no code with the reconstruction.

The object is blurred balls, whose transform is a formula; coils are sums of plane waves; signals come from
isochromats. Only the spiral's shape is aslflow's.
"""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aslflow.cli.main import main
from aslflow.models.mrf3d.protocol import Protocol, PulseTrain, default_flip_angles

pytest.importorskip("finufft")
ismrmrd = pytest.importorskip("ismrmrd")

ANGLES = default_flip_angles(120)
TRAIN = PulseTrain.from_settings({"flip_angles": ANGLES})
# Tissue and lesion: T1, T2 in seconds; and centre and radius in mm, along the trajectory's axes.
TIMES = np.array([[0.9, 0.06], [1.6, 0.11]])
HEAD = [((0, 0, 0), 52), ((0, 58, 0), 18), ((-52, -20, 0), 18)]
LESION = ((18, -10, 8), 24)
AXES = Rotation.from_euler("xyz", [15, -10, 100], degrees=True).as_matrix()
LPS_TO_RAS = np.array([-1, -1, 1])
SPACE = "<matrixSize>{0}</matrixSize><fieldOfView_mm>{0}</fieldOfView_mm>".format(
    "<x>{}</x><y>{}</y><z>{}</z>"
)


def isochromats(t1, t2, efficiency, n_groups):
    turn, start, groups = np.exp(2j * np.pi * np.arange(128) / 128), 1.0, []
    for _ in range(n_groups):
        across, along = 0 * turn, np.full(128, 1 - (1 + efficiency * start) * np.exp(-0.02 / t1))
        groups.append([])
        for angle in np.deg2rad(ANGLES):
            tipped = (along + 1j * across.real) * np.exp(1j * angle)
            across, along = tipped.imag + 1j * across.imag, tipped.real
            groups[-1].append(across.mean().real * np.exp(-0.0007 / t2))
            across, along = across * turn * np.exp(-0.012 / t2), 1 + (along - 1) * np.exp(-0.012 / t1)
        start = 1 + (along.mean() - 1) * np.exp(-1.2 / t1)
    return np.array(groups)[..., None]


def ball(k, centre, radius):
    """Its transform at k (..., 3) in cycles per mm."""
    length = np.linalg.norm(k, axis=-1)
    x = 2 * np.pi * radius * length + 1e-3
    shape = radius**3 * (np.sin(x) - x * np.cos(x)) / x**3
    return shape * np.exp(-2 * (np.pi * 5 * length) ** 2 - 2j * np.pi * k @ np.array(centre, float))


def acquire(delay=0.0, efficiency=1.0, moved=(), warp=lambda k: k):
    """Samples (coils, groups, TRs, samples) about the FOV's middle, and the nominal and the true k."""
    protocol = Protocol(train=TRAIN, matrix=18, fov=180, acceleration=4, dwell=1.2e-6)
    fine = np.moveaxis(protocol.trajectory(), 0, -1).astype(float) / 10
    steps = np.arange(0, fine.shape[2], 5)
    nominal, true = fine[:, :, steps], warp(fine[:, :, np.maximum(steps - round(5 * delay), 0)])
    tissue, lesion = (isochromats(*times, efficiency, len(fine)) for times in TIMES)
    turns, shifts = np.tile(np.eye(3), (len(fine), 1, 1, 1)), np.zeros((len(fine), 1, 1, 3))
    turns[list(moved)], shifts[list(moved)] = (
        Rotation.from_euler("z", 4, degrees=True).as_matrix(),
        (3, 0, -4),
    )

    def spectrum(k):
        turned = k @ turns
        still = tissue * sum(ball(turned, *part) for part in HEAD) + (lesion - tissue) * ball(turned, *LESION)
        return still * np.exp(-2j * np.pi * (k * shifts).sum(axis=-1))

    plain = spectrum(true)
    samples = np.array(
        [plain + 0.8j * spectrum(true - wave) for wave in np.array([[1, 1, 0], [-1, 0, 1]]) / 600]
    )
    noise = np.random.default_rng(0).normal(size=(*samples.shape, 2)) @ [1, 1j]
    return samples + 1e-4 * np.abs(samples).max() * noise, nominal, true


def save(path, samples, k, encoded=(18, 18, 18), recon=(18, 18, 18, 180, 180, 180), position=(0, 0, 0)):
    """Encoded voxels are 10 mm. A scan in another encoding space and navigators lie among the readouts."""
    spaces = SPACE.format(*encoded, *np.multiply(encoded, 10)), SPACE.format(*recon)
    encoding = (
        "<encoding><encodedSpace>{}</encodedSpace><reconSpace>{}</reconSpace><encodingLimits/>"
        "<trajectory>spiral</trajectory></encoding>"
    )
    header = (
        '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><experimentalConditions>'
        "<H1resonanceFrequency_Hz>123000000</H1resonanceFrequency_Hz></experimentalConditions>"
        f"{encoding.format(*[SPACE.format(64, 64, 1, 300, 300, 5)] * 2)}{encoding.format(*spaces)}"
        f"<sequenceParameters>{''.join(f'<flipAngle_deg>{a}</flipAngle_deg>' for a in ANGLES)}"
        "</sequenceParameters></ismrmrdHeader>"
    )
    readouts = [ismrmrd.Acquisition.from_array(np.ones((2, 64), "c8")) for _ in range(9)]
    for group, tr in np.ndindex(samples.shape[1:3]):
        if tr == 0:
            readouts.append(ismrmrd.Acquisition.from_array(np.ones((2, 8), "c8"), encoding_space_ref=1))
            readouts[-1].set_flag(30 + group % 2)
        data = samples[:, group, tr].astype("c8"), (10 * k[group, tr]).astype("f4")
        readouts.append(readout := ismrmrd.Acquisition.from_array(*data, encoding_space_ref=1))
        readout.read_dir[:], readout.phase_dir[:], readout.slice_dir[:] = AXES.T
        readout.position[:] = position
    with ismrmrd.File(path, "w") as file:
        file["dataset"].header = ismrmrd.xsd.CreateFromDocument(header)
        file["dataset"].acquisitions = readouts
    return path


class Maps:
    def __init__(self, kspace, *options, position=(0, 0, 0)):
        out = kspace.parent / "out"
        assert main(["recon", str(kspace), str(out), "--nprocs", "1", *map(str, options)]) == 0
        self.stem = out / "sub-01" / "anat" / "sub-01"
        self.facts = json.loads(self.stem.with_name("sub-01_T1map.json").read_text())
        image = self.image("T1map")
        world = nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape), 0, -1))
        self.points = (world * LPS_TO_RAS - position) @ AXES
        self.times = np.stack([image.get_fdata(), self.image("T2map").get_fdata()], axis=-1)

    def image(self, ending):
        return nib.load(f"{self.stem}_{ending}.nii.gz")

    def depth(self, centre, radius):
        return radius - np.linalg.norm(self.points - centre, axis=-1)

    def errors(self):
        """The larger mean absolute error of the two tissues, in T1 and T2."""
        pure = (self.depth(*HEAD[0]) > 10) & (self.depth(*LESION) < -10), self.depth(*LESION) > 10
        return np.max(
            [np.abs(self.times[m] / t - 1).mean(axis=0) for m, t in zip(pure, TIMES, strict=True)], 0
        )

    def misplacement(self):
        """Of the lesion, in mm."""
        inside = (self.depth(*HEAD[0]) > 3) & (self.times[..., 0] > 1.25)
        return np.linalg.norm(self.points[inside].mean(axis=0) - LESION[0])


@pytest.fixture(scope="module")
def late():
    return acquire(delay=1.4, efficiency=0.9)


def test_an_imperfect_off_centre_oversampled_oblong_scan_is_right_and_in_its_place(late, tmp_path):
    (samples, nominal, true), position = late, np.array([20, -15, 25])
    samples = samples * np.exp(-2j * np.pi * true @ (position @ AXES))
    path = save(tmp_path / "k.h5", samples, nominal, (36, 18, 16), (22, 20, 20, 176, 170, 160), position)
    maps = Maps(path, "--inversion-efficiency", 0.9, "--gradient-delay", "auto", position=position)
    assert maps.facts["GradientDelay"] == pytest.approx(1.4, abs=0.1)
    assert maps.errors().max() < 0.05
    assert maps.misplacement() < 2
    assert maps.image("T1map").header.get_zooms() == pytest.approx((8, 8.5, 8))
    assert (maps.times.shape[:3], maps.facts["WarningCodes"]) == ((22, 20, 20), [])
    t1w = maps.image("desc-synthetic_T1w").get_fdata() / maps.image("PDmap").get_fdata().clip(1e-9)
    assert np.median(t1w[maps.depth(*LESION) > 10]) == pytest.approx(0.232, rel=0.1)


def test_data_that_the_scanner_has_centred_stay_put_and_a_wrong_delay_is_warned_of(late, tmp_path):
    (samples, nominal, true), position = late, np.array([0, 10, -30])
    samples = samples * np.exp(-2j * np.pi * (true - nominal) @ (position @ AXES))
    path = save(tmp_path / "k.h5", samples, nominal, position=position)
    maps = Maps(path, "--gradient-delay", 0, position=position)
    assert maps.facts["WarningCodes"] == ["recon-fov-shift", "recon-gradient-delay"]
    assert (maps.facts["GradientDelay"], maps.facts["FieldOfViewShift"]) == (0, "done by the scanner")
    assert maps.facts["EstimatedGradientDelay"] == pytest.approx(1.4, abs=0.1)
    assert any("--inversion-efficiency" in note for note in maps.facts["Notes"])
    assert maps.errors().max() > 0.08
    assert np.linalg.norm(maps.points[maps.times[..., 0] > 0].mean(axis=0)) < 6


def test_motion_is_measured_and_undone_in_the_chosen_groups(tmp_path):
    samples, nominal, _ = acquire(moved=(0, 3, 7, 8))
    maps = Maps(save(tmp_path / "k.h5", samples, nominal), "--groups", "2-10,12")
    assert (maps.facts["GroupsUsed"], maps.facts["FirstGroup"]) == ([*range(2, 11), 12], "steady state")
    # A shift of 5 mm, and 4 degrees at 50 mm.
    expected = 8.5 * np.isin(maps.facts["GroupsUsed"], [4, 8, 9])
    assert maps.facts["GroupDisplacements"] == pytest.approx(expected, abs=1)
    assert maps.facts["WarningCodes"] == ["recon-motion"]
    assert " 4, 8, 9." in maps.facts["Warnings"][0]
    assert maps.errors().max() < 0.05


def test_delays_that_differ_between_the_scanners_axes_are_found_in_an_oblique_scan(tmp_path):
    def lagging(k):
        samples = np.arange(k.shape[2])
        paths = [
            k[:, :, np.maximum(samples - delay, 0)] @ axis
            for delay, axis in zip((2, 0, 1), AXES, strict=True)
        ]
        return np.stack(paths, axis=-1) @ AXES

    samples, nominal, _ = acquire(warp=lagging)
    maps = Maps(save(tmp_path / "k.h5", samples, nominal), "--gradient-delay", "auto")
    assert maps.facts["GradientDelay"] == pytest.approx([2, 0, 1], abs=0.1)
    assert maps.facts["WarningCodes"] == []
    assert maps.errors().max() < 0.05


def test_maps_that_would_not_fit_in_memory_are_refused(late, tmp_path, capsys):
    path, out = save(tmp_path / "k.h5", *late[:2]), tmp_path / "out"
    assert main(["recon", str(path), str(out), "--matrix", "512", "--mem", "1G"]) == 2
    assert "--matrix" in capsys.readouterr().err and not out.exists()


def test_a_trajectory_that_no_delay_mends_is_warned_of(tmp_path):
    samples, nominal, _ = acquire(warp=lambda k: np.roll(k, 1, axis=1))
    maps = Maps(save(tmp_path / "k.h5", samples[:, :4], nominal[:4]), "--iterations", 1)
    assert "recon-trajectory-misfit" in maps.facts["WarningCodes"]


def test_a_scan_too_noisy_to_show_its_delay_says_so(late, tmp_path):
    samples, nominal, _ = late
    noise = np.random.default_rng(1).normal(size=(*samples.shape, 2)) @ [1, 1j]
    path = save(tmp_path / "k.h5", samples + 0.01 * np.abs(samples).max() * noise, nominal)
    assert "recon-delay-uncertain" in Maps(path, "--iterations", 1).facts["WarningCodes"]
