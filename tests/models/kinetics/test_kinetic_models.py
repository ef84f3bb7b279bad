"""Kinetic models against the plain convolution that defines them, and in the hands of those who take them."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats

from aslflow import InputError, UsageError
from aslflow.models import (
    Acquisition,
    Buxton,
    Constants,
    Dispersed,
    FitInput,
    KineticModel,
    PcaslOptions,
    Readouts,
    difference_signal,
    fit_bayes,
    fit_consensus,
    fit_least_squares,
    fit_nle2,
    parameter,
)
from aslflow.models.design.designer import find_design
from aslflow.models.kinetics.consensus import consensus_curve
from aslflow.pipelines import design_request

CONSTANTS = Constants(
    t1_blood=1.6,
    t1_tissue=1.2,
    labeling_efficiency=0.8,
    suppression_efficiency=0.75,
    partition_coefficient=0.97,
)
PCASL = Acquisition("PCASL", ["deltam"] * 9, 1.4, np.arange(9) * 0.31 + 0.02)
PASL = Acquisition("PASL", ["deltam"] * 9, 0.7, np.arange(9) * 0.29 + 0.4, cutoff="Q2TIPS")
both_labelings = pytest.mark.parametrize("timing", [PCASL, PASL], ids=["pcasl", "pasl"])


def convolved(timing, cbf, att, abv=0.0, arrival=None, offset=0.0, t1=1.2, washout=0.0):
    """Inflow times survival, summed over 20,000 parcels of the bolus."""
    signal, pulsed, arrival = [], timing.labeling == "PASL", att if arrival is None else arrival
    for duration, delay in zip(timing.durations, timing.delays, strict=True):
        now = delay + offset + (0 if pulsed else duration)
        entry = att + (np.arange(20_000) + 0.5) / 20_000 * duration
        left = np.exp(
            -(entry if pulsed else att) / 1.6 - (now - entry) * (1 / t1 + cbf / 6000 / 0.97 + washout)
        )
        tissue = cbf / 6000 * (left * (entry < now)).mean() * duration
        artery = abv * np.exp(-(now if pulsed else arrival) / 1.6) * (arrival < now < arrival + duration)
        signal.append(2 * 0.8 * 0.75 * (tissue + artery))
    return np.array(signal)


def one_row(timing, signals, **others):
    mask = np.ones((len(signals), 1, 1), bool)
    return FitInput(
        mask=mask, constants=CONSTANTS, differences=np.array(signals), difference_timing=timing, **others
    )


@dataclass(frozen=True)
class Leaky(KineticModel):
    description = "a leaky compartment"
    washout: float = parameter(0.3, "Extra loss of label", "1/s", (0.0, 2.0))

    def tissue(self, at, att, t1):
        return Buxton().tissue(at, att, 1 / (1 / t1 + self.washout))

    def equation(self, timing):
        return "as Buxton's, with 1/T raised by k"


@both_labelings
@pytest.mark.parametrize(
    ("abv", "arrival", "t1"), [(0, None, 1.2), (0.02, None, 0.8), (0.02, 0.5, 1.6 / (1 - 1.6 * 70 / 5820))]
)
def test_buxton_is_the_convolution(timing, abv, arrival, t1):
    found = difference_signal(
        timing, CONSTANTS, 70, 0.93, abv=abv, arterial_att=arrival, slice_offset=0.11, t1_tissue=t1
    )
    assert found == pytest.approx(convolved(timing, 70, 0.93, abv, arrival, 0.11, t1), rel=1e-3, abs=1e-9)


@both_labelings
@pytest.mark.parametrize("model", [Buxton(), Leaky(0.3)], ids=["analytic", "numeric"])
def test_the_jacobian_is_the_slope_of_the_convolution(timing, model):
    point = {"cbf": 70, "att": 0.9, "t1": 1.2, "washout": getattr(model, "washout", 0)}
    found = model.jacobian(timing, CONSTANTS, 70, 0.9, by=list(model.parameters), slice_offset=0.03)
    for column, name in zip(found.T, point, strict=False):
        above, below = (
            convolved(timing, offset=0.03, **point | {name: point[name] + step}) for step in (0.01, -0.01)
        )
        assert column == pytest.approx((above - below) / 0.02, abs=0.005 * np.abs(column).max())


@both_labelings
def test_the_consensus_model_is_the_convolution_with_blood_t1(timing):
    late = timing.select([6, 7, 8])
    truth = convolved(late, 1e-6, 0.4, offset=0.2, t1=1.6)
    assert 1.2 * 1e-6 / 6000 * consensus_curve(late, 1.6, 0.2) == pytest.approx(truth, rel=1e-6, abs=0)


def test_quipss_labels_from_its_saturation_on():
    timing = Acquisition("PASL", ["deltam"], 0.6, 1.5, cutoff="QUIPSS")
    assert consensus_curve(timing, 1.6) == pytest.approx([0.9 * np.exp(-1.5 / 1.6)])


@both_labelings
@pytest.mark.parametrize("fit", [fit_nle2, fit_bayes])
def test_fits_allow_for_the_label_that_suppression_costs(timing, fit):
    maps = fit(one_row(timing, [convolved(timing, 55, 0.9)])).maps
    assert (maps["cbf"][0], maps["att"][0]) == pytest.approx((55, 0.9), rel=0.02)


def test_the_consensus_formula_allows_for_it_too():
    timing = PCASL.select([7, 7])
    signal = convolved(timing, 1e-3, 0.5, t1=1.6) * 55e3
    assert fit_consensus(one_row(timing, [signal])).maps["cbf"] == pytest.approx(55, rel=1e-4)


@both_labelings
def test_least_squares_finds_a_models_own_parameter_with_honest_sds(timing):
    noise = np.random.default_rng(0).normal(0, 4e-5, (300, 9))
    data = one_row(timing, convolved(timing, 55, 0.83, washout=0.6) + noise)
    estimate = fit_least_squares(data, Leaky(), also=["washout"])
    for name, truth in {"cbf": 55, "att": 0.83, "washout": 0.6}.items():
        assert np.median(estimate.maps[name]) == pytest.approx(truth, rel=0.02)
        assert np.median(estimate.sd[name]) == pytest.approx(estimate.maps[name].std(), rel=0.2)
    assert estimate.parameters["washout"].units == "1/s"


def test_the_general_fitter_reaches_the_compiled_minimum():
    rng = np.random.default_rng(1)
    clean = [convolved(PCASL, *point) for point in rng.uniform((15, 0.4), (90, 2.0), (200, 2))]
    data = one_row(PCASL, clean + rng.normal(0, 5e-4, (200, 9)))
    general, compiled = (
        ((fit.predicted - data.differences) ** 2).sum(axis=1)
        for fit in (fit_least_squares(data, Leaky(0.0)), fit_nle2(data))
    )
    assert np.mean(general < 1.002 * compiled) > 0.98


def test_bayes_takes_the_model():
    data = one_row(PCASL, [convolved(PCASL, 55, 0.9, washout=0.6)])
    assert fit_bayes(data, model=Leaky(0.6)).maps["cbf"] == pytest.approx(55, rel=0.02)
    assert fit_bayes(data).maps["cbf"] < 45


def test_the_designer_scores_and_searches_under_the_model():
    def design(**values):
        return find_design(design_request(PcaslOptions, scan_npld=4, att_step=0.02, **values)).chosen

    plain, leaky = design(), design(model=Leaky(1.5))
    scored = {"scan_plds": plain.protocol.delays, "score_only": True}
    same_decay = design(t1_tissue=1 / (1 / 1.445 + 1.5), **scored).cost
    assert design(model=Leaky(1.5), **scored).cost == pytest.approx(same_decay, rel=1e-4)
    assert leaky.cost < 0.99 * same_decay


def test_what_a_model_cannot_do_is_refused():
    data = one_row(PASL, [convolved(PASL, 55, 0.9)])
    with pytest.raises(UsageError, match="no parameter 'lag'"):
        fit_least_squares(data, Leaky(), also=["lag"])
    with pytest.raises(InputError, match=r"leaky compartment.*QUIPSS"):
        Leaky().require_support(replace(PASL, cutoff="QUIPSS"))
    with pytest.raises(InputError, match="fingerprinting"):
        Leaky().require_support(replace(PCASL, fingerprinting=True))


def stepped(timing, att, dispersion, texch, t1):
    """Two compartments in steps of 1 ms, fed by a bolus with gamma-distributed transit times."""
    step, scale, pulsed = 1e-3, dispersion * att / 3**0.5, timing.labeling == "PASL"
    clock = (np.arange(5000) + 0.5) * step
    transit = (
        stats.gamma.pdf(clock, 3, att - 3 * scale, scale) * step * (1 if pulsed else np.exp(-clock / 1.6))
    )
    inflow = np.convolve(
        transit, np.clip((timing.durations[0] - clock) / step + 1, 0, 1) * (1 - 0.5 * (clock < step))
    )[:5000]
    inflow *= np.exp(-clock / 1.6) if pulsed else 1
    vessels, tissue, course = 0.0, 0.0, []
    for arriving in inflow:
        middle = vessels + step / 2 * (arriving - vessels * (1 / texch + 1 / 1.6))
        tissue += step * (middle / texch - (tissue + step / 2 * (vessels / texch - tissue / t1)) / t1)
        vessels += step * (arriving - middle * (1 / texch + 1 / 1.6))
        course.append(vessels + tissue)
    return np.interp(timing.times, clock + step / 2, course), np.interp(timing.times, clock, inflow)


@both_labelings
@pytest.mark.parametrize(
    "case", [(1.1, 0.2, 0.3, 1.3), (2.4, 0.5, 0.6, 0.35), (0.6, 0.1, 0.02, 1.6)], ids=str
)
def test_the_dispersed_model_is_its_equations_stepped_in_time(timing, case):
    att, dispersion, texch, t1 = case
    model, at = Dispersed(dispersion, texch), Readouts.of(timing, 1.6)
    tissue, artery = stepped(timing, *case)
    assert model.tissue(at, att, t1) == pytest.approx(tissue, abs=1e-3 * tissue.max())
    assert model.artery(at, att) == pytest.approx(artery, abs=2e-3 * artery.max())


@both_labelings
def test_with_no_dispersion_and_instant_exchange_it_is_buxtons(timing):
    found = Dispersed(0.0, 0.0).signal(timing, CONSTANTS, 70, 0.93, abv=0.01)
    assert found == pytest.approx(convolved(timing, 70, 0.93, 0.01), rel=1e-3, abs=1e-9)


@both_labelings
def test_by_default_there_are_no_arteries_and_no_slice_offset(timing):
    truth, model = convolved(timing, 70, 0.93), Buxton()
    assert difference_signal(timing, CONSTANTS, 70, 0.93) == pytest.approx(truth, rel=1e-3, abs=1e-9)
    assert model.signal(timing, CONSTANTS, 70, 0.93) == pytest.approx(truth, rel=1e-3, abs=1e-9)
    assert model.signal(timing, CONSTANTS, 0, 0.93, abv=[0, 0]).shape == (2, 9)


@both_labelings
@pytest.mark.parametrize("att", [0.66, 1.39, 2.4])
def test_the_jacobian_holds_at_high_flow_and_just_after_arrival(timing, att):
    found = Buxton().jacobian(timing, CONSTANTS, [300, 300], att)
    assert found.shape == (2, 9, 2)
    for column, (flow, time) in zip(found[0].T, [(1.0, 0), (0, 0.004)], strict=True):
        slope = (convolved(timing, 300 + flow, att + time) - convolved(timing, 300 - flow, att - time)) / (
            2 * (flow + time)
        )
        assert column == pytest.approx(slope, abs=(0.001 if flow else 0.02) * np.abs(slope).max())


def test_each_equation_is_that_of_its_scan():
    continuous, pulsed = (Buxton().full_equation(t, arterial=True, fitted_t1=t.pulsed) for t in (PCASL, PASL))
    assert "aBV exp(-b/T1b)" in continuous and "1/T = 1/T1t + f/lambda" in continuous
    assert "aBV exp(-t/T1b)" in pulsed and "T is fitted" in pulsed
    assert PASL.scheme.formula_text(PASL).endswith("M0b TI1)")
    assert PASL.scheme.formula_text(replace(PASL, cutoff="QUIPSS")).endswith("M0b (TI - TI1))")
