"""Quality measures, plausibility checks and group statistics, against values worked out apart."""

import numpy as np
import pytest

from aslflow.models.group.descriptive import find_outliers
from aslflow.models.quality import measures as quality
from aslflow.models.quality import plausibility
from aslflow.models.quality.advice import ScaleEvidence, check_cbf_level
from aslflow.models.quality.catalogue import MEASURES
from aslflow.models.scan.acquisition import Acquisition
from aslflow.models.scan.physiology import ADULT, CHILD, RODENT, choose_population

SIZE = (3.0, 3.0, 3.0)
RADIUS = np.linalg.norm(np.indices((32, 32, 32)) - 15.5, axis=0)
BRAIN = RADIUS < 12
TISSUES = np.stack([BRAIN & (RADIUS >= 8), (RADIUS < 8) & (RADIUS >= 3), RADIUS < 3], axis=-1).astype(float)
CBF = TISSUES @ [60.0, 20.0, 0.0]
ONE_DELAY = np.zeros(20, int)


def test_tissue_measures_of_a_known_map():
    cbf = CBF.copy()
    grey = np.flatnonzero(TISSUES[..., 0])
    cbf.flat[grey[::4]] = -20  # a quarter of grey matter: the mean is 40 and the SD 20 sqrt(3)
    found = quality.map_measures(cbf, BRAIN, SIZE, TISSUES)
    expected = {"cbf_gm": 40, "cbf_wm": 20, "gm_wm_ratio": 2, "negative_gm": 0.25, "spatial_cov_gm": 0.866}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=2e-3)
    assert found["mask_volume"] == pytest.approx(4 / 3 * np.pi * 3.6**3, rel=0.01)


def test_what_cannot_be_measured_is_left_out():
    assert not {"qei", "cbf_gm", "cbf_wm", "spatial_cov_gm"} & set(quality.map_measures(CBF, BRAIN, SIZE))
    relative = quality.map_measures(CBF, BRAIN, SIZE, TISSUES, relative=True)
    assert relative == pytest.approx(quality.map_measures(7 * CBF, BRAIN, SIZE, TISSUES, relative=True))
    assert relative["gm_wm_ratio"] == 3


def test_qei_follows_the_published_formula():
    huge_voxels = (100.0,) * 3  # so that the smoothing does nothing
    noisy = CBF + 30 * np.random.default_rng(0).standard_normal(CBF.shape)
    rho = np.corrcoef(noisy[BRAIN], (TISSUES @ [2.5, 1, 0])[BRAIN])[0, 1]
    negative = 0.02275  # two SDs below the mean
    expected = (1 - np.exp(-3.0126 * rho**2.4419)) * np.exp(
        -0.054 * (900 / 60) ** 0.9272 - 2.8478 * negative**0.5196
    )
    assert quality.quality_index(noisy, BRAIN, huge_voxels, TISSUES) == pytest.approx(
        expected ** (1 / 3), abs=0.01
    )
    assert quality.quality_index(CBF, BRAIN, SIZE, TISSUES) > 0.9
    assert quality.quality_index(80 - CBF, BRAIN, SIZE, TISSUES) == 0


def test_temporal_snr_does_not_take_the_kinetic_curve_for_noise():
    groups = np.tile(np.arange(4), 30)
    differences = np.array([1.0, 9, 5, 1])[groups] + 2 * np.random.default_rng(0).standard_normal((500, 120))
    assert quality.temporal_snr(differences, groups) == pytest.approx(4 / 2, rel=0.02)
    assert quality.temporal_snr(differences[:, :4], groups[:4]) is None


def test_dvars_ignores_the_change_of_contrast_between_delays():
    timing = Acquisition("PCASL", ["label", "control"] * 2, 1.8, [1, 1, 2, 2])
    series = np.array([[397.0, 403, 600, 600], [403, 397, 600, 600]])
    assert quality.dvars(series, timing) == pytest.approx([np.nan, 12, 6, 0], nan_ok=True)


@pytest.mark.parametrize("pairs", [1, 3, 20])
def test_noise_is_told_from_weak_flow_at_any_scale(pairs):
    rng = np.random.default_rng(pairs)
    for scale in np.logspace(-6, 8, 10):
        noise = scale * rng.standard_normal((BRAIN.sum(), pairs))
        assert plausibility.check_perfusion_signal(noise, ONE_DELAY[:pairs], BRAIN).code == "no-flow"
        assert plausibility.check_perfusion_signal(noise + 0.3 * scale, ONE_DELAY[:pairs], BRAIN) is None


