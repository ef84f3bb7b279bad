"""Searches against the best known costs, exhaustive search, and the papers' designs."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import pytest

from aslflow.errors import UsageError
from aslflow.models.design.designer import find_design
from aslflow.models.design.fingerprint_cost import draw_samples, relative_sds
from aslflow.models.design.fingerprint_options import FingerprintOptions
from aslflow.models.design.fingerprint_schedules import fit_to_limits, reference_schedule
from aslflow.models.design.kinetic_options import PaslOptions, PcaslOptions
from aslflow.models.design.priors import make_prior
from aslflow.models.design.protocols import make_protocol
from aslflow.models.design.results import DesignRequest
from aslflow.models.design.scoring import protocol_cost
from aslflow.models.kinetics.two_compartment import FingerprintModel

SMALL = {"scan_frames": 150, "scan_duration": 130, "optimize_repeats": 1}


def design(options):
    return find_design(DesignRequest(options))


@pytest.mark.parametrize(
    ("values", "best_known"),
    [
        ({}, 0.094862),
        ({"random_seed": 7, "init_gridsearch": True, "init_gridsearch_npts": 2000}, 0.094862),
        ({"scan_npld": 8}, 0.088658),
        ({"optimize": "CBF"}, 16.5565),
        ({"scan_lds": 1.4}, 0.121361),
        ({"scan_nslices": 10, "scan_slicedt": 0.0452}, 0.112304),
    ],
)
def test_the_search_reaches_the_best_known_cost(values, best_known):
    chosen = design(PcaslOptions(**values)).chosen
    assert chosen.cost <= best_known + 1e-6
    assert sum(chosen.acquisition.repetition_times) == pytest.approx(chosen.scan_duration)
    assert chosen.scan_duration <= 300


@pytest.mark.parametrize(
    "options",
    [
        PcaslOptions(scan_npld=3, optimize="ATT", optimize_ld=True, ld_min=1.0, ld_step=0.4),
        PcaslOptions(scan_npld=4, fit_t1=True, optimize="CBF"),
        PaslOptions(scan_npld=3, log_cost=True, scan_lds=1.2),
    ],
    ids=["label duration", "three parameters", "log cost"],
)
def test_the_search_equals_exhaustive_search(options):
    options = replace(options, pld_step=0.4, pld_max=3.0, att_step=0.02, att_start=0.23, att_end=1.63)
    labels = (1.0, 1.4, 1.8) if getattr(options, "optimize_ld", False) else options.scan_lds
    prior = make_prior(options)
    least = min(
        protocol_cost(make_protocol(options, label, delays), prior, options)
        for label in labels
        for delays in combinations_with_replacement(np.arange(0.1, 3, 0.4), options.scan_npld)
    )
    assert np.isfinite(least)
    assert design(options).chosen.cost == pytest.approx(least, rel=1e-9)


@pytest.mark.parametrize(("size", "delays"), [(4, 2), (8, 1), (12, 1)])
def test_freer_blocks_are_never_worse(size, delays):
    common = {"scan_npld": delays, "scan_had_size": size, "scan_lds": 0.4}
    kinds = ("hadamard", "hadamardt1", "hadamardvar")
    equal, adjusted, free = (design(PcaslOptions(protocol=kind, **common)).chosen for kind in kinds)
    assert free.cost < adjusted.cost < equal.cost
    assert len(set(equal.protocol.encoding.block_durations)) == 1
    assert len(free.acquisition) == size * delays * free.protocol.repeats


def test_free_lunch_keeps_its_first_block_and_many_labels_beat_one():
    lunch = design(PcaslOptions(protocol="hadamardfl", scan_npld=1, scan_lds=1.7)).chosen
    assert lunch.protocol.encoding.block_durations[0] == 1.7
    assert np.isfinite(lunch.cost)
    many = design(PcaslOptions(multi_ld=True)).chosen
    assert many.cost < 0.96 * 0.094862
    assert len(set(many.protocol.durations)) > 1


def test_bladt_is_matched_and_beaten():
    times = np.array(
        "1133 1343 1437 1707 1794 1892 1997 2088 2150 2200 2281 2321 "  # noqa: SIM905
        "2361 2414 2495 2596 2668 2765 3697 3711 3722 3724 3748 3759".split(),
        float,
    )
    labels = np.minimum(1100, times - 100)
    options = PcaslOptions.create("bladt2020", scan_npld=24)
    published = make_protocol(
        replace(options, scan_duration=121), labels[:, None] / 1000, (times - labels) / 1000
    )
    cost = protocol_cost(published, make_prior(options), options)
    ours, equidistant = design(options).assessments
    assert cost / equidistant.cost == pytest.approx(0.84, abs=0.01)
    assert ours.cost < cost
    assert 2 * ours.acquisition.times[::2].sum() <= 120 + 1e-6


def test_owen_gains_and_searches_the_number_of_tis():
    ours, reference = design(PaslOptions.create("owen2016", scan_npld=35, scan_npld_max=36)).assessments
    assert reference.protocol.delays == pytest.approx(np.linspace(0.5, 3, 28), abs=1e-6)
    assert reference.cost - ours.cost > 0.84
    assert 4 * sum(np.add(ours.protocol.delays, 0.5)) <= 252 + 1e-6


def test_a_preset_follows_the_users_own_scan_time_and_prior():
    options = PaslOptions.create("owen2016", scan_duration=90.0, scan_npld=8, prior_att=(1.5, 0.1))
    ours, reference = design(options).assessments
    assert 80 < ours.scan_duration <= 90
    assert reference.scan_duration <= 90
    assert min(ours.protocol.delays) > 1.2


def test_a_range_that_no_protocol_covers_is_refused():
    with pytest.raises(UsageError, match=r"\d s\b.*--scan-nti.*--ti-max.*--att-start"):
        design(PaslOptions(scan_npld=2))


def test_fingerprint_bounds_are_those_of_a_direct_calculation():
    options = FingerprintOptions(dispersion=0, **SMALL)
    scan = reference_schedule("random", options).acquisition(options)
    point = np.array([50, 1.0, 0.01, 0.02, 1.4, 70])
    steps = np.diag([0.05, 0.02, 1e-5, 1e-5, 1e-4, 0.01])
    model = FingerprintModel(scan)
    slopes = (model.signals(point + steps) - model.signals(point - steps)) / (2 * steps.sum(axis=1))[:, None]
    expected = 100 * 0.01 * np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T))) / point
    assert relative_sds(scan, point[None], options)[0] == pytest.approx(expected, rel=1e-3)


def test_the_random_schedule_has_the_papers_precision():
    options = FingerprintOptions(dispersion=0)
    scan = reference_schedule("random", options).acquisition(options)
    sds = relative_sds(scan, draw_samples(options, 250, np.random.default_rng(1)), options).mean(axis=0)
    assert sds[[0, 4, 5]] == pytest.approx([51, 0.4, 0.2], rel=0.25)  # CBF, T1 and flip in Lahiri's Table 2


def test_freeing_frames_beats_knots_which_beat_the_references():
    knots = design(FingerprintOptions.create("lahiri2020", effort=0.25, **SMALL))
    free = design(FingerprintOptions(effort=0.1, dispersion=0, **SMALL)).chosen
    assert free.cost < 0.87 * knots.chosen.cost
    assert knots.chosen.cost < min(other.cost for other in knots.others)
    assert len(knots.chosen.acquisition.indices("label")) == 50
    for item in (free, *knots.assessments):
        assert (len(item.acquisition), item.scan_duration) == (150, pytest.approx(130, abs=1e-3))
        lengths = np.array(item.acquisition.repetition_times) - 0.1374
        assert 0.05 - 1e-9 <= lengths.min() < lengths.max() <= 3.5 + 1e-9


def test_the_rf_duty_cycle_is_kept():
    found = design(FingerprintOptions(effort=0.05, max_duty_cycle=0.3, **SMALL))
    assert 0.27 < sum(found.chosen.acquisition.durations) / 130 <= 0.3
    assert found.chosen.cost < min(other.cost for other in found.others)


def test_a_profile_that_would_pass_the_longest_label_is_levelled():
    options = FingerprintOptions(**SMALL)
    schedule = fit_to_limits(np.where(np.arange(150) < 10, 1000.0, 1.0), np.zeros(150, int), options)
    assert schedule.durations[:10] == pytest.approx(3.5, abs=2e-4)
    assert schedule.durations.sum() == pytest.approx(options.labeling_time, abs=1e-3)
