"""Look-Locker trains and several echoes, against plain time-stepping of their equations."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, stats

from aslflow.errors import InputError
from aslflow.models import (
    Acquisition,
    Buxton,
    Constants,
    Dispersed,
    FitInput,
    fit_bayes,
    fit_consensus,
    fit_least_squares,
    fit_nle2,
    fit_nle3,
    fit_two_stage,
)
from aslflow.models.calibration.train_recovery import fit_m0_trains, fit_train
from aslflow.models.design.priors import Prior
from aslflow.models.design.scoring import readout_information
from aslflow.models.kinetics.look_locker import LookLocker
from aslflow.models.kinetics.multi_echo import MultiEcho
from aslflow.models.preprocessing.echo_decay import drop_noisy_echoes, static_t2
from aslflow.models.preprocessing.polarity import find_reversal
from aslflow.models.scan.acquisition import find_scheme
from aslflow.models.scan.constants import ConstantOverrides, resolve_constants

STEP, ECHOES = 5e-4, (0.014, 0.06, 0.11, 0.17)
SWEEP = (20, 25, 30, 38, 50, 90)


def table(labeling="PCASL", flips=None, echoes=(0.0,), repeats=1, delays=(0.3, 0.6, 1.0, 1.3, 1.7, 2.2)):
    duration = 0.8 if labeling == "PASL" else 1.0
    times = np.add(delays, duration * (labeling != "PASL"))
    return Acquisition(
        labeling,
        ["deltam"] * (len(delays) * len(echoes) * repeats),
        duration,
        np.tile(np.repeat(delays, len(echoes)), repeats),
        echo_times=np.tile(echoes, len(delays) * repeats),
        look_locker=list(zip(times, np.broadcast_to(flips, len(times)), strict=True)) if flips else (),
    )


def stepped(timing, cbf, att, texch=0.0, dispersion=0.0, offset=0.0, t2=0.085):
    """Control minus label over blood M0 for one voxel, with label in its vessels and outside them."""
    clock = np.arange(0, timing.times.max() + offset + STEP, STEP) + STEP / 2
    scale = dispersion * att / np.sqrt(3)
    edges = np.r_[0, clock + STEP / 2]
    transit = np.diff(stats.gamma.cdf(edges, 3, att - 3 * scale, scale) if dispersion else edges > att + 1e-9)
    bolus = np.ones(round(timing.durations[0] / STEP))
    if timing.pulsed:
        inflow = np.convolve(transit, bolus)[: len(clock)] * np.exp(-clock / 1.65)
    else:
        inflow = np.convolve(transit * np.exp(-(clock - STEP / 2 * (not dispersion)) / 1.65), bolus)
    if dispersion:  # label from the middle of a step has half of that step left
        inflow = (inflow + np.r_[0, inflow[:-1]]) / 2

    def advance(vessels, outside, arriving, in_blood, in_tissue, step):
        if not texch:
            return 0.0, outside + step * (
                arriving - (outside + step / 2 * (arriving - outside * in_tissue)) * in_tissue
            )
        rates = np.array([[-1 / texch - in_blood, 0], [1 / texch, -in_tissue]])
        state, source = np.array([vessels, outside]), np.array([arriving, 0])
        return state + step * (rates @ (state + step / 2 * (rates @ state + source)) + source)

    times, flips = np.unique(timing.times), dict(np.round(timing.look_locker, 6))
    reading, found, pools = {round((t + offset) / STEP): round(t, 6) for t in times}, {}, (0.0, 0.0)
    for n in range(max(reading) + 1):
        if n in reading:
            angle = np.radians(flips.get(reading[n], 90))
            seen = np.multiply(pools, np.sin(angle) / np.sin(np.radians(next(iter(flips.values()), 90))))
            for echo in range(round(max(timing.echo_times) / 1e-3) + 1):
                found[reading[n], echo] = sum(seen) * np.exp(min(timing.echo_times) / t2)
                seen = advance(*seen, 0, 1 / 0.165, 1 / t2, 1e-3)
            pools = np.multiply(pools, np.cos(angle) if flips else 1)
        pools = advance(*pools, inflow[n], 1 / 1.65, 1 / 1.3 + cbf / 5400, STEP)
    rows = zip(timing.times, timing.echo_times, strict=True)
    return 1.7 * cbf / 6000 * np.array([found[round(t, 6), round(echo / 1e-3)] for t, echo in rows])


@pytest.mark.parametrize("labeling", ["PCASL", "PASL"])
@pytest.mark.parametrize(
    ("model", "readout", "truth"),
    [
        (LookLocker(), {"flips": 35}, {}),
        (LookLocker(Dispersed(0.2, 0.4)), {"flips": SWEEP}, {"dispersion": 0.2, "texch": 0.4}),
        (MultiEcho(texch=0.2, t2=0.07), {"echoes": ECHOES}, {"texch": 0.2, "t2": 0.07}),
        (
            MultiEcho(LookLocker(Dispersed(0.15)), 0.6),
            {"echoes": ECHOES, "flips": 30},
            {"dispersion": 0.15, "texch": 0.6},
        ),
    ],
)
def test_models_match_time_stepping(labeling, model, readout, truth):
    timing = table(labeling, **readout)
    expected = stepped(timing, 60, 0.9, offset=0.05, **truth)
    found = model.signal(timing, Constants(), 60, 0.9, slice_offset=0.05)
    assert found == pytest.approx(expected, abs=1e-3 * expected.max())


def test_a_dropped_readout_still_uses_up_label():
    timing = table(flips=35)
    whole = LookLocker().signal(timing, Constants(), 60, 0.9)
    assert LookLocker().signal(timing.select([4, 2]), Constants(), 60, 0.9) == pytest.approx(whole[[4, 2]])


def voxels(signal, timing, shape=(2, 1, 1), noise=0.0, **more):
    values = np.broadcast_to(signal, (np.prod(shape), len(timing)))
    values = values + np.random.default_rng(0).normal(0, noise, values.shape)
    mask = np.ones(shape, bool)
    return FitInput(mask=mask, constants=Constants(), differences=values, difference_timing=timing, **more)


@pytest.mark.parametrize("fit", [fit_nle2, fit_nle3, fit_bayes])
def test_estimators_allow_for_the_train(fit):
    timing = table(flips=35, repeats=2)
    maps = fit(voxels(stepped(timing, 55, 1.1), timing, noise=1e-7)).maps
    assert maps["cbf"] == pytest.approx(55, rel=0.03)
    assert maps["att"] == pytest.approx(1.1, abs=0.03)


@pytest.mark.parametrize(
    ("fit", "readout", "words"),
    [
        (fit_consensus, {"flips": 35}, "Look-Locker"),
        (fit_two_stage, {"flips": 35}, "Look-Locker"),
        (fit_nle2, {"echoes": ECHOES}, "several echoes"),
        (lambda data: fit_least_squares(data, Buxton()), {"flips": 35}, r"LookLocker\(model\)"),
    ],
)
def test_estimators_that_cannot_serve_say_so(fit, readout, words):
    timing = table(**readout)
    with pytest.raises(InputError, match=words):
        fit(voxels(0.01, timing))


def test_arteries_do_not_pass_for_a_short_bolus():
    cut = table("PASL", 35, repeats=2, delays=0.3 + 0.25 * np.arange(8))
    count, model = 256, LookLocker(Dispersed(0.15, 0.3))
    att, abv = np.linspace(0.7, 1.0, count), 0.01 * (np.arange(count) % 4 == 0)
    signal = model.signal(cut, Constants(), 60, att, abv=abv, arterial_att=att - 0.4)
    maps = fit_bayes(voxels(signal, replace(cut, durations=np.inf), (8, 8, 4), 1e-4)).maps
    assert np.median(maps["bolus"]) == pytest.approx(0.8, abs=0.08)
    assert np.median(maps["cbf"]) == pytest.approx(60, rel=0.1)


def test_least_squares_fits_the_exchange_time():
    timing = table(echoes=ECHOES)
    data = voxels(stepped(timing, 55, 1.1, texch=0.5), timing)
    assert fit_least_squares(data, MultiEcho(), also=["texch"]).maps["texch"] == pytest.approx(0.5, rel=0.01)


def test_bayes_finds_each_regions_exchange_time_and_a_t2_that_it_was_not_told():
    timing, shape = table(echoes=ECHOES, repeats=2), (24, 8, 4)
    left = np.indices(shape)[0].ravel() < 12
    slow, fast = (stepped(timing, 60, 1.1, texch, 0.2, t2=0.1) for texch in (0.6, 0.25))
    found = fit_bayes(voxels(np.where(left[:, None], slow, fast), timing, shape, noise=2e-4))
    texch, sd = (values["texch"].reshape(shape) for values in (found.maps, found.sd))
    for part, truth in ((np.s_[:8], 0.6), (np.s_[16:], 0.25)):
        assert np.median(texch[part]) == pytest.approx(truth, rel=0.2)
        assert np.mean(abs(texch[part] - truth) < 2 * sd[part]) > 0.9
    assert np.median(sd / texch) < 0.3
    assert found.maps["cbf"].mean() == pytest.approx(60, rel=0.05)
    assert found.details["Constants"]["T2Tissue"]["Value"] == pytest.approx(0.1, rel=0.03)
    assert not found.warnings


def test_an_exchange_time_that_the_data_do_not_give_is_warned_of():
    def codes(signal, timing):
        return [warning.code for warning in fit_bayes(voxels(signal, timing, (8, 8, 4), 2e-4)).warnings]

    late = table(echoes=ECHOES, repeats=4, delays=[2.2])
    assert "texch-unresolved" in codes(stepped(late, 60, 1.1, 0.3), late)
    timing = table(echoes=ECHOES, repeats=2)
    dephased = stepped(timing, 60, 1.1, 0.3) * np.exp(-8 * np.array(timing.echo_times) * (timing.times < 2.2))
    assert {"texch-doubtful", "texch-unresolved"} & set(codes(dephased, timing))
    assert "texch-doubtful" in codes(stepped(timing, 60, 1.1, 0.02, 0.2), timing)
    assert "t2-short" in codes(stepped(timing, 60, 1.1, 0.3, t2=0.045), timing)


def test_a_given_t2_that_the_label_contradicts_is_warned_of():
    timing, given = table(echoes=ECHOES, repeats=2), ConstantOverrides(t2_tissue=0.085)
    data = voxels(stepped(timing, 60, 1.1, 0.1, 0.2, t2=0.105), timing, (8, 8, 4), 2e-4)
    found = fit_bayes(replace(data, constants=resolve_constants(find_scheme("PCASL"), given, n_echoes=2)))
    assert "texch-doubtful" in [warning.code for warning in found.warnings]
    assert "0.165 s" in {note.code: note for note in found.notes}["texch-blood-t2"]


def recovering(timing, t1, start, offset):
    """Tissue of M0 1000 that is at ``start`` when labeling begins, over the first readout's sine."""
    state, now, seen = start, -offset, []
    for time, flip in timing.look_locker:
        for _ in range(round((time - now) / STEP)):
            state += STEP * (1 - state) / t1
        seen.append(abs(state) * np.sin(np.radians(flip)))
        state, now = state * np.cos(np.radians(flip)), time
    return 1000 * np.array(seen) / np.sin(np.radians(timing.look_locker[0][1]))


