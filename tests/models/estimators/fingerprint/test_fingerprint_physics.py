"""Dispersion, lag, slab and slice profile, against sums of plain signals and against small time steps."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from aslflow import UsageError
from aslflow.models.design.fingerprint_cost import relative_sds
from aslflow.models.design.fingerprint_options import FingerprintOptions
from aslflow.models.estimators.fingerprint.schedule import default_schedule
from aslflow.models.kinetics.two_compartment import FingerprintModel
from aslflow.models.kinetics.two_compartment_physics import Excitation, Transit

TIMING = default_schedule(60, 40, seed=1)
VOXEL = np.array([60, 1.1003, 0.02, 0.015, 1.3, 70])


def with_column(column, values):
    voxels = np.tile(VOXEL, (len(values), 1))
    voxels[:, column] = values
    return voxels


@pytest.mark.parametrize("dispersion", [0.03, 0.2, 0.45])
def test_a_dispersed_bolus_is_the_mean_of_sharp_ones(dispersion):
    times = stats.gamma(dispersion**-2, scale=VOXEL[1] * dispersion**2).ppf((np.arange(2000) + 0.5) / 2000)
    expected = FingerprintModel(TIMING).signals(with_column(1, times), 0.03).mean(axis=0)
    found = FingerprintModel(TIMING, transit=Transit(dispersion=dispersion)).signals(VOXEL, 0.03)
    np.testing.assert_allclose(found, expected, atol=1.5e-4)
    assert np.abs(FingerprintModel(TIMING).signals(VOXEL, 0.03) - expected).max() > 3e-3


def test_lag_and_a_slab_longer_than_a_frame_match_small_steps():
    lag, slab, step, upstream = 0.4, 0.613, 2e-4, 0.5  # blood feels the nominal 60 degrees
    cbf, att, abv, mt_rate, t1, flip = VOXEL
    ends, cosine = np.cumsum(TIMING.repetition_times), np.cos(np.radians(flip))
    time = np.arange(step / 2, ends[-1], step)

    def playing(at, kinds):
        frame = np.minimum(np.searchsorted(ends, at), len(ends) - 1)
        before = ends[frame] - 0.055 - at
        return (
            (before > 0)
            & (before < np.take(TIMING.durations, frame))
            & np.isin(TIMING.volume_types, kinds)[frame]
        )

    def blood(transit):
        loss = 1.7 * np.exp(-transit / 1.65) * playing(time - transit, ["label"])
        for excited in ends:
            inside = (time > excited) & (time < excited + slab)
            loss[inside] = upstream * loss[inside] + (1 - upstream) * np.exp((excited - time[inside]) / 1.65)
        return 1 - loss

    rates = (1 / t1 + cbf / 5400 + mt_rate * playing(time, ["label", "control"])).tolist()
    gains, arteries = (1 / t1 + cbf / 6000 * blood(att + lag)).tolist(), blood(att)
    tissue, start, expected = 1.0, 0, []
    for stop in np.searchsorted(time, ends):
        for rate, gain in zip(rates[start:stop], gains[start:stop], strict=True):
            tissue += step * (gain - rate * tissue)
        expected.append(((1 - abv) * tissue + abv * arteries[stop - 1]) * np.sin(np.radians(flip)))
        tissue, start = tissue * cosine, stop
    timing = replace(TIMING, flip_angles=60.0)
    model = FingerprintModel(timing, transit=Transit(tissue_lag=lag), excitation=Excitation(slab_time=slab))
    np.testing.assert_allclose(model.signals(VOXEL), expected, atol=2e-4)


@pytest.mark.parametrize("typed", ["gaussian", "7,25,50,80,95,100,90,70,45,20,5", "1 1 1"])
def test_a_slice_is_the_sum_of_its_layers(typed):
    depth = np.linspace(-2, 2, 400)
    profile = (
        0.5 ** (4 * depth**2) if typed == "gaussian" else np.array(typed.replace(",", " ").split(), float)
    )
    profile /= profile.max()
    expected = FingerprintModel(TIMING).signals(with_column(5, 70 * profile)).sum(axis=0) / profile.sum()
    found = FingerprintModel(TIMING, excitation=Excitation(slice_profile=typed)).signals(VOXEL)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(
    "typed", ["", "auto", "hanning", "hann:0", "hann:x", "90", "0,0,0", "10,-5,10", "1,nan,1"]
)
def test_a_profile_that_is_not_one_is_refused(typed):
    with pytest.raises(UsageError, match="--slice-profile"):
        Excitation(slice_profile=typed)


def test_the_design_cost_counts_what_unknown_dispersion_takes_from_flow():
    def signal(values):
        return FingerprintModel(TIMING, transit=Transit(dispersion=values[6])).signals(values[:6])

    point, steps = np.append(VOXEL, 0.15), np.diag([0.05, 0.02, 1e-5, 1e-5, 1e-4, 0.01, 0.003])
    slopes = np.array([(signal(point + step) - signal(point - step)) / (2 * step.sum()) for step in steps])
    known, unknown = (np.linalg.inv(rows @ rows.T)[0, 0] ** 0.5 / VOXEL[0] for rows in (slopes[:6], slopes))
    assert unknown > 1.1 * known
    assert unknown < relative_sds(TIMING, VOXEL[None], FingerprintOptions())[0, 0] < 2 * unknown


def test_tissues_of_one_t1_have_finite_shares():
    assert np.isfinite(Transit(t1_white=8.0, t1_grey=8.0).white_share(np.array([1.0, 8.0]))).all()
