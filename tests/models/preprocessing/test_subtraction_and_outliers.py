"""Pairing, decoding, polarity and outlier rejection."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from aslflow.errors import InputError
from aslflow.models.preprocessing.outliers import find_outliers
from aslflow.models.preprocessing.polarity import check_polarity, find_reversal
from aslflow.models.preprocessing.subtraction import pair_volumes
from aslflow.models.scan.acquisition import Acquisition
from aslflow.models.scan.readout.encoding import hadamard_encoding

ROWS = [(kind, delay) for delay in (0.5, 1.5) for kind in ("control", "label") * 3]
ROWS += [("label", 0.5), ("m0scan", 0), ("noRF", 0), ("n/a", 0), ("cbf", 0)]


@given(st.permutations(ROWS))
def test_volumes_may_come_in_any_order(rows):
    kinds, delays = zip(*rows, strict=True)
    series = np.array([[{"control": 100 + 10 * d, "label": 100 + 8 * d}.get(kind, 1e6) for kind, d in rows]])
    pairing = pair_volumes(Acquisition("PCASL", kinds, 1.8, delays))
    assert sorted(pairing.timing.delays) == [0.5] * 3 + [1.5] * 3
    np.testing.assert_allclose(pairing.subtract(series)[0], 2 * np.array(pairing.timing.delays))
    assert pairing.warnings[0].code == "volumes-unpaired"
    assert [note.code for note in pairing.notes] == ["volumes-unused", "scanner-cbf-unused"]


def test_the_spare_volume_is_the_one_without_a_neighbour():
    pairing = pair_volumes(Acquisition("PCASL", ["control", "label", "label", "label", "control"], 1.8, 1.8))
    assert [difference.volumes for difference in pairing.differences] == [(0, 1), (4, 3)]
    assert "volume 2," in pairing.warnings[0]


def test_deltam_counts_unless_it_repeats_the_pairs():
    pairing = pair_volumes(Acquisition("PCASL", ["label", "control", "deltam", "deltam"], 1.8, [1, 1, 1, 2]))
    np.testing.assert_array_equal(pairing.subtract(np.array([[7.0, 10, 300, 5]])), [[3, 5]])


def test_a_series_without_pairs_is_refused():
    with pytest.raises(InputError, match="PostLabelingDelay"):
        pair_volumes(Acquisition("PCASL", ["label", "control"], 1.8, [1, 2]))


@pytest.mark.parametrize("size", [4, 8, 12])
def test_time_encoding_is_decoded_and_a_partial_cycle_left_out(size):
    durations, blocks = np.linspace(0.6, 0.2, size - 1), np.arange(1.0, size)
    encoding = hadamard_encoding(durations)
    cycle = 500 - np.array(encoding.matrix) @ blocks
    kinds = ["m0scan", *(encoding.volume_types * 3)[: 2 * size + 2]]
    acquisition = Acquisition("PCASL", kinds, durations.sum(), 0.1, encoding=encoding)
    pairing = pair_volumes(acquisition)
    decoded = pairing.subtract(np.r_[9000, cycle, cycle + 40, cycle[:2]][None])
    np.testing.assert_allclose(decoded[0], np.tile(blocks, 2), rtol=1e-5)
    np.testing.assert_allclose(
        pairing.timing.delays[: size - 1], [0.1 + durations[i:].sum() for i in range(1, size)]
    )
    assert pairing.warnings[0].code == "volumes-unpaired"
    assert f"{2 * size + 1}, {2 * size + 2}" in pairing.warnings[0]
    with pytest.raises(InputError, match="TimeEncodedMatrixSize"):
        pair_volumes(acquisition.select(np.arange(size)))


def brain(delays, repeats, seed=0, noise=1.0):
    """Noise that differs between delays, and a global signal that wanders by 10%."""
    rng, groups = np.random.default_rng(seed), np.tile(np.arange(delays), repeats)
    signal = rng.uniform(0.3, 1.5, (1500, 1)) * np.exp(-groups / delays) * rng.normal(1, 0.1, len(groups))
    timing = Acquisition("PCASL", ["deltam"] * len(groups), 1.8, 0.2 + 2 * groups / delays)
    return signal + noise * rng.normal(size=signal.shape) * (1.4 - 0.6 * groups / delays), timing


@pytest.mark.parametrize("repeats", [1, 3, 30])
def test_swapped_label_and_control_are_refused(repeats):
    differences, series = brain(1, repeats)[0], np.full((1500, 2), 200.0)
    assert check_polarity(differences, series) == ()
    with pytest.raises(InputError, match="volume_type"):
        check_polarity(-differences, series)


def test_a_scan_without_flow_is_not_refused():
    noise, series = np.random.default_rng(0).normal(0, 0.1, (1500, 8)), np.full((1500, 2), 200.0)
    assert check_polarity(noise, series) == ()
    assert check_polarity(noise - 0.05, series)[0].code == "difference-negative"


@pytest.mark.parametrize(
    ("delays", "repeats"), [(1, 3), (1, 4), (1, 40), (6, 1), (30, 1), (6, 2), (6, 3), (6, 8)]
)
@pytest.mark.parametrize("noise", [0, 1])
def test_a_clean_series_loses_nothing(delays, repeats, noise):
    assert np.mean([find_outliers(*brain(delays, repeats, seed, noise)).mean() for seed in range(10)]) < 0.005


@pytest.mark.parametrize(("delays", "repeats"), [(1, 4), (1, 30), (6, 2), (6, 3), (6, 8), (30, 1)])
def test_a_spoilt_pair_is_rejected(delays, repeats):
    differences, timing = brain(delays, repeats)
    differences[:300, 2] += np.random.default_rng(1).normal(0, 16, 300)
    assert np.flatnonzero(find_outliers(differences, timing)).tolist() == [2]


@pytest.mark.parametrize("feature", ["level", "variance"])
@pytest.mark.parametrize(("sds", "rejected"), [(3.3, []), (5.0, [20])])
def test_the_outlier_limit_is_four_sds(feature, sds, rejected):
    # The other 40 pairs scatter normally, and so widely that the limit in SDs is the one that applies.
    rng = np.random.default_rng(0)
    z = np.insert(rng.permutation(stats.norm.ppf((np.arange(40) + 0.5) / 40)), 20, sds)
    signal, noise = rng.uniform(0.5, 1.5, (1500, 1)), rng.normal(size=(1500, 41))
    noise -= noise.mean(axis=0)
    if feature == "level":
        differences = signal * (1 - 0.4 * z) + 0.1 * noise
    else:
        differences = signal + 2 * noise * np.sqrt(np.exp(0.5 * z))
    timing = Acquisition("PCASL", ["deltam"] * 41, 1.8, 1.8)
    assert np.flatnonzero(find_outliers(differences, timing)).tolist() == rejected


def test_a_brain_of_few_voxels_loses_only_its_spoilt_pair():
    for seed in range(10):
        differences, timing = brain(1, 8, seed)
        differences[:, 2] += 20
        assert np.flatnonzero(find_outliers(differences[:50], timing)).tolist() == [2]


@pytest.mark.parametrize("delays", [1, 6])
def test_a_pair_whose_labeling_failed_is_rejected(delays):
    differences, timing = brain(delays, 12)
    differences[:, 6] -= differences[:, 6 % delays :: delays].mean(axis=1)
    assert np.flatnonzero(find_outliers(differences, timing)).tolist() == [6]


def test_a_cycle_is_rejected_whole_and_half_are_always_kept():
    differences, timing = brain(3, 6)
    cycles = np.arange(18) // 3
    differences[:, 4] *= 10
    assert np.flatnonzero(find_outliers(differences, timing, cycles)).tolist() == [3, 4, 5]
    differences[:, [0, 8, 9, 13]] *= 10
    assert find_outliers(differences, timing, cycles).sum() == 9


@pytest.mark.parametrize("delays", [1, 4])
@pytest.mark.parametrize(("voxels", "gain"), [(1500, 1.8), (1500, 0.45), (500, 2.2)])
def test_a_lasting_change_of_flow_is_kept(delays, voxels, gain):
    differences, timing = brain(delays, 24 // delays, noise=0.05)
    differences[:voxels, 8:16] *= gain
    assert not find_outliers(differences, timing).any()


def test_a_lasting_failure_of_labeling_or_artefact_is_still_rejected():
    differences, timing = brain(1, 24, noise=0.2)
    differences[:, 3:6] *= 0.1
    differences[:, 15:18] += np.random.default_rng(1).normal(0, 2, (1500, 1))
    assert np.flatnonzero(find_outliers(differences, timing)).tolist() == [3, 4, 5, 15, 16, 17]


def test_a_region_below_the_null_is_found_and_noise_is_left_alone():
    mask, rng = np.ones((20, 20, 6), bool), np.random.default_rng(0)
    timing, groups = Acquisition("PCASL", ["deltam"] * 8, 1.8, 1.8), np.zeros(8, int)
    below, noise = (np.indices(mask.shape)[0] < 7)[mask], rng.normal(0, 0.5, (2400, 8))
    found = find_reversal(noise + np.where(below, -1, 1)[:, None], mask, timing, groups).where[:, 0]
    assert np.mean(found == below) > 0.98
    for signal in (np.where(below, 0, 1), np.zeros(2400), -np.ones(2400)):
        assert not find_reversal(noise + signal[:, None], mask, timing, groups).where.any()


@pytest.mark.parametrize("repeats", [1, 3, 8])
@pytest.mark.parametrize("width", [0.6, 1.2])
def test_smooth_noise_is_not_turned_into_flow(repeats, width):
    mask, timing = np.ones((32, 32, 10), bool), Acquisition("PCASL", ["deltam"] * repeats, 1.8, 1.8)
    for seed in range(10):
        noise = np.random.default_rng(seed).normal(size=(*mask.shape, repeats))
        smooth = ndimage.gaussian_filter(noise, (width, width, width, 0))[mask]
        assert not find_reversal(smooth, mask, timing, np.zeros(repeats, int)).where.any()
