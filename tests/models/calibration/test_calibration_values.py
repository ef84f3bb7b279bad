"""Calibration's arithmetic against values worked out by hand."""

import numpy as np
import pytest

from aslflow import InputError
from aslflow.models.calibration import recovery as m0_recovery
from aslflow.models.calibration import scaling as calibration
from aslflow.models.scan.acquisition import Acquisition, find_scheme
from aslflow.models.scan.constants import ConstantOverrides, Constants, resolve_constants

VOXEL = (2.0, 2.5, 4.0)


def test_the_smoothing_kernel_has_the_width_asked_for_on_every_axis():
    m0 = np.full((21, 21, 15), 100.0)
    m0[10, 10, 7] += 50
    spread = calibration.smooth_m0(m0, np.ones(m0.shape, bool), VOXEL, 8.0) - 100
    assert spread.sum() == pytest.approx(50)
    millimetres = (np.indices(m0.shape).T - [10, 10, 7]).T * np.reshape(VOXEL, (3, 1, 1, 1))
    sd = np.sqrt((spread * millimetres**2).sum(axis=(1, 2, 3)) / 50)
    assert 2.355 * sd == pytest.approx([8, 8, 8], rel=0.01)


@pytest.mark.parametrize("fwhm", [0, 6])
def test_smoothing_keeps_a_dark_lesion_apart_and_leaves_nothing_outside(fwhm):
    mask = np.pad(np.ones((30, 24, 16), bool), 2)
    m0 = np.full(mask.shape, 1000.0)
    m0[14:20, 11:17, 7:13] = 250
    assert calibration.smooth_m0(m0, mask, VOXEL, fwhm) == pytest.approx(m0 * mask)


def test_m0_below_a_tenth_of_the_median_is_floored():
    floored, trusted = calibration.floor_m0(np.array([0.049, 0.051, 0.5, 0.5, 0.5]))
    assert floored == pytest.approx([0.05, 0.051, 0.5, 0.5, 0.5])
    assert trusted.tolist() == [False, True, True, True, True]
    with pytest.raises(InputError, match="M0"):
        calibration.floor_m0(np.array([0.0, 0, 1]))


def test_without_m0_the_median_voxel_reads_50():
    differences = np.array([[1.0, 3], [5, 7], [30, 50]])
    m0 = calibration.nominal_m0(differences, Acquisition("PCASL", ["deltam"] * 2, 1.8, 2.0), Constants())
    # Alsop 2015, equation 1
    cbf = 6000 * 0.9 * 6 * np.exp(2 / 1.65) / (2 * 0.85 * 1.65 * m0 * (1 - np.exp(-1.8 / 1.65)))
    assert cbf == pytest.approx(50)


@pytest.mark.parametrize(
    ("hematocrit", "noted", "warned"),
    [(0.33, 0, 1), (0.35, 1, 0), (0.39, 0, 0), (0.45, 0, 0), (0.47, 1, 0), (0.51, 1, 0), (0.53, 0, 1)],
)
def test_the_further_a_hematocrit_is_from_lu_2004_the_louder_the_message(hematocrit, noted, warned):
    constants = resolve_constants(find_scheme("PCASL"), ConstantOverrides(hematocrit=hematocrit))
    assert (len(constants.notes), len(constants.warnings)) == (noted, warned)


@pytest.mark.parametrize(
    ("stated", "pulses", "code", "efficiency"),
    [
        (0.72, 4, "efficiency-multiplied", 0.5864),
        (0.76, None, "efficiency-final", 0.76),
        (0.77, None, "suppression-pulses-missing", 0.77),
    ],
)
def test_a_stated_efficiency_and_the_loss_to_suppression(stated, pulses, code, efficiency):
    constants = resolve_constants(find_scheme("PCASL"), labeling_efficiency=stated, suppression_pulses=pulses)
    (message,) = constants.notes + constants.warnings
    assert message.code == code
    assert constants.efficiency == pytest.approx(efficiency, abs=1e-4)
    assert ("19%" in message) == bool(pulses)  # 1 - 0.95**4


@pytest.mark.parametrize(("field", "ratio"), [(1.5, 1.35 / 1.65), (2.89, 1), (7, 2.1 / 1.65)])
def test_a_hematocrits_blood_t1_is_scaled_to_the_field(field, ratio):
    constants = resolve_constants(
        find_scheme("PCASL"), ConstantOverrides(hematocrit=0.42), field_strength=field
    )
    assert constants.t1_blood == pytest.approx(1.6711 * ratio, abs=1e-4)


def test_a_hole_in_m0_is_left_out_of_the_smoothing():
    m0 = np.full((12, 12, 8), 1000.0)
    m0[6, 6, 4] = 90
    smoothed = calibration.smooth_m0(m0, np.ones(m0.shape, bool), VOXEL, 6)
    assert smoothed == pytest.approx(np.where(m0 > 90, 1000, 0))


def test_each_m0_volume_is_corrected_for_its_own_repetition_time():
    times = np.array([2.0, 6.0])
    signals = 800 * (1 - np.exp(-times / 1.3))[None]
    np.testing.assert_allclose(m0_recovery.equilibrium_m0(signals, times, 1.3), [800])


@pytest.mark.parametrize(("inverted", "depth"), [(False, 1), (True, 2)])
def test_m0_and_t1_are_fitted_to_a_recovery(inverted, depth):
    times, t1 = np.array([0.3, 0.8, 1.5, 3.0, 5.0]), np.array([0.83, 1.4, 3.1])
    signals = 500 * np.abs(1 - depth * np.exp(-times / t1[:, None]))
    assert m0_recovery.can_fit_t1(times, inverted)
    assert m0_recovery.choose_preparation(signals, times, 1.3)[0] == depth
    np.testing.assert_allclose(m0_recovery.fit_recovery(signals, times, depth), [[500] * 3, t1], rtol=0.01)
    assert not m0_recovery.can_fit_t1([4.0, 5.0, 6.0], inverted)


def test_tiny_m0_is_not_divided_by():
    floored, trusted = calibration.floor_m0(np.array([100.0, 100, 100, 1e-9, 0]))
    assert trusted.tolist() == [True, True, True, False, False]
    assert floored.min() == 10