@pytest.mark.parametrize(
    ("labeling", "flips", "start", "name"),
    [
        ("PCASL", 35, 0, "saturation"),
        ("PASL", SWEEP, 0, "saturation"),
        ("PASL", 25, -1, "inversion"),
        ("PCASL", 35, 1, "the previous train"),
    ],
)
def test_m0_and_t1_come_from_the_recovery_whatever_prepared_it(labeling, flips, start, name):
    timing, t1s, offsets = table(labeling, flips), [0.9, 1.3, 1.5], np.array([0, 0.06, 0.12])
    signals = np.array([recovering(timing, t1, start, late) for t1, late in zip(t1s, offsets, strict=True)])
    found = fit_train(signals, np.arange(6), timing, offsets, 0, 1.3)
    assert (found.preparation, found.warnings) == (name, ())
    assert found.m0 == pytest.approx(1000, rel=0.01)
    assert found.t1 == pytest.approx(t1s, rel=0.02)


def test_the_fit_knows_what_a_wrong_flip_angle_does_to_m0():
    stated, played = (table("PASL", angle, delays=0.3 * np.arange(1, 9)) for angle in (40, 36))
    found = fit_train(recovering(played, 1.3, 0, 0)[None], np.arange(8), stated, np.zeros(1), 0, 1.3)
    assert found.m0 / 1000 - 1 == pytest.approx(found.flip_effect, abs=0.02)
    assert found.flip_effect > 0.2
    assert found.warnings[0].code == "train-recovery-doubtful" and "FlipAngle" in found.warnings[0]


