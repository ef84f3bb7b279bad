"""Costs against oxasl_optpcasl's published figures, the papers, and simulated fits."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aslflow.models.design import fisher
from aslflow.models.design.designer import find_design
from aslflow.models.design.kinetic_options import PaslOptions, PcaslOptions
from aslflow.models.design.priors import bin_prior, make_prior
from aslflow.models.design.protocols import acquired_protocol, label_blocks, typed_protocol
from aslflow.models.design.results import DesignRequest
from aslflow.models.design.scoring import protocol_cost
from aslflow.models.kinetics.buxton import difference_signal
from aslflow.models.scan.acquisition import Acquisition

LD = {"scan_lds": 1.4}
LATE = {"att_start": 1.0, "att_end": 2.0, "att_taper": 0.1}
ONE_ATT = {"att_start": 1.21, "att_end": 1.21, "att_taper": 0}


def score(options):
    return find_design(DesignRequest(options, score_only=True))


@pytest.mark.parametrize(
    ("values", "delays", "repeats", "cost"),
    [
        (LD, ".2 .7 .725 1.55 1.875 2.075", 8, 0.121361),
        (LD, ".2 .7 .7 .725 1.5 1.775 1.95 2.1", 6, 0.116520),
        ({**LD, "optimize": "CBF"}, ".2 1.175 1.8 2.025 2.1 2.1", 7, 19.444456),
        ({**LD, **LATE}, ".6 .6 .6 1.575 1.8 2.025", 8, 0.134933),
        (LD, ".2 .7 .71 1.54 1.87 2.08", 8, 0.121056),
        ({**LD, "scan_duration": 500, "scan_readout": 0.75}, ".2 .7 .7 .925 1.8 2.0", 13, 0.050391),
        ({}, ".2 .3 1.125 1.575 1.85 2.125", 7, 0.103669),
        ({}, ".2 .3 .325 1.175 1.5 1.75 1.925 2.1", 5, 0.111147),
        ({"optimize": "CBF"}, ".2 1.25 1.675 1.925 2.1 2.125", 6, 16.627076),
        ({"scan_nslices": 10, "scan_slicedt": 0.0452}, ".1 .3 .95 1.425 1.7 2.0", 7, 0.112304),
        ({"protocol": "hadamard", "scan_lds": 0.4}, ".1", 11, 0.0955),
    ],
)
def test_costs_are_those_of_oxasl_optpcasl(values, delays, repeats, cost):
    chosen = score(PcaslOptions(scan_plds=delays.split(), **values)).chosen
    assert chosen.protocol.repeats == repeats
    assert chosen.cost == pytest.approx(cost, rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        PcaslOptions(scan_plds=(0.3, 0.9, 1.5, 2.1), scan_lds=(1.0, 1.8, 1.4, 1.8), **ONE_ATT),
        PaslOptions(scan_plds=(1.0, 1.4, 1.8, 2.4), scan_segments=2, **ONE_ATT),
        PcaslOptions(protocol="hadamardt1", scan_had_size=12, scan_plds=0.2, scan_lds=0.8, **ONE_ATT),
    ],
    ids=["sequential", "pasl", "hadamard"],
)
def test_predicted_sd_is_that_of_least_squares_on_the_raw_volumes(options):
    chosen = score(options).chosen
    scan = chosen.acquisition
    constants = replace(options.constants, t1_tissue=options.t1_tissue)

    def volumes(cbf, att):
        if scan.encoding is None:
            return -difference_signal(scan, constants, cbf, att) * (np.array(scan.volume_types) == "label")
        durations = scan.encoding.block_durations
        blocks = Acquisition("PCASL", ["deltam"] * 11, durations, scan.encoding.block_delays(0.2))
        cycle = -np.array(scan.encoding.matrix) @ difference_signal(blocks, constants, cbf, att)
        return np.tile(cycle, chosen.protocol.repeats)

    static = np.unique(scan.delays)[:, None] == scan.delays
    slopes = [
        (volumes(50.01, 1.21) - volumes(50, 1.21)) / 0.01,
        (volumes(50, 1.21001) - volumes(50, 1.21)) / 1e-5,
    ]
    noise = np.random.default_rng(0).normal(0, options.scan_noise / np.sqrt(2), (len(scan), 4000))
    errors = np.linalg.lstsq(np.vstack([slopes, static]).T, noise, rcond=None)[0]
    assert errors[:2].std(axis=1) == pytest.approx([chosen.sds["CBF"], chosen.sds["ATT"]], rel=0.05)


def test_an_infinite_cost_says_which_transit_times_are_lost():
    design = score(PcaslOptions(scan_plds=(0.25, 0.5, 0.75), scan_lds=1.2505))
    assert design.chosen.cost == np.inf
    # No readout is during a bolus that arrives before 0.25 s, and only one follows 1.7505 s.
    assert np.ravel(design.chosen.unmeasured) == pytest.approx([0.2, 0.249, 1.751, 2.1])
    assert re.search(r"0\.2\b.*0\.249\b.*1\.751\b.*2\.1\b", design.notes[0])


def test_t1_adjusted_blocks_leave_equal_label():
    options = PcaslOptions(protocol="hadamardt1", ld_step=0.001)
    blocks = label_blocks(options, 1.0)
    left = (1 - np.exp(-blocks / 1.65)) * np.exp(-(blocks.sum() - blocks.cumsum()) / 1.65)
    assert left == pytest.approx(left[0], rel=0.005)
    lunch = label_blocks(replace(options, protocol="hadamardfl", scan_lds=(1.8, 1.0)), 1.0)
    assert lunch == pytest.approx([1.8, *blocks[:-1]])


def test_gaussian_priors_have_their_moments():
    prior = make_prior(PcaslOptions.create("bladt2020"))
    for stratum, expected in enumerate([(23, 5, 1.15, 0.3), (53.9, 11, 0.95, 0.3)]):
        weight = prior.weight * (prior.stratum == stratum)
        assert weight.sum() == pytest.approx(0.5, abs=0.005)
        moments = [
            (np.average(values, weights=weight), np.sqrt(np.cov(values, aweights=weight)))
            for values in (prior.cbf, prior.att)
        ]
        assert np.ravel(moments) == pytest.approx(expected, rel=0.02)


def test_a_binned_prior_gives_nearly_the_same_cost():
    options = PcaslOptions(
        scan_plds=(0.2, 0.7, 1.2, 1.7, 2.1), scan_nslices=3, scan_slicedt=0.04, att_start=0.3
    )
    prior, protocol = make_prior(options), typed_protocol(options)
    small = bin_prior(prior, options.pld_min, options.pld_step)
    assert len(small.att) < len(prior.att) / 20
    assert protocol_cost(protocol, small, options) == pytest.approx(
        protocol_cost(protocol, prior, options), rel=2e-3
    )


def test_a_table_with_unequal_repeats_and_dead_time():
    delays = [0.0, *np.repeat([0.2, 1.0, 2.0], [4, 8, 12])]
    scan = Acquisition("PCASL", ["m0scan", *["control", "label"] * 12], 1.8, delays, 5.0)
    protocol = acquired_protocol(scan, PcaslOptions())
    assert (protocol.delays, protocol.repeats, protocol.scan_duration) == ((0.2, 1, 1, 2, 2, 2), 2, 120)
    assert sum(protocol.acquisition(PcaslOptions()).repetition_times) == 120


@given(st.integers(0, 1000), st.integers(2, 6))
def test_covariance_inverts_whatever_the_units_and_flags_singular_matrices(seed, size):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-6, 6, size)
    gradients = rng.normal(size=(2, size, 30))
    gradients[1, 0] = 3 * gradients[1, 1]
    bound = fisher.cramer_rao_bound(fisher.information(gradients * units[:, None], 4.0))
    expected = np.linalg.inv(4 * gradients[0] @ gradients[0].T)
    assert bound[0] * np.outer(units, units) == pytest.approx(expected, abs=1e-10)
    assert np.isinf(bound[1]).all()
