"""What the Bayesian estimator learns from a scan, and what it must leave alone."""

from dataclasses import replace

import numpy as np
import pytest

from aslflow.models.estimators.bayes.att_prior import SpatialAttPrior
from aslflow.models.estimators.bayes.fit import fit_bayes
from aslflow.models.estimators.least_squares.fit import fit_nle2
from aslflow.models.estimators.spatial.predictors import Windows
from aslflow.models.scan.physiology import ADULT, RODENT

SHAPE = (30, 30, 14)


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


def test_a_voxels_own_data_move_its_neighbours_att_priors_but_not_its_own():
    shape, att = (16, 16, 8), np.arange(0.02, 2.5, 0.04, dtype=np.float32)
    mask, n_voxels = np.ones(shape, bool), np.prod(shape)
    voxel, neighbour = (np.ravel_multi_index((x, 8, 4), shape) for x in (8, 9))
    prior = SpatialAttPrior(att, np.ones(n_voxels), Windows(mask, (3, 3, 3)), 1.3)
    peaks, sds = np.random.default_rng(0).normal(1.2, 0.6, n_voxels), np.full(n_voxels, 0.6)

    def prior_means(own_att):
        peaks[voxel], sds[voxel] = own_att, 0.05
        likelihood = np.exp(-0.5 * ((att - peaks[:, None]) / sds[:, None]) ** 2).astype(np.float32)
        return prior.probabilities(likelihood) @ att

    shift = prior_means(1.4) - prior_means(1.0)
    assert shift[neighbour] > 0.03
    # Not exactly 0: all voxels together set the weights of the mixture.
    assert abs(shift[voxel]) < 0.1 * shift[neighbour]


def test_where_the_delays_cannot_measure_att_it_follows_the_population_up_to_a_limit(phantoms):
    data = phantoms.make_phantom(phantoms.pcasl((1.9, 2.2, 2.5, 2.8)), shape=(10, 10, 6), noise=0.02).data

    def median_att(typical):
        physiology = replace(ADULT, typical_att=typical)
        return np.median(fit_bayes(replace(data, physiology=physiology), dispersion="none").maps["att"])

    assert median_att(0.6) + 0.2 < median_att(1.3) < median_att(2.0) == median_att(2.8)


@pytest.mark.parametrize(
    ("protocol", "adult_att"),
    [({}, 1.3), ({"duration": 0.7, "labeling": "PASL", "cutoff": "Q2TIPS"}, 0.7)],
    ids=["PCASL", "PASL"],
)
def test_one_delay_assumes_the_schemes_att_scaled_to_the_population(phantoms, protocol, adult_att):
    data = phantoms.make_phantom(phantoms.pcasl([1.8], **protocol), shape=(6, 6, 4)).data
    for physiology, expected in ((ADULT, adult_att), (RODENT, adult_att * 0.3 / 1.3)):
        prior = fit_bayes(replace(data, physiology=physiology)).details["ATTPrior"]
        assert prior["Mean"] == pytest.approx(expected, abs=1e-3)


def test_white_matter_gets_the_t1_ratio_of_the_population(phantoms):
    phantom = phantoms.make_phantom(shape=(10, 10, 6), noise=0.0005, white_t1=1.3)
    fractions, white = (
        np.column_stack([phantom.grey, 1 - phantom.grey, 0 * phantom.grey]),
        phantom.grey < 0.05,
    )
    physiology = replace(ADULT, white_to_grey_label_t1=1.0)
    estimate = fit_bayes(replace(phantom.data, tissue_fractions=fractions, physiology=physiology))
    assert estimate.details["WhiteMatterT1Ratio"] == 1
    assert np.median((estimate.maps["cbf"] / phantom.cbf)[white]) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("options", [{}, {"noise": 0.006}, {"noise_blur": 0.6}, {"later": 1.0}], ids=str)
def test_beats_least_squares_with_honest_intervals(phantoms, options):
    phantom = phantoms.make_phantom(seed=2, shape=SHAPE, **options)
    bayes, nle2 = fit_bayes(phantom.data), fit_nle2(phantom.data)
    for suffix in ("cbf", "att"):
        errors = bayes.maps[suffix] - getattr(phantom, suffix)
        assert rmse(errors) < 0.75 * rmse(nle2.maps[suffix] - getattr(phantom, suffix))
        assert np.mean(np.abs(errors) < 1.96 * bayes.sd[suffix]) > 0.88
    # When all tissue is late, an artery beside it and earlier tissue give nearly the same curve.
    assert (bayes.maps["abv"] > 0).mean() < (0.03 if "later" in options else 0.002)