def test_a_scan_is_noisy_when_a_third_of_its_voxels_go_negative():
    noise = np.random.default_rng(0).standard_normal((100_000, 1))
    warning = plausibility.check_noise(noise + 0.2)
    assert warning.code == "very-noisy" and "42%" in warning
    assert plausibility.check_noise(noise + 0.6) is None


def test_drift_that_lifts_every_region_is_not_flow():
    drift = np.tile([1.0, -0.8], 10) * np.ones((BRAIN.sum(), 1))
    assert (drift.mean(axis=1) > 0).all()
    assert plausibility.check_perfusion_signal(drift, ONE_DELAY, BRAIN).code == "no-flow"


@pytest.mark.parametrize(("cbf", "length"), [(15, 110), (50, 170), (120, 160), (60, 25), (250, 15)])
def test_newborns_adults_children_and_rodents_are_plausible(cbf, length):
    physiology = choose_population(None, None, length).physiology
    evidence = ScaleEvidence(acquisition=Acquisition("PCASL", ["label", "control"], 1.8, 1.8))
    assert check_cbf_level(cbf, "CBF", physiology, evidence) is None
    assert check_cbf_level(10 * cbf + 1, "CBF", physiology, evidence).code == "cbf-implausible"


def test_high_cbf_is_doubted_only_in_adults():
    assert plausibility.check_high_cbf(110, ADULT).code == "cbf-high"
    assert plausibility.check_high_cbf(110, CHILD) is plausibility.check_high_cbf(110, RODENT) is None


def test_clipping_is_told_from_a_flat_simulation():
    flat = TISSUES @ [3000.0, 2400, 3600]
    scan = np.abs(flat + 300 * np.random.default_rng(0).standard_normal(flat.shape)).round()
    assert plausibility.check_m0_clipping(flat) is None
    assert plausibility.check_m0_clipping(1000.0 * BRAIN) is None
    assert plausibility.check_m0_clipping(scan) is None
    assert "3200" in plausibility.check_m0_clipping(np.minimum(scan, 3200))
    assert "3200" in plausibility.check_m0_clipping(np.minimum(scan, 3200) * BRAIN)
    assert "4095" in plausibility.check_m0_clipping(np.minimum(1.3 * flat, 4095))


def test_a_mask_is_faulted_for_brain_but_not_for_scalp_or_muscle():
    head = 1000.0 * (BRAIN | ((RADIUS > 13.5) & (RADIUS < 15)))
    half = BRAIN & (np.indices(BRAIN.shape)[0] < 16)
    for perfusion in (CBF, None):
        assert plausibility.check_missed_brain(BRAIN, SIZE, head, perfusion) is None
        assert plausibility.check_missed_brain(RADIUS < 11, SIZE, head, perfusion) is None
        of_user = plausibility.check_missed_brain(half, SIZE, head, perfusion, from_user=True)
        of_ours = plausibility.check_missed_brain(half, SIZE, head, perfusion)
        assert of_user.code == of_ours.code == "mask-misses-brain"
        assert "--mask" in of_user and of_user != of_ours
        assert plausibility.check_missed_brain(half[..., 15:16], SIZE, head[..., 15:16], CBF[..., 15:16])
    assert (
        plausibility.check_missed_brain(
            RADIUS < 8, SIZE, np.full(BRAIN.shape, 1000.0), 100.0 * (RADIUS < 8) + 1
        )
        is None
    )


def test_motion_is_judged_at_the_brains_own_radius():
    nodding = np.zeros((10, 6))
    nodding[::2, 3] = 0.03
    assert "1.50 mm" in plausibility.check_motion(nodding, 170, ADULT)
    assert plausibility.check_motion(nodding, 25, RODENT) is None
    assert plausibility.check_motion(nodding / 2, 170, ADULT) is None


def test_outliers_lie_on_the_bad_side_and_need_company():
    values = np.array([0.80, 0.80, 0.80, 0.80, 0.79, 0.99, 0.3, np.nan])
    assert np.flatnonzero(find_outliers(values, MEASURES["qei"])).tolist() == [6]
    assert not find_outliers(values[3:], MEASURES["qei"]).any()