@pytest.mark.parametrize("store", [np.tile, np.repeat])
def test_m0_trains_are_stored_by_train_or_by_readout(store):
    timing = table("PASL", 25)
    signals = store(recovering(timing, 1.2, 0, 0), 3)[None]
    assert fit_m0_trains(signals, timing, np.zeros(1), 4, 1.3).m0 == pytest.approx(1000, rel=0.01)


def test_suppressed_controls_and_plain_repeats_are_no_train():
    timing = table(flips=35)
    assert (
        fit_train(np.array([[90, 20, 60, 150, 30, 200.0]]), np.arange(6), timing, np.zeros(1), 4, 1.3) is None
    )
    assert fit_m0_trains(np.full((2, 6), 500.0), timing, np.zeros(2), 6, 1.3) is None


def test_csf_does_not_lengthen_t2():
    echoes = np.array(ECHOES)
    signals = np.exp(-echoes / 0.08) + np.outer([0, 0.4, -0.05], np.exp(-echoes / 2))
    assert static_t2(signals, echoes) == pytest.approx(0.08, rel=0.04)


def test_echoes_in_the_noise_are_left_out():
    echoes = np.tile([0.01, 0.1, 0.2, 0.4], 2)
    timing = Acquisition("PCASL", ["label"] * 4 + ["control"] * 4, 1.0, 1.0, echo_times=echoes)
    noise = np.random.default_rng(0).normal(0, 1, (2, 16, 16, 4, 8))
    kept, (note,) = drop_noisy_echoes(np.hypot(100 * np.exp(-echoes / 0.085) + noise[0], noise[1]), timing)
    assert (kept.echoes.tolist(), note.code) == ([0.01, 0.1, 0.2], "echoes-drowned")


