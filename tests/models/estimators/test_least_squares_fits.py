"""The consensus formula, nle2 and nle3, against formulas and SciPy."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from aslflow.errors import InputError
from aslflow.models.estimators.bayes.fit import fit_bayes
from aslflow.models.estimators.catalogue import choose_estimator
from aslflow.models.estimators.consensus import fit_consensus
from aslflow.models.estimators.contract import FitInput
from aslflow.models.estimators.least_squares.fit import fit_nle2, fit_nle3
from aslflow.models.kinetics.buxton import tissue_curve, tissue_curve_gradient
from aslflow.models.scan.acquisition import Acquisition
from aslflow.models.scan.constants import Constants
from aslflow.models.scan.labeling.base import Labeling

SHAPE = (12, 12, 6)


def uniform(timing, signal, noise=0.0, shape=(1, 1, 2), **options):
    values = signal + np.random.default_rng(0).normal(0, noise, (np.prod(shape), len(timing)))
    return FitInput(
        mask=np.ones(shape, bool),
        constants=Constants(),
        differences=values,
        difference_timing=timing,
        **options,
    )


@pytest.mark.parametrize(
    ("labeling", "cutoff", "duration", "bolus"),
    [
        ("PCASL", None, 1.8, lambda delay: 1.65 * (1 - np.exp(-1.8 / 1.65))),
        ("PASL", "QUIPSSII", 0.8, lambda delay: 0.8),
        ("PASL", "Q2TIPS", 0.7, lambda delay: 0.7),
        ("PASL", "QUIPSS", 0.8, lambda delay: delay - 0.8),
    ],
)
def test_consensus_is_the_published_formula_in_each_slice(labeling, cutoff, duration, bolus):
    timing = Acquisition(labeling, ["deltam"] * 2, duration, 1.8, slice_offsets=(0, 0.3), cutoff=cutoff)
    estimate = fit_consensus(uniform(timing, np.array([0.006, 0.008])))
    expected = [6000 * 0.007 * np.exp(delay / 1.65) / (2 * 0.85 * bolus(delay)) for delay in (1.8, 2.1)]
    np.testing.assert_allclose(estimate.maps["cbf"], expected)
    assert not estimate.warnings


@pytest.mark.parametrize("repeats", [1, 2, 20])
def test_consensus_sd_is_the_scatter_of_cbf(repeats):
    timing = Acquisition("PCASL", ["deltam"] * repeats, 1.8, 1.8)
    estimate = fit_consensus(uniform(timing, 0.007, 0.002, (16, 16, 8)))
    assert np.median(estimate.sd["cbf"]) == pytest.approx(estimate.maps["cbf"].std(), rel=0.08)
    assert bool(estimate.notes) == (repeats == 1)


def test_consensus_uses_only_delays_that_are_long_enough():
    timing = Acquisition("PCASL", ["deltam"] * 4, 1.8, [0.2, 1.0, 1.6, 2.2])
    late = 0.02 * np.exp(-np.array([1.6, 2.2]) / 1.65)
    estimate = fit_consensus(uniform(timing, np.r_[0.5, -0.5, late]))
    np.testing.assert_allclose(estimate.maps["cbf"], 6000 * 0.02 / (1.7 * 1.65 * (1 - np.exp(-1.8 / 1.65))))
    assert estimate.details["DelaysUsed"] == [1.6, 2.2]
    early = fit_consensus(uniform(timing.select([0, 1]), 0.01))
    assert early.details["DelaysUsed"] == [1.0]
    assert [warning.code for warning in early.warnings] == ["delay-too-short"]
    assert "1.5 s" in early.warnings[0]


@pytest.mark.parametrize(
    ("estimator", "duration", "delays", "cutoff", "message"),
    [
        ("auto", np.inf, [1.8], None, "BolusCutOffDelayTime"),
        ("consensus", np.inf, [0.6, 1.2, 1.8], None, "--estimator bayes.*nle2"),
        ("nle2", 0.7, [1.2, 1.8], "QUIPSS", "QUIPSSII"),
    ],
)
def test_protocols_without_a_model_are_refused(estimator, duration, delays, cutoff, message):
    with pytest.raises(InputError, match=message):
        choose_estimator(
            estimator, Acquisition("PASL", ["deltam"] * len(delays), duration, delays, cutoff=cutoff)
        )


@dataclass(frozen=True)
class NoTransit(Labeling):
    """A user's scheme that labels blood next to the tissue."""

    name, description, default_efficiency, input_decay, typical_att = "LOCAL", "local", 0.85, 1.0, None
    formula_source = "the local formula"

    def formula(self, timing, t1_blood, slice_offset):
        return np.array(timing.durations) * np.exp(-(timing.times + slice_offset) / t1_blood)

    def formula_text(self, timing):
        return "CBF = local"


def test_consensus_serves_a_scheme_without_a_transit_time_and_kinetic_fits_refuse_it():
    delays = np.array([0.05, 0.3, 0.6])
    timing = Acquisition(NoTransit(), ["deltam"] * 3, 1.4, delays)
    data = uniform(timing, 2 * 0.85 * 60 / 6000 * 1.4 * np.exp(-(1.4 + delays) / 1.65))
    estimate = choose_estimator("auto", timing).fit(data)
    np.testing.assert_allclose(estimate.maps["cbf"], 60)
    assert (estimate.model, estimate.equation) == ("the local formula", "CBF = local")
    assert (estimate.details["DelaysUsed"], estimate.warnings, estimate.notes) == (delays.tolist(), (), ())
    for fit in (fit_nle2, fit_nle3, fit_bayes):
        with pytest.raises(InputError, match=r"LOCAL.*--estimator consensus"):
            fit(data)


