"""What smoothing and noise do to CBF, and whether a scan's own measure of that is true."""

from dataclasses import replace

import numpy as np
import pytest

from aslflow.models import Constants, fit_bayes, fit_consensus
from aslflow.models.estimators.one_delay import late_arrival_shortfall
from aslflow.models.quality.contrast import check_contrast, measure_contrast_kept
from aslflow.models.simulation.departures import LogNormalTransit

SHAPE = (36, 36, 18)


def test_three_times_the_noise_does_not_raise_white_matter(phantoms):
    means = []
    for noise in (0.002, 0.006):
        phantom = phantoms.make_phantom(seed=1, shape=SHAPE, noise=noise)
        fractions = np.column_stack([phantom.grey, 1 - phantom.grey, 0 * phantom.grey])
        estimate, white = fit_bayes(replace(phantom.data, tissue_fractions=fractions)), phantom.grey < 0.05
        means.append([maps["cbf"][white].mean() for maps in (estimate.maps, estimate.unsmoothed)])
    np.testing.assert_allclose(means[1], means[0], rtol=0.07)


@pytest.mark.parametrize("delays", [[1.8], [0.25, 0.7, 1.15, 1.6, 2.05, 2.5]], ids=["one", "several"])
def test_unsmoothed_cbf_is_zero_on_average_without_flow_and_has_the_sd_of_its_noise(phantoms, delays):
    phantom = phantoms.make_phantom(phantoms.pcasl(delays), shape=SHAPE, lesion_width=9, lesion_flow=0)
    estimate = fit_bayes(phantom.data)
    cbf, sd = estimate.unsmoothed["cbf"][phantom.lesions], estimate.unsmoothed_sd["cbf"][phantom.lesions]
    assert abs(cbf.mean()) < 1
    assert 0.7 < np.std(cbf / sd) < 1.15
    assert estimate.maps["cbf"].min() >= 0
    assert estimate.maps["cbf"][phantom.lesions].mean() < 4


@pytest.mark.parametrize("noise", [0.002, 0.008])
def test_contrast_kept_is_that_of_real_lesions(phantoms, noise):
    # These lesions are 5 voxels of 4 mm across, and are in the physics instead of the fitted signal.
    healthy, ill = (
        phantoms.make_phantom(seed=2, shape=SHAPE, noise=noise, lesion_width=width) for width in (0, 5)
    )
    data, with_lesions = (replace(each.data, voxel_size=(4.0, 4.0, 4.0)) for each in (healthy, ill))
    estimate = fit_bayes(data)
    before, after = estimate.maps["cbf"][ill.lesions], fit_bayes(with_lesions).maps["cbf"][ill.lesions]
    truth = (1 - after.sum() / before.sum()) / 0.6
    kept = measure_contrast_kept(data, estimate, fit_bayes)
    assert kept.in_map["20"] == pytest.approx(truth, abs=0.12)
    assert truth > 0.6
    assert kept.in_map["8"] < kept.in_map["20"] < kept.unsmoothed["20"] < 1.05


def test_a_linear_formula_loses_contrast_only_to_the_readout(phantoms):
    data = phantoms.make_phantom(phantoms.pcasl([1.8]), shape=SHAPE).data
    sharp, blurred = (
        measure_contrast_kept(data, fit_consensus(data), fit_consensus, blur) for blur in ((), (0, 0, 0.75))
    )
    assert sharp.in_map == {"8": 1, "12": 1, "20": 1}
    assert check_contrast(*sharp) is None
    # This kernel has 14% of its weight in the central slice, and 52% within two slices of it.
    assert 0.14 < blurred.in_map["8"] < blurred.in_map["20"] < 0.52
    assert check_contrast(*blurred).code == "contrast-lost"


@pytest.mark.parametrize(("voxel_size", "flow"), [(0.3, 1), (4.0, 0)], ids=["rodent", "no flow"])
def test_contrast_is_not_measured_where_no_lesion_can_be_inserted(phantoms, voxel_size, flow):
    data = phantoms.make_phantom(phantoms.pcasl([1.8]), shape=SHAPE).data
    data = replace(data, voxel_size=(voxel_size,) * 3, differences=flow * data.differences)
    assert measure_contrast_kept(data, fit_consensus(data), fit_consensus) is None


def test_the_shortfall_is_what_late_blood_costs_under_other_physics(phantoms):
    timing = phantoms.pcasl([1.8])
    shortfall = late_arrival_shortfall(phantoms.make_phantom(timing, shape=(4, 4, 4)).data, 1.3)
    on_time, *late = LogNormalTransit(0.22, 0.3).signal(
        timing, Constants(), 50, [1.3, *map(float, shortfall)]
    )
    assert min(map(float, shortfall)) > 1.8
    np.testing.assert_allclose(list(shortfall.values()), 1 - np.array(late)[:, 0] / on_time[0], atol=0.05)