def test_smooth_noise_before_the_label_arrives_is_no_reversed_sign():
    timing, mask = table(repeats=3, delays=(0.3, 2.0)), np.ones((32, 32, 12), bool)
    noise = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(*mask.shape, 6)), (2, 2, 2, 0), mode="wrap"
    )
    differences = (0.5 * noise / noise.std() + [0, 1.5] * 3)[mask].astype(np.float32)
    assert not find_reversal(differences, mask, timing, timing.measurement_groups()).where.any()


@pytest.mark.parametrize("readout", [{"flips": 30}, {"echoes": ECHOES}])
def test_the_designers_bound_is_that_of_the_stepped_signal(readout):
    timing, point = table(**readout, repeats=3), np.array([50, 1.15, 0.35 * ("echoes" in readout)])
    # The designer holds the apparent T1 fixed, so the signal is in proportion to CBF.
    here = stepped(timing, *point)
    slopes = [here / 50, (stepped(timing, *np.add(point, [0, 0.002, 0])) - here) / 0.002]
    if timing.multi_echo:
        slopes.append((stepped(timing, *point * [1, 1, 1.01]) - here) / 0.01)
    slopes = np.array(slopes) * (0.5 if timing.look_locker else 1) / 1e-3
    expected = np.linalg.inv(slopes @ slopes.T + np.diag([0, 0, 0.8**-2][: len(slopes)]))[:2, :2]
    prior = Prior(*np.array([[50], [1.15], [1 / (1 / 1.3 + 50 / 5400)], [0], [1], [0]]))
    scan = replace(timing, repetition_times=4.0)
    information = readout_information(scan, prior, Buxton(), 1.65, 1.7 / 6000 / 1e-3, 2)
    assert np.linalg.inv(information[0]) == pytest.approx(expected, rel=0.03)