def test_a_readout_before_the_cutoff_is_refused():
    with pytest.raises(InputError, match=r"PostLabelingDelay \(0.7 s\).*BolusCutOffDelayTime \(0.8 s\)"):
        fit_consensus(uniform(Acquisition("PASL", ["deltam"], 0.8, 0.7, cutoff="Q2TIPS"), 0.01))


@pytest.mark.parametrize("input_decay", [0.0, 0.5, 1.0])
def test_jacobian_matches_finite_differences(input_decay):
    times, point = np.linspace(0.13, 4, 20), np.array([0.9, 1.3])

    def curve(att, t1):
        return tissue_curve(input_decay, times, 1.1, att, t1, 1.65)

    numeric = [(curve(*(point + step)) - curve(*(point - step))) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(
        tissue_curve_gradient(input_decay, times, 1.1, 0.9, 1.3, 1.65)[1:], numeric, atol=1e-7
    )


@pytest.mark.parametrize(
    "protocol",
    [
        {"slice_offsets": np.arange(6) * 0.1},
        {"delays": [0.2, 0.2, 0.5, 1.1, 1.9], "duration": [0.3, 0.9, 1.4, 1.8, 1.8], "repeats": 1},
        {"delays": [0.6, 1.0, 1.0, 1.0, 1.5, 2.1, 2.6], "duration": 0.7, "labeling": "PASL"},
    ],
)
def test_nle2_is_no_worse_than_multi_start_scipy(protocol, phantoms, baseline):
    data = phantoms.make_phantom(phantoms.pcasl(**protocol), shape=SHAPE, noise=0.004).data
    assert baseline.cost_excess(data, fit_nle2(data), 30).max() < 1e-6


def test_nle3_is_no_worse_than_multi_start_scipy(phantoms, baseline):
    data = phantoms.make_phantom(phantoms.pcasl(np.linspace(0.1, 2.8, 10), repeats=1), shape=SHAPE).data
    estimate, times = fit_nle3(data), data.difference_timing.times
    bounds = np.array(list(estimate.details["Bounds"].values())).T

    def residuals(x, y):
        # So small a flow has no outflow, which leaves the tissue's T1 as the apparent one.
        return (
            1e8 * x[0] * baseline.buxton(1e-6, x[1], times, 1.8, False, Constants(t1_tissue=x[2])) - 100 * y
        )

    for y, predicted in zip(data.differences[::40], estimate.predicted[::40], strict=True):
        costs = [
            least_squares(residuals, (50, att, 1.3), bounds=bounds, args=(y,)).cost for att in (0.3, 1, 1.6)
        ]
        assert 0.5e4 * ((y - predicted) ** 2).sum() < min(costs) * (1 + 1e-4)


def test_nle3_finds_the_apparent_t1_and_knows_a_poor_protocol(baseline):
    conditions = []
    for delays in (np.linspace(0.1, 3, 8), np.linspace(0.1, 1.0, 8)):
        timing = Acquisition("PCASL", ["deltam"] * 8, 1.8, delays)
        signal = baseline.buxton(60, 0.9, timing.times, 1.8, False, Constants(t1_tissue=0.9))
        estimate = fit_nle3(uniform(timing, signal))
        np.testing.assert_allclose(estimate.maps["T1map"], 1 / (1 / 0.9 + 0.01 / 0.9), rtol=1e-3)
        np.testing.assert_allclose(estimate.maps["cbf"], 60, rtol=1e-3)
        conditions.append(estimate.diagnostics["desc-condition_T1map"].values[0])
    assert 1 < 3 * conditions[0] < conditions[1]


@pytest.mark.parametrize("fit", [fit_nle2, fit_bayes])
def test_each_voxel_uses_its_own_t1(fit, phantoms, baseline):
    timing, t1 = phantoms.pcasl(), np.linspace(0.7, 2.2, 64)
    signal = [baseline.buxton(50, 1.0, timing.times, 1.8, False, Constants(t1_tissue=value)) for value in t1]
    estimate = fit(uniform(timing, np.array(signal), 1e-6, (4, 4, 4), t1_tissue=t1))
    np.testing.assert_allclose(estimate.maps["cbf"], 50, rtol=0.01)


@pytest.mark.parametrize("fit", [fit_nle2, fit_nle3, fit_bayes])
@pytest.mark.parametrize("bolus", [0.73, 1.28])
def test_a_bolus_that_is_not_cut_off_is_fitted(fit, bolus, phantoms):
    timing = phantoms.pcasl(np.arange(2, 17) * 0.2, bolus, 2, labeling="PASL")
    phantom = phantoms.make_phantom(timing, shape=SHAPE, noise=0.0002, white_t1=1.3)
    estimate = fit(replace(phantom.data, difference_timing=replace(timing, durations=np.inf)))
    assert np.median(estimate.maps["cbf"] / phantom.cbf) == pytest.approx(1, abs=0.03)
    assert np.median(estimate.maps["bolus"]) == pytest.approx(bolus, abs=0.02)
    assert np.mean(np.abs(estimate.maps["bolus"] - bolus) < 1.96 * estimate.sd["bolus"]) > 0.85


def test_the_bolus_may_differ_between_territories(phantoms):
    scans = [
        phantoms.make_phantom(
            phantoms.pcasl(np.arange(2, 14) * 0.25, bolus, 3, labeling="PASL"), shape=(32, 16, 8)
        )
        for bolus in (0.8, 1.2, np.inf)
    ]
    left = np.argwhere(scans[0].data.mask)[:, 0] < 16
    differences = np.where(left[:, None], scans[0].data.differences, scans[1].data.differences)
    bolus = fit_nle2(replace(scans[2].data, differences=differences)).maps["bolus"]
    np.testing.assert_allclose([np.median(bolus[left]), np.median(bolus[~left])], [0.8, 1.2], atol=0.07)
