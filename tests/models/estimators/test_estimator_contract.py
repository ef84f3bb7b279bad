"""What every estimator promises."""

import json
from dataclasses import replace

import numpy as np
import pytest

from aslflow.errors import InputError
from aslflow.models import Buxton, fit_least_squares
from aslflow.models.estimators.catalogue import DIFFERENCES, ESTIMATORS
from aslflow.models.parameters import PARAMETERS


class Uncompiled(Buxton):
    """Takes the general fitter's own path."""


CATALOGUE = {name: entry for name, entry in ESTIMATORS.items() if entry.signal == DIFFERENCES}
CATALOGUE["any model"] = replace(CATALOGUE["nle2"], fit=lambda data: fit_least_squares(data, Uncompiled()))


def those(keep):
    chosen = {name: entry.fit for name, entry in CATALOGUE.items() if keep(entry)}
    return pytest.mark.parametrize("fit", chosen.values(), ids=chosen)


every_estimator = those(lambda entry: True)
kinetic_estimators = those(lambda entry: "att" in entry.maps)
SHAPE = (12, 14, 6)
SLICES = np.arange(6) * 0.06
PROTOCOLS = {
    "pcasl 3D": {"delays": np.linspace(0.1, 2.8, 10), "repeats": 2},
    "pcasl 2D": {"delays": np.linspace(0.1, 2.8, 10), "repeats": 2, "slice_offsets": SLICES},
    "pasl 3D": {"delays": np.arange(2, 15) * 0.2, "duration": 0.8, "repeats": 2, "labeling": "PASL"},
    "pasl 2D": {
        "delays": np.arange(2, 15) * 0.2,
        "duration": 0.8,
        "repeats": 1,
        "labeling": "PASL",
        "slice_offsets": SLICES,
    },
}


@pytest.fixture(scope="module")
def data(phantoms):
    return phantoms.make_phantom(phantoms.pcasl(slice_offsets=SLICES), shape=SHAPE, noise=0.0005).data


def assert_sound(estimate, data):
    assert estimate.maps.keys() == estimate.sd.keys() <= PARAMETERS.keys()
    diagnostics = [diagnostic.values for diagnostic in estimate.diagnostics.values()]
    for values in (*estimate.maps.values(), *estimate.sd.values(), *diagnostics):
        assert values.shape == (data.mask.sum(),)
        assert np.isfinite(values.astype(np.float32)).all()
    assert all((sd >= 0).all() for sd in estimate.sd.values())
    assert estimate.predicted.shape == data.differences.shape
    assert np.isfinite(estimate.predicted).all()
    json.dumps(estimate.details, allow_nan=False)


@kinetic_estimators
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_recovers_the_truth(fit, protocol, phantoms):
    phantom = phantoms.make_phantom(
        phantoms.pcasl(**PROTOCOLS[protocol]), shape=SHAPE, noise=2e-5, white_t1=1.3
    )
    estimate = fit(phantom.data)
    assert_sound(estimate, phantom.data)
    assert np.quantile(np.abs(estimate.maps["cbf"] / phantom.cbf - 1), 0.8) < 0.02
    assert np.quantile(np.abs(estimate.maps["att"] - phantom.att), 0.8) < 0.025
    assert np.std(estimate.predicted - phantom.data.differences) < 0.03 * phantom.data.differences.std()
    assert estimate.diagnostics["desc-attunresolved_mask"].values.mean() < 0.05


@kinetic_estimators
def test_intervals_cover_the_truth(fit, phantoms):
    phantom = phantoms.make_phantom(
        phantoms.pcasl(**PROTOCOLS["pcasl 3D"]), shape=(16, 16, 7), noise=0.0005, white_t1=1.3
    )
    estimate = fit(phantom.data)
    assert 0.88 < np.mean(np.abs(estimate.maps["cbf"] - phantom.cbf) < 1.96 * estimate.sd["cbf"]) < 0.99


@kinetic_estimators
def test_flags_att_when_every_readout_is_too_late(fit, phantoms):
    timing = phantoms.pcasl((1.9, 2.2, 2.5, 2.8))
    estimate = fit(phantoms.make_phantom(timing, shape=SHAPE, noise=0.0005).data)
    assert estimate.diagnostics["desc-attunresolved_mask"].values.mean() > 0.8
    assert "att-unresolved" in [warning.code for warning in estimate.warnings]


@every_estimator
def test_order_of_pairs_does_not_matter(fit, data):
    order = np.random.default_rng(0).permutation(len(data.difference_timing))
    shuffled = replace(
        data, differences=data.differences[:, order], difference_timing=data.difference_timing.select(order)
    )
    np.testing.assert_allclose(fit(shuffled).maps["cbf"], fit(data).maps["cbf"], atol=0.01)