def test_smooths_as_much_as_the_map_allows(phantoms):
    gains = []
    for folded in (True, False):
        phantom = phantoms.make_phantom(seed=3, shape=SHAPE, folded=folded, white_t1=1.3)
        data = replace(phantom.data, t1_tissue=np.full(len(phantom.cbf), 1.3))
        errors = [fit_bayes(data, spatial_prior=on).maps["cbf"] - phantom.cbf for on in (False, True)]
        gains.append(rmse(errors[0]) / rmse(errors[1]))
    assert 1.4 < gains[0] < 0.6 * gains[1]


def test_without_the_spatial_prior_neighbours_hardly_matter(phantoms):
    data = phantoms.make_phantom(seed=3, shape=SHAPE).data
    order = np.random.default_rng(0).permutation(len(data.m0))
    alone = {"spatial_prior": False, "dispersion": "none"}
    scattered = fit_bayes(replace(data, differences=data.differences[order], m0=data.m0[order]), **alone)
    assert rmse(scattered.maps["cbf"] - fit_bayes(data, **alone).maps["cbf"][order]) < 0.5


@pytest.mark.parametrize(
    ("options", "least"),
    [
        ({"lesion_width": 7}, 0.88),
        ({"lesion_width": 7, "white_t1": 0.83, "noise": 0.0007}, 0.85),
        ({"lesion_width": 3}, 0.65),
        ({"lesion_width": 5, "lesion_flow": 1.8}, 0.85),
    ],
    ids=str,
)
def test_lesions_keep_their_contrast(phantoms, options, least):
    phantom = phantoms.make_phantom(seed=4, shape=SHAPE, **options)
    assert least < phantoms.contrast_kept(phantom, fit_bayes(phantom.data).maps["cbf"]) < 1.1


def test_a_weak_late_lesion_keeps_its_delay(phantoms):
    phantom = phantoms.make_phantom(seed=4, shape=SHAPE, lesion_width=7, lesion_delay=0.8)
    assert abs((fit_bayes(phantom.data).maps["att"] - phantom.att)[phantom.lesions].mean()) < 0.2


@pytest.mark.parametrize("repeats", [1, 4])
def test_arteries_are_found_and_kept_out_of_cbf(phantoms, repeats):
    timing = phantoms.pcasl(repeats=repeats)
    phantom = phantoms.make_phantom(timing, seed=5, shape=SHAPE, arteries=0.1, noise=0.001 * repeats**0.5)
    estimate, artery = fit_bayes(phantom.data), phantom.abv > 0
    assert (estimate.maps["abv"][artery] > 0).mean() > 0.9
    assert (estimate.maps["abv"][~artery] > 0).mean() < 0.015
    assert estimate.maps["abv"][artery].mean() == pytest.approx(phantom.abv[artery].mean(), rel=0.15)
    assert abs((estimate.maps["cbf"] - phantom.cbf)[artery].mean()) < 1.5


@pytest.mark.parametrize("options", [{"noise": 0.0005}, {"noise": 0.003}, {"later": 0.4}], ids=str)
@pytest.mark.parametrize("anatomy", [False, True])
def test_white_matter_gets_its_own_t1_whatever_the_noise_unless_one_is_given(phantoms, options, anatomy):
    phantom = phantoms.make_phantom(seed=6, shape=SHAPE, **options)
    fractions = np.column_stack([phantom.grey, 1 - phantom.grey, 0 * phantom.grey]) if anatomy else None
    data, white = replace(phantom.data, tissue_fractions=fractions), phantom.grey < 0.05
    ruled, fixed = fit_bayes(data), fit_bayes(replace(data, t1_tissue=np.full(len(white), 1.3)))
    assert (ruled.details["WhiteMatterT1Ratio"], fixed.details["WhiteMatterT1Ratio"]) == (0.75, 1)
    assert np.median((ruled.maps["cbf"] / phantom.cbf)[white]) == pytest.approx(1, abs=0.12)
    assert np.median((ruled.maps["cbf"] / fixed.maps["cbf"])[white]) > 1.15


def test_tissue_fractions_help_when_right_and_do_no_harm_when_wrong(phantoms):
    phantom = phantoms.make_phantom(seed=7, shape=SHAPE, white_t1=1.3, lesion_width=7)

    def guided(grey):
        fractions = None if grey is None else np.column_stack([grey, 1 - grey, 0 * grey])
        t1 = np.full(len(phantom.cbf), 1.3)
        return fit_bayes(replace(phantom.data, tissue_fractions=fractions, t1_tissue=t1, m0=None)).maps["cbf"]

    plain, right, wrong = guided(None), guided(phantom.grey), guided(phantom.grey[::-1])
    assert rmse(right - phantom.cbf) < 0.95 * rmse(plain - phantom.cbf)
    assert rmse(wrong - phantom.cbf) < 1.05 * rmse(plain - phantom.cbf)
    assert phantoms.contrast_kept(phantom, right) > 0.88
