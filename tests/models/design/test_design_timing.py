"""A design's events fit each other and the stated limits."""

import re
from collections import Counter
from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from aslflow.errors import UsageError
from aslflow.models.design.designer import find_design
from aslflow.models.design.fingerprint_options import FingerprintOptions
from aslflow.models.design.kinetic_options import PROTOCOLS, PaslOptions, PcaslOptions
from aslflow.models.design.limits import duty_cycles
from aslflow.models.design.priors import make_prior
from aslflow.models.design.protocols import make_protocol
from aslflow.models.design.results import DesignRequest
from aslflow.models.design.scoring import protocol_cost
from aslflow.models.estimators.fingerprint.schedule import fingerprint_acquisition
from aslflow.models.scan.acquisition import Acquisition

EPSILON = 2e-6
COARSE = {"att_step": 0.05, "pld_step": 0.1}


def design(options, given=None, score_only=False):
    return find_design(DesignRequest(options, given, score_only))


def random_request(rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def sometimes(**ranges):
        return {name: round(rng.uniform(*ends), 3) for name, ends in ranges.items() if rng.random() < 0.5}

    family = pick(PcaslOptions, PcaslOptions, PcaslOptions, PaslOptions, FingerprintOptions)
    values = sometimes(scan_readout=(0, 0.8), scan_slicedt=(0.01, 0.06)) | {"scan_nslices": pick(1, 3, 24)}
    if family is not PaslOptions:
        values |= sometimes(max_duty_cycle=(0.15, 0.8), max_duty_10s=(0.15, 0.8), ld_min=(0.1, 0.3))
        values |= sometimes(ld_max=(1, 3))
    if family is FingerprintOptions:
        values |= {"search": pick("free", "free", "knots", "random", "decreasing"), "effort": 0.002}
        values |= {"scan_frames": 30, "scan_duration": rng.uniform(25, 60), "optimize_repeats": 1}
        return family, values | {"dispersion": 0.0, "scan_nslices": pick(1, 3, 8)}, False
    values |= COARSE | sometimes(scan_duration=(100, 400), pld_min=(0.02, 0.4), pld_max=(2, 4))
    values |= sometimes(scan_suppression_time=(0.01, 0.06)) | {"scan_suppression": pick(0, 0, 2, 4)}
    values |= {
        "scan_tr": pick(None, None, "auto", round(rng.uniform(3, 7), 3)),
        "scan_segments": pick(1, 1, 2),
    }
    values |= {"scan_npld": pick(1, 3, 4), "att_end": 1.5}
    if family is PcaslOptions:
        values |= {"protocol": pick(*PROTOCOLS, *["pcasl"] * 5), "scan_had_size": 4, "ld_step": 0.1}
        values |= {"scan_lds": round(rng.uniform(0.5, 2), 3)}
        if values["protocol"] == "pcasl":
            values |= {name: rng.random() < 0.4 for name in ("optimize_ld", "multi_ld", "shorten_labels")}
    if score_only := rng.random() < 0.3:
        values["scan_plds"] = rng.uniform(0.05, 2.5, values["scan_npld"]).round(3)
    return family, values, score_only


def played(found):
    """Every event of every shot as (start, end, whether it is a pulse train), and the scan's end."""
    spans, clock, options = [], 0.0, found.options
    for volume in found.events:
        assert volume.onset == pytest.approx(clock, abs=1e-4)
        assert (
            volume.readout.start <= min(volume.slice_times) <= max(volume.slice_times) <= volume.readout.end
        )
        assert len(volume.slice_times) == options.scan_nslices
        slices = options.scan_nslices * options.scan_slicedt * (options.scan_nslices > 1)
        assert volume.readout.end - volume.readout.start >= max(slices, options.scan_readout) - EPSILON
        others = [*filter(None, [volume.saturation]), *volume.suppression, volume.readout]
        for _ in range(volume.shots):
            spans += [(clock + start, clock + end, kind != "silence") for start, end, kind in volume.blocks]
            spans += [(clock + start, clock + end, False) for start, end in others]
            clock += volume.repetition_time
    return np.array(sorted(spans)), clock


def measured_duty(spans, length):
    """Overall, and by brute force over the windows that begin with a pulse train."""
    starts, ends, _ = spans[spans[:, 2] > 0].T
    inside = np.minimum(ends, starts[:, None] + 10) - np.maximum(starts, starts[:, None])
    return (ends - starts).sum() / length, inside.clip(0).sum(axis=1).max() / 10


def check_delays_and_pulses(found):
    options, scan = found.options, found.chosen.acquisition
    for volume, delay in zip(found.events, scan.delays, strict=True):
        origin = volume.blocks[0].start if isinstance(options, PaslOptions) else volume.blocks[-1].end
        assert volume.readout.start - origin == pytest.approx(delay, abs=EPSILON)
        assert len(volume.suppression) == options.scan_suppression
        for start, end in volume.suppression:
            assert end - start == pytest.approx(options.scan_suppression_time, abs=EPSILON)
            assert (
                volume.blocks[-1].end - EPSILON <= start < end <= volume.readout.start - (end - start) + 1e-5
            )
    if options.scan_tr:
        fixed = scan.repetition_times[0] if options.scan_tr == "auto" else options.scan_tr
        assert {volume.repetition_time for volume in found.events} == {fixed}
    if found.optimised:
        assert options.pld_min - EPSILON <= min(scan.delays) <= max(scan.delays) <= options.pld_max + EPSILON


def test_no_accepted_request_overlaps_events_or_breaks_a_limit(monkeypatch):
    # The limits must hold however little effort goes into the search and its scores.
    monkeypatch.setattr("aslflow.models.design.search._STEPS_PER_VARIABLE", 200)
    monkeypatch.setattr("aslflow.models.design.designer._N_EVALUATION_SAMPLES", 8)
    monkeypatch.setattr("aslflow.models.design.fingerprint_search._N_KNOT_LEVELS", 2)
    rng, accepted = np.random.default_rng(20), Counter()
    for _ in range(90):
        family, values, score_only = random_request(rng)
        try:
            found = design(options := family(**values), score_only=score_only)
        except UsageError:
            continue
        accepted.update([family.family, *(name for name, value in values.items() if np.any(value != 0))])
        spans, length = played(found)
        assert (spans[:, 1] >= spans[:, 0]).all(), values
        assert (spans[:, 1] <= np.append(spans[1:, 0], length) + EPSILON).all(), values
        assert length == pytest.approx(found.chosen.scan_duration, abs=1e-3), values
        assert length <= options.scan_duration + 1e-4, values
        if family is not FingerprintOptions:
            check_delays_and_pulses(found)
        if family is not PaslOptions:
            overall, worst = measured_duty(spans, length)
            assert overall <= options.max_duty_cycle + EPSILON, values
            assert worst <= options.max_duty_10s + EPSILON, values
            stated = duty_cycles(found.chosen.acquisition, options)
            assert list(stated.values()) == pytest.approx([overall, worst], abs=1e-5), values
        if found.optimised and (family is FingerprintOptions or values.get("optimize_ld")):
            assert max(found.chosen.acquisition.durations) <= options.ld_max + EPSILON, values
    for name in ("pcasl", "pasl", "mrf-asl", "max_duty_10s", "max_duty_cycle", "scan_suppression"):
        assert accepted[name] >= 8, accepted


def test_the_slices_time_is_counted_and_said():
    found = design(PcaslOptions(scan_plds=(0.1, 1.0), scan_nslices=24, scan_slicedt=0.045), score_only=True)
    assert found.chosen.protocol.repetition_times == (2.98, 3.88)  # 1.8 + delay + 24 * 0.045
    assert any(re.search(r"\b24\b.*1\.08 s.*--scan-readout", note) for note in found.notes)


@pytest.mark.parametrize(
    "limits", [{"scan_tr": 3.6}, {"scan_tr": "auto"}, {"max_duty_cycle": 0.3}, {"max_duty_10s": 0.4}], ids=str
)
def test_the_search_within_a_limit_equals_exhaustive_search(limits):
    grids = {"pld_step": 0.3, "pld_max": 2.5, "ld_min": 1.0, "ld_step": 0.4, "att_step": 0.02}
    options = PcaslOptions(scan_npld=3, optimize_ld=True, att_start=0.23, att_end=1.83, **grids, **limits)
    prior, costs = make_prior(options), []
    for label in (1.0, 1.4, 1.8):
        for delays in combinations_with_replacement(np.arange(0.1, 2.6, 0.3), 3):
            if limits != {"scan_tr": 3.6} or label + max(delays) + 0.5 <= 3.6 + EPSILON:
                costs.append(protocol_cost(make_protocol(options, label, delays), prior, options))
    assert design(options).chosen.cost == pytest.approx(min(costs), rel=1e-9)


def test_the_rest_for_a_10_s_limit_is_no_longer_than_needed():
    found = design(PcaslOptions(scan_plds=0.5, scan_lds=2.0, max_duty_10s=0.5), score_only=True)
    assert found.chosen.protocol.repetition_times == (4.5,)  # 2 + 2.5 + 2 + 2.5 + 1 s
    assert any(re.search(r"50\.0%.*--max-duty-10s", note) for note in found.notes)


def test_suppression_nulls_static_tissue_and_costs_label():
    plain, found = (
        design(PcaslOptions(scan_plds=(0.2, 1.0, 2.0), scan_suppression=pulses), score_only=True)
        for pulses in (0, 2)
    )
    volume, t1 = found.events[4], np.array([0.9, 1.4])
    times, level = [volume.saturation.centre, *(p.centre for p in volume.suppression)], np.zeros(2)
    for span in zip(times, [*times[1:], volume.readout.start], strict=True):
        level = solve_ivp(lambda _, m: (1 - m) / t1, span, -level, rtol=1e-6).y[:, -1]
    assert ((level > 0) & (level < 0.1)).all()
    assert found.chosen.protocol.repeats == plain.chosen.protocol.repeats
    assert found.chosen.sds["CBF"] / plain.chosen.sds["CBF"] == pytest.approx(0.95**-2)
    assert any(re.search(r"suppression.*\d%.* 0\.2 s", note) for note in found.notes)


def test_a_fingerprinting_tables_excitations_keep_their_times():
    waits = np.resize([0.1, 0.1, 0.3], 30)
    scan = fingerprint_acquisition(np.linspace(0.2, 2, 30), np.resize([2, 0, 1], 30), wait=waits)
    events = design(FingerprintOptions(), scan, score_only=True).events
    assert np.diff([v.onset + v.readout.start for v in events]) == pytest.approx(
        scan.repetition_times[1:], 1e-4
    )


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"scan_tr": 5.0}, "--scan-tr is 5;.* 4 s"),
        ({"max_duty_cycle": 0.4}, "--max-duty-cycle is 0.4;.* 0.45"),
        ({"max_duty_10s": 0.5}, "--max-duty-10s is 0.5;.* 0.54"),
        ({"scan_suppression": 4}, "--scan-suppression is 4;.* 0.1 s"),
    ],
)
def test_an_acquired_protocol_is_not_written_under_a_limit_that_it_breaks(limits, message):
    scan = Acquisition("PCASL", ["label", "control"] * 2, 1.8, [0.1, 0.1, 1.5, 1.5], 4.0)
    with pytest.raises(UsageError, match=message):
        design(PcaslOptions(**limits), scan, score_only=True)


def test_a_limit_that_binds_is_named_with_what_it_costs():
    late = {"att_start": 1.0, "att_end": 4.0, **COARSE}
    bound, free = design(PcaslOptions(**late)), design(PcaslOptions(pld_max=6, **late))
    (note,) = (note for note in bound.notes if "--pld-max" in note)
    costs = [f"{found.chosen.cost:.3g}" for found in (bound, free)]
    assert re.findall(r"\d+(?:\.\d+)?", note)[-2:] == costs
    assert not any("--pld-max" in note for note in free.notes)
