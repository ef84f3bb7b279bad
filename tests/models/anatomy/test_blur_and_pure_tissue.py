"""A 3D readout's blur, and the maps and regional values of pure tissue that allow for it."""

import numpy as np
import pytest
from scipy import ndimage

from aslflow.models.anatomy import partial_volume
from aslflow.models.anatomy.blur import PointSpread, estimate_point_spread
from aslflow.models.anatomy.region_fit import RegionFit
from aslflow.models.anatomy.regions import Regions
from aslflow.models.anatomy.tissue_model import TissueModel
from aslflow.models.anatomy.volume import Volume

SHAPE, SPACING = (36, 36, 26), np.array([3.5, 3.5, 4.0])
RNG = np.random.default_rng(0)
MASK = (
    sum(((axis - (n - 1) / 2) / (n / 2 - 3)) ** 2 for axis, n in zip(np.indices(SHAPE), SHAPE, strict=True))
    < 1
)
GREY = np.clip(0.55 + 9 * ndimage.gaussian_filter(RNG.normal(size=SHAPE), 1.3), 0, 1)
TISSUES = np.stack([GREY, 1 - GREY, 0 * GREY], axis=-1) * MASK[..., None]
NOISE = RNG.normal(0, 6, SHAPE)


def volume(data):
    return Volume(data, np.diag([*SPACING, 1]))


def read_out(image, factor, axis, offset=0.0):
    """Through k-space, where the echo train acts."""
    frequencies = 2 * np.pi * np.fft.fftfreq(SHAPE[axis]).reshape([-1 if a == axis else 1 for a in range(3)])
    response = (1 - factor) ** 2 / (1 - 2 * factor * np.cos(frequencies) + factor**2)
    response = response * np.exp(-1j * frequencies * offset)
    return np.fft.ifft(np.fft.fft(image, axis=axis) * response, axis=axis).real


def ball(radius_mm, centre=(14, 17, 13)):
    return np.linalg.norm((np.moveaxis(np.indices(SHAPE), 0, -1) - centre) * SPACING, axis=-1) < radius_mm


def fit_regions(model, labels):
    """The fit for an atlas on the same grid."""
    grid, labelled = volume(MASK), labels > 0
    indices = np.arange(1, labels.max() + 1)
    regions = Regions(labels[labelled].astype(int), grid.points(labelled), grid, indices, grid.voxel_ml)
    return RegionFit(model, regions.overlap())


def blurred_cbf(grey, white):
    return read_out(TISSUES[..., 0] * grey + TISSUES[..., 1] * white, 0.4, 2)


BLURRED = TissueModel.build(volume(MASK), TISSUES, PointSpread((0, 0, 0.4)))
SHARP = TissueModel.build(volume(MASK), TISSUES)


@pytest.mark.parametrize(
    ("factor", "axis", "offset"), [(0, 2, 0), (0.25, 2, 0.4), (0.5, 2, 0), (0.4, 0, -0.5)]
)
def test_blur_and_offset_are_found_and_pure_tissue_comes_out_true(factor, axis, offset):
    coil, density = np.exp(np.indices(SHAPE)[1] / 100), np.array([1, 0.85, 0])
    signal = read_out(coil * (TISSUES @ (density * [60, 20, 0])), factor, axis, offset) + NOISE
    m0 = np.maximum(read_out(coil * (TISSUES @ density), factor, axis, offset), 0.5)
    spread = estimate_point_spread(signal, TISSUES, MASK, SPACING)
    # Interpolation for an offset supplies a little of the blur.
    assert spread.factors == pytest.approx(factor * (np.arange(3) == axis), abs=0.07 if offset else 0.05)
    assert spread.offsets == pytest.approx(offset * (np.arange(3) == axis), abs=0.05)

    model = TissueModel.build(volume(MASK), TISSUES, spread, m0, csf_m0=1.0)
    fit = RegionFit(model)
    assert fit.values((signal / m0)[..., None])[-1, :, 0] == pytest.approx([60, 20], abs=1.5)
    other_flow = fit.other_flow(signal / m0)
    pure = partial_volume.correct_partial_volume(signal / m0, model, other_flow)
    for column, truth in enumerate((60, 20)):
        values, sd = (part[TISSUES[..., column] > 0.5, column] for part in (pure.values, pure.sd))
        assert values.mean() == pytest.approx(truth, abs=1.5)
        assert np.mean(np.abs(values - truth) < 1.96 * sd) > 0.9
    assert not pure.values[~MASK].any()
    assert not partial_volume.credibility_warnings(pure, model, other_flow)


def test_noise_alone_shows_no_blur():
    assert estimate_point_spread(NOISE + 30, TISSUES, MASK, SPACING) is None


@pytest.mark.parametrize("flows", [(30, 50), (60, -10)])
def test_flows_that_no_brain_has_draw_a_warning(flows):
    pure = partial_volume.correct_partial_volume(TISSUES[..., :2] @ flows + NOISE, SHARP)
    assert [warning.code for warning in partial_volume.credibility_warnings(pure, SHARP, 0)] == [
        "pvc-doubtful"
    ]