@every_estimator
def test_axis_order_flips_and_intensity_scale_do_not_matter(fit, data):
    number = np.full(data.mask.shape, -1)
    number[data.mask] = np.arange(data.mask.sum())
    number = number.transpose(2, 0, 1)[::-1, :, ::-1]
    order = number[number >= 0]
    turned = replace(
        data,
        mask=number >= 0,
        voxel_size=tuple(np.roll(data.voxel_size, 1)),
        differences=data.differences[order],
        difference_timing=replace(data.difference_timing, slice_axis=0, slice_offsets=SLICES[::-1]),
        m0=data.m0[order] * 1e7,
    )
    first, second = fit(data), fit(turned)
    for suffix in first.maps:
        np.testing.assert_allclose(second.maps[suffix], first.maps[suffix][order], rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(second.sd["cbf"], first.sd["cbf"][order], rtol=1e-2)


@every_estimator
def test_threads_change_nothing(fit, data):
    one, three = fit(data), fit(replace(data, n_threads=3))
    for suffix in one.maps:
        np.testing.assert_array_equal(one.maps[suffix], three.maps[suffix])
        np.testing.assert_array_equal(one.sd[suffix], three.sd[suffix])


@every_estimator
def test_a_wrong_calibration_shows_as_its_own_factor(fit, data):
    ratio = fit(replace(data, differences=96 * data.differences)).maps["cbf"] / fit(data).maps["cbf"]
    assert np.nanmedian(ratio) == pytest.approx(96, rel=0.02)


@every_estimator
@pytest.mark.parametrize("case", ["zeros", "noise", "negative", "holes", "spike", "one voxel", "scattered"])
@pytest.mark.parametrize("repeats", [1, 4])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_degenerate_data_give_finite_maps(fit, data, case, repeats):
    rng, columns = np.random.default_rng(0), np.arange(6 * repeats)
    values, mask = data.differences[:, columns], data.mask.copy()
    keep = np.ones(len(values), bool)
    if case in ("one voxel", "scattered"):
        keep = (
            np.arange(len(values)) == 50 if case == "one voxel" else (np.argwhere(mask) % 3 == 0).all(axis=1)
        )
    values = {
        "zeros": 0 * values,
        "noise": rng.normal(0, 1e-3, values.shape),
        "negative": -values,
        "holes": values * (rng.random((len(values), 1)) < 0.4),
        "spike": values + 500.0 * (rng.random(values.shape) < 0.002),
    }.get(case, values)
    mask[mask] = keep
    timing = data.difference_timing.select(columns)
    odd = replace(data, mask=mask, differences=values[keep], difference_timing=timing, m0=data.m0[keep])
    estimate = fit(odd)
    assert_sound(estimate, odd)
    if case == "zeros":
        assert np.abs(estimate.maps["cbf"]).max() < 1e-3
    if case in ("spike", "scattered"):
        assert 0.7 < np.median(estimate.maps["cbf"]) / np.median(fit(data).maps["cbf"][keep]) < 1.3


@pytest.mark.parametrize("entry", CATALOGUE.values(), ids=CATALOGUE)
def test_it_needs_and_gives_what_the_catalogue_says(entry, phantoms):
    def scan(count):
        return phantoms.make_phantom(phantoms.pcasl([1.8, 0.5, 1.1][:count]), shape=SHAPE).data

    data = scan(entry.fewest_measurements)
    estimate = entry.fit(data)
    assert set(entry.maps) <= set(estimate.maps)
    other_t1 = entry.fit(replace(data, t1_tissue=np.full(data.mask.sum(), 0.9)))
    change = np.mean(other_t1.maps["cbf"]) / np.mean(estimate.maps["cbf"]) - 1
    assert (abs(change) > 0.02) == entry.uses_tissue_t1(data.difference_timing)
    if entry.fewest_measurements > 1:
        with pytest.raises(InputError, match=rf"{entry.fewest_measurements} .*PostLabelingDelay"):
            entry.fit(scan(entry.fewest_measurements - 1))


@every_estimator
def test_mismatched_or_missing_arrays_are_refused(fit, data):
    with pytest.raises(InputError, match="shape"):
        fit(replace(data, differences=data.differences[1:]))
    with pytest.raises(InputError, match="NaN"):
        fit(replace(data, differences=data.differences * np.nan))


@pytest.mark.parametrize("dtype", ["u1", "f8"])
def test_a_mask_of_numbers_is_the_same_mask(data, dtype):
    fit = CATALOGUE["bayes"].fit
    assert np.array_equal(fit(replace(data, mask=data.mask.astype(dtype))).maps["cbf"], fit(data).maps["cbf"])
