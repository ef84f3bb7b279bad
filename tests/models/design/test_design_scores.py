"""One delay, dispersion, and scores that stay useful where a protocol misses some transit times."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy.stats import gamma

from aslflow.models.design.designer import find_design
from aslflow.models.design.kinetic_options import PcaslOptions
from aslflow.models.design.priors import make_prior
from aslflow.models.design.protocols import make_protocol
from aslflow.models.design.results import DesignRequest
from aslflow.models.design.scoring import protocol_cost

ORDINARY = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5)


def design(score_only=False, **values):
    return find_design(DesignRequest(PcaslOptions(**values), score_only=score_only))


def signal(label, delay, att):
    """Buxton's curve for a CBF of 1, written out, at the designer's default constants."""
    t1, since = 1 / (1 / 1.445 + 50 / 6000 / 0.9), label + delay - att
    inflow = np.exp(-np.maximum(since - label, 0) / t1) - np.exp(-np.maximum(since, 0) / t1)
    return 2 * 0.85 / 6000 * t1 * np.exp(-att / 1.65) * inflow


def test_the_best_single_delay_has_the_least_error_in_simulated_scans():
    limits = {"att_start": 0.5, "att_end": 1.8, "att_taper": 0, "pld_step": 0.2, "ld_step": 1.0}
    found = design(scan_npld=1, optimize_ld=True, ld_min=1.0, ld_max=5.0, **limits).chosen
    rng = np.random.default_rng(0)
    att, noise = rng.uniform(0.5, 1.8, 40_000), rng.normal(0, 0.002, 40_000)

    def squared_error(label, delay):
        curve, pairs = signal(label, delay, att), 300 // (2 * (label + delay + 0.5))
        return np.mean(((50 * curve + noise / np.sqrt(pairs)) / curve.mean() - 50) ** 2)

    least = min(squared_error(label, delay) for label in range(1, 6) for delay in np.arange(0.1, 3, 0.2))
    assert squared_error(*found.protocol.durations, *found.protocol.delays) == pytest.approx(least, rel=0.005)
    assert found.cost == pytest.approx(least, rel=0.03)


def test_a_very_fine_grid_gives_a_single_delay_at_least_as_good():
    usual, fine = (design(scan_npld=1, pld_step=step, att_step=0.01).chosen for step in (0.025, 0.001))
    assert 0.99 * usual.cost < fine.cost <= usual.cost
    assert fine.protocol.delays == pytest.approx(usual.protocol.delays, abs=0.06)


def test_dispersed_bounds_are_those_of_a_numerical_convolution():
    found = design(True, scan_plds=ORDINARY, dispersion=0.3, att_start=1.2, att_end=1.2, att_taper=0).chosen
    scores = (gamma(3).ppf((np.arange(4000) + 0.5) / 4000) - 3) / np.sqrt(3)

    def curve(att):
        return signal(1.8, np.array(ORDINARY), att * (1 + 0.3 * scores[:, None])).mean(axis=0)

    slopes = np.array([curve(1.2), 50 * (curve(1.21) - curve(1.19)) / 0.02])
    expected = 0.002 * np.sqrt(np.diag(np.linalg.inv(7 * slopes @ slopes.T)))
    assert [found.sds["CBF"], found.sds["ATT"]] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("dispersion", [0.15, 0.4])
def test_the_search_with_dispersion_equals_exhaustive_search(dispersion):
    options = PcaslOptions(scan_npld=3, pld_step=0.3, att_step=0.05, dispersion=dispersion)
    prior = make_prior(options)
    least = min(
        protocol_cost(make_protocol(options, 1.8, delays), prior, options)
        for delays in combinations_with_replacement(np.arange(0.1, 3, 0.3), 3)
    )
    assert find_design(DesignRequest(options)).chosen.cost == pytest.approx(least, rel=1e-9)


def test_protocols_are_compared_where_both_measure():
    grid = {"att_taper": 0, "att_step": 1 / 64, "att_end": 2.0}
    whole = design(True, scan_plds=ORDINARY, att_start=0.125, **grid)
    assert (whole.chosen.cost, whole.compared_share) == (np.inf, pytest.approx(113 / 121))
    narrowed = design(True, scan_plds=ORDINARY, att_start=0.25, **grid)
    for item, expected in zip(whole.assessments, narrowed.assessments, strict=True):
        assert item.costs == pytest.approx(expected.costs, rel=1e-6)
    assert narrowed.chosen.costs["both"] == pytest.approx(narrowed.chosen.cost)


def test_each_protocol_is_best_where_its_own_score_says():
    whole = design(True, scan_plds=ORDINARY)
    yours, even = whole.assessments
    assert (yours.best_at["CBF"], even.best_at["CBF"]) == (((0.3, 1.5),), ((0.2, 0.3), (1.5, 2.1)))
    for start, winner in ((0.6, 0), (1.7, 1)):
        options = replace(whole.options, att_start=start, att_end=start + 0.1, att_taper=0)
        narrowed = find_design(DesignRequest(options, score_only=True))
        assert np.argmin([item.costs["CBF"] for item in narrowed.assessments]) == winner


def test_one_slice_that_misses_a_transit_time_does_not_lose_it_for_the_others():
    yours, even = design(
        True, scan_plds=ORDINARY, scan_nslices=20, scan_slicedt=0.04, att_step=0.02
    ).assessments
    assert yours.unmeasured[-1][1] > 0.9
    assert any(start <= 0.5 and end >= 1.2 for start, end in yours.best_at["CBF"])
    assert (yours.sd_by_att["CBF"] < even.sd_by_att["CBF"])[(yours.att > 0.5) & (yours.att < 1.2)].all()