def test_a_perfusion_image_two_voxels_from_the_tissues_draws_a_warning():
    cbf = np.roll(TISSUES @ [60, 20, 0], 2, axis=1) + NOISE
    model = TissueModel.build(volume(MASK), TISSUES, estimate_point_spread(cbf, TISSUES, MASK, SPACING))
    other_flow = RegionFit(model).other_flow(cbf)
    pure = partial_volume.correct_partial_volume(cbf, model, other_flow)
    assert partial_volume.credibility_warnings(pure, model, other_flow)[0].code == "pvc-doubtful"


@pytest.mark.parametrize(("white_factor", "least_kept"), [(0.5, 0.97), (1.0, 0.8)])
def test_the_map_keeps_a_territory_of_low_flow(white_factor, least_kept):
    low = np.indices(SHAPE)[0] < 18
    cbf = TISSUES[..., 0] * np.where(low, 30, 60) + TISSUES[..., 1] * np.where(low, 20 * white_factor, 20)
    grey = partial_volume.correct_partial_volume(cbf + NOISE, SHARP).values[..., 0]
    means = [grey[part][TISSUES[part][..., 0] > 0.5].mean() for part in (slice(0, 14), slice(22, None))]
    assert least_kept < (means[1] - means[0]) / 30 < 1.03


@pytest.mark.parametrize("atlas", ["alone", "among others", "part of the cortex"])
@pytest.mark.parametrize("white_changes", [True, False])
def test_a_change_in_a_small_region_comes_out_at_its_size(atlas, white_changes):
    patch = ball(17)
    labels = patch * 1 if atlas == "alone" else np.where(patch, 1, 2 + (np.indices(SHAPE)[0] > 22)) * MASK
    if atlas == "part of the cortex":
        labels = labels * (GREY > 0.6)
    factor = 1 - 0.15 * patch
    after = blurred_cbf(60 * factor, 20 * (factor if white_changes else 1))
    grey = fit_regions(BLURRED, labels).values(np.stack([blurred_cbf(60, 20), after], axis=-1))[:, 0]
    assert grey[:, 0] == pytest.approx(60, abs=0.3)
    change = 100 * (grey[:, 1] / grey[:, 0] - 1)
    assert change[0] == pytest.approx(-15, abs=1.5)
    assert np.abs(change[1:]).max() < 0.6


@pytest.mark.parametrize("csf_m0", [0.6, 1.3])
def test_atrophy_is_not_taken_for_a_change_of_flow(csf_m0):
    found = []
    for loss in (0.1, 0.25):
        tissues = TISSUES + loss * TISSUES[..., :1] * [-1, 0, 1]
        m0 = np.maximum(read_out(tissues @ [1, 0.85, 0], 0.4, 2) + csf_m0 * tissues[..., 2], 0.5)
        cbf = read_out(tissues @ [60, 0.85 * 20, 0], 0.4, 2) / m0
        model = TissueModel.build(volume(MASK), tissues, BLURRED.spread, m0, csf_m0)
        found.append(fit_regions(model, ball(30) * 1).values(cbf[..., None])[0, 0, 0])
    assert found == pytest.approx([60, 60], rel=0.02)
    assert found[1] == pytest.approx(found[0], rel=0.01)


def test_a_masked_lesion_and_a_region_out_of_view_do_not_disturb_the_rest():
    lesion = ball(14)
    tissues = TISSUES * ~lesion[..., None]
    cbf = np.where(lesion, 200, tissues @ [60, 20, 0])
    labels = np.where(MASK, ball(25), 2 * ball(6, (0, 0, 0)))
    fit = fit_regions(TissueModel.build(volume(MASK), tissues), labels)
    assert fit.values(cbf[..., None])[0, :, 0] == pytest.approx([60, 20], abs=0.1)
    assert not fit.volumes[1].any()


def test_grey_matter_gets_its_own_transit_time():
    flows = TISSUES[..., :2] * [60, 20]
    mixed = flows @ [1.0, 1.5] / (flows.sum(axis=-1) + 1e-9) + NOISE / 60
    pure_cbf, sd = np.broadcast_to([60.0, 20.0], flows.shape), np.full(SHAPE, 0.1)
    pure, some = partial_volume.correct_transit_time(mixed, sd, SHARP, pure_cbf), TISSUES[..., 0] > 0.1
    assert mixed[some].mean() > 1.06
    assert pure.values[some, 0].mean() == pytest.approx(1, abs=0.01)
    assert 0.1 <= np.median(pure.sd[some, 0]) < 0.12


def test_a_late_region_gets_its_own_transit_time_through_the_blur():
    patch, cbf = ball(17), blurred_cbf(60, 20)
    att = blurred_cbf(60 * (1 + 0.4 * patch), 20 * (1.5 + 0.4 * patch)) / np.maximum(cbf, 1e-3)
    found = fit_regions(BLURRED, np.where(patch, 1, 2) * MASK).transit_times(cbf, att[..., None])
    assert found[:2, 0, 0] == pytest.approx([1.4, 1.0], abs=0.02)
