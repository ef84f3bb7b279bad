"""The parts of distortion correction, and real pairs of opposite encodings."""

from functools import partial

import numpy as np
import pytest
from scipy import ndimage

from aslflow.errors import InputError
from aslflow.formats.io.images import load_image
from aslflow.models.anatomy.volume import Volume
from aslflow.models.preprocessing.distortion.field import Readout, Warp, axis_gradient, unwarp
from aslflow.models.preprocessing.distortion.pair import fit_pair
from aslflow.models.preprocessing.distortion.phase import field_from_phase, unwrap
from aslflow.models.preprocessing.distortion.solver import axis_gradient_adjoint
from aslflow.models.preprocessing.motion.correction import aligned_series, volumes_on_grid
from aslflow.models.scan.acquisition import Acquisition


@pytest.mark.parametrize("length", [1, 2, 3, 9])
def test_the_slopes_adjoint(length):
    first, second = np.random.default_rng(0).normal(size=(2, 3, length, 4))
    assert np.vdot(axis_gradient(first, 1), second) == pytest.approx(
        np.vdot(first, axis_gradient_adjoint(second, 1))
    )


def test_unwrapping_goes_round_noise():
    x, y, z = np.indices((30, 30, 8)) - np.reshape([15, 15, 4], (3, 1, 1, 1))
    true, noisy = 0.9 * x + 0.03 * y * np.abs(y) + 0.3 * z, (np.abs(x) < 2) & (y < 8)
    phase = np.angle(np.exp(1j * (true + 9 * noisy * np.random.default_rng(0).normal(size=x.shape))))
    found = unwrap(phase, np.ones(x.shape, bool), 1 - 0.7 * noisy)
    np.testing.assert_allclose(found[~noisy], true[~noisy], atol=1e-6)


def test_a_phase_of_noise_is_refused():
    phase = np.random.default_rng(0).uniform(-np.pi, np.pi, (20, 20, 10))
    with pytest.raises(InputError, match="noise"):
        field_from_phase(Volume(phase, np.eye(4)), None, 0.00246)


def test_series_and_m0_get_the_same_jacobian_and_a_cbf_map_none():
    y = np.indices((4, 40, 4))[1] - 20.0
    # A field of 10 Hz a voxel, read out for 20 ms along j-, squeezes everything to 0.8.
    true, squeezed = np.exp(-((y / 6) ** 2)), np.exp(-((y / 0.8 / 6) ** 2))
    undo = partial(Warp(10 * y, np.eye(4)).undo, step=Readout(1, -1, 0.02).step(np.eye(4)))
    series, still = np.stack([squeezed / 0.8, squeezed], axis=3), np.array([np.eye(4)] * 2)
    timing = Acquisition("PCASL", ["deltam", "cbf"], 1.8, 1.8)
    found, _ = aligned_series(series, np.eye(4), still, timing, distortion=undo)
    m0 = volumes_on_grid(series[..., :1], np.eye(4), y.shape, np.eye(4), still[:1], undo)
    for volume in (found[..., 0], found[..., 1], m0[..., 0]):
        np.testing.assert_allclose(volume, true, atol=1e-3)


@pytest.mark.parametrize("slices", [1, 12])
def test_noise_alone_gives_next_to_no_field(slices):
    random = np.random.default_rng(0)
    x, y, _ = np.indices((36, 36, slices)) - 17.5
    head = ndimage.gaussian_filter((np.hypot(x, y) < 13) * random.uniform(0.3, 1.7, x.shape), 0.8)
    images = [Volume(head + random.normal(0, 0.02, x.shape), np.diag([4, 4, 4, 1])) for _ in range(2)]
    fit = fit_pair(*images, (Readout(0, 1, 0.03), Readout(0, -1, 0.03)))
    assert np.abs(fit.field.hertz * 0.03)[head > 0.5].max() < 0.15
    np.testing.assert_allclose(fit.motion[:3, :3], np.eye(3), atol=0.005)


@pytest.mark.parametrize("name", ["uih", "canon"])
def test_real_pairs_agree_without_folding(shared_data, name):
    folder = shared_data / f"reversed_pairs/sub-{name}/fmap"
    images = [load_image(folder / f"sub-{name}_dir-{way}_epi.nii.gz", 3) for way in ("PA", "AP")]
    readouts = Readout(1, 1, 0.03), Readout(1, -1, 0.03)
    hertz = fit_pair(*(Volume(image.data, image.affine) for image in images), readouts).field.hertz
    first, second = (unwarp(i.data, i.affine, hertz, r) for i, r in zip(images, readouts, strict=True))
    head = first + second > (first + second).mean()
    assert np.corrcoef(first[head], second[head])[0, 1] > 0.97
    assert np.abs(np.gradient(hertz * 0.03, axis=1)).max() < 1
