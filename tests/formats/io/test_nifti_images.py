"""NIfTI files, sound and damaged."""

import gzip
import tracemalloc

import nibabel as nib
import numpy as np
import pytest

from aslflow import InputError
from aslflow.formats.io.images import load_image, read_header

DATA = np.random.default_rng(0).uniform(0, 1000, (7, 6, 5, 4)).astype(np.float32)
AFFINE = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.3, 0.1) * [-2, 3, 4], [10, 20, 30])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "image.nii.gz"


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("dtype", ["<i2", ">i2", "<f8"])
def test_types_slopes_and_extensions(path, kind, dtype):
    image = kind(DATA, AFFINE, kind.header_class(endianness=dtype[0]), dtype=np.dtype(dtype))
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"a remark"))
    image.to_filename(path)
    loaded = load_image(path)
    np.testing.assert_allclose(loaded.data, DATA, atol=0.02)
    np.testing.assert_allclose(loaded.affine, AFFINE, atol=1e-5)
    assert loaded.data.dtype == np.float32 and read_header(path).shape == DATA.shape


@pytest.mark.parametrize(("unit", "scale"), [("meter", 1e-3), ("micron", 1e3), ("meter", 1), ("unknown", 1)])
def test_qform_only_in_any_unit(path, unit, scale):
    image = nib.Nifti1Image(DATA, None)
    image.set_qform(np.diag([scale] * 3 + [1]) @ AFFINE, code=1)
    image.header.set_xyzt_units(unit)
    image.to_filename(path)
    np.testing.assert_allclose(load_image(path).affine, AFFINE, atol=1e-4)


def test_content_decides_compression(path):
    raw = nib.Nifti1Image(DATA, AFFINE).to_bytes()
    for content in (raw, gzip.compress(raw[:999]) + gzip.compress(raw[999:])):
        path.write_bytes(content)
        np.testing.assert_array_equal(load_image(path).data, DATA)


def test_axes_of_length_one(path):
    nib.Nifti1Image(DATA[:, :, :, None], AFFINE).to_filename(path)
    np.testing.assert_array_equal(load_image(path, 4).data, DATA)
    with pytest.raises(InputError, match=r"4 volumes.*3D"):
        load_image(path, 3)
    nib.Nifti1Image(DATA[:, :, 0, 0], AFFINE).to_filename(path)
    assert load_image(path, 4).data.shape == (7, 6, 1, 1)


def test_a_missing_sample_makes_no_difference_signal(path):
    data = DATA.copy()
    data[1, 2, 3, 0], data[0, 0, 0, 1] = np.nan, np.inf
    nib.Nifti1Image(data, AFFINE).to_filename(path)
    loaded = load_image(path).data
    assert not loaded[1, 2, 3].any() and np.count_nonzero(loaded) == DATA.size - 8
    assert np.isnan(load_image(path, keep_nan=True).data).sum() == 2


@pytest.mark.parametrize("read", [read_header, load_image])
@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda raw: raw[:-10], "truncated"),
        (lambda raw: gzip.compress(raw)[:-100], "truncated"),
        (lambda raw: gzip.compress(raw[:-10]), "truncated"),
        (lambda raw: b"", "empty"),
        (lambda raw: b"DICM" * 200, "not a NIfTI"),
        (lambda raw: b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (lambda raw: nib.Nifti1Image(DATA * 1j, AFFINE).to_bytes(), "complex"),
        (lambda raw: nib.Nifti1Image(DATA.reshape(7, 6, 5, 2, 2), AFFINE).to_bytes(), "fifth axis"),
    ],
)
def test_damage_is_named(path, read, damage, words):
    path.write_bytes(damage(nib.Nifti1Image(DATA, AFFINE).to_bytes()))
    with pytest.raises(InputError, match=f"image.nii.gz: .*{words}"):
        read(path)


def test_a_flipped_bit_fails_the_checksum(path):
    packed = bytearray(gzip.compress(nib.Nifti1Image(DATA, AFFINE).to_bytes(), compresslevel=0))
    packed[2000] ^= 1
    path.write_bytes(packed)
    with pytest.raises(InputError, match="damaged"):
        load_image(path)


def test_annex_link_without_content(path):
    path.symlink_to("../../.git/annex/objects/x")
    with pytest.raises(InputError, match="datalad get"):
        read_header(path)


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        ((30000, 30000, 30000), "134,217,728 voxels"),
        ((8, 8, 8, 30000), "10,000 volumes"),
        ((256, 256, 256, 1000), "1,073,741,824 values"),
        ((256, 256, 256, 60), "truncated"),
    ],
)
def test_a_header_that_claims_too_much_costs_no_memory(path, shape, words):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    path.write_bytes(gzip.compress(header.binaryblock + bytes(1000)))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=words):
            load_image(path)
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()
