"""Datasets as people have them, through the app: the true CBF, or a refusal."""

import nibabel as nib
import numpy as np
import pytest

PAIRS = ("label", "control") * 2


def test_zero_tr_falls_back_on_repetition_time(dataset):
    data = dataset.head.series(("m0scan", *PAIRS), tr=3.7)
    dataset.run(data=data, RepetitionTimePreparation=0, RepetitionTime=3.7)
    result = dataset.assert_true_cbf()
    assert "tr-substituted" in result.codes and "3.7 s" in result.remarks


def test_milliseconds_given_one_a_pair(dataset):
    delays = np.array([0.4, 0.9, 1.4, 2.0])
    context = ("m0scan", *PAIRS, *PAIRS)
    data = dataset.head.series(context, delay=[0, *delays.repeat(2)], kinetic=True)
    times = {"LabelingDuration": 1800, "RepetitionTimePreparation": 4100}
    dataset.run(context=context, data=data, PostLabelingDelay=(1000 * delays).tolist(), **times)
    codes = dataset.assert_true_cbf("--estimator", "nle2").codes
    assert {"milliseconds-assumed", "one-value-a-pair"} <= set(codes)
    np.testing.assert_allclose(dataset.result("att").data[dataset.head.core], 1.0, atol=0.01)


def test_ragged_series_stays_aligned(dataset):
    rows = [("m0scan", 0), ("noRF", 0), ("label", 0.5), ("control", 0.5), ("label", 0.5), ("n/a", 0)]
    rows += [("control", 1.2), ("label", 1.2), ("label", 2), ("label", 2), ("control", 2), ("control", 2)]
    context, delays = zip(*rows, ("m0scan", 0), strict=True)
    dataset.run(
        context=context,
        data=dataset.head.series(context, delay=delays, kinetic=True),
        PostLabelingDelay=delays,
    )
    result = dataset.assert_true_cbf("--estimator", "nle2")
    assert {"volumes-unpaired", "volumes-unused"} <= set(result.codes) and "volume 2" in result.remarks


def test_swapped_label_and_control_fail_only_their_run(dataset, capfd):
    dataset.run("sub-01")
    dataset.run("sub-02", data=dataset.head.series(("m0scan", *PAIRS[::-1])))
    assert dataset.process() == 1
    assert "swapped" in capfd.readouterr().err
    assert not list(dataset.output.rglob("sub-02*cbf.nii.gz"))
    np.testing.assert_allclose(
        dataset.result().data[dataset.head.core], dataset.head.cbf[dataset.head.core], 0.01
    )


def test_dark_controls_beside_an_m0_are_warned_of(dataset):
    dataset.run(data=dataset.head.series(("m0scan", *PAIRS), suppressed=True))
    assert "controls-dark" in dataset.assert_true_cbf().codes


def test_dark_controls_never_calibrate(dataset):
    dataset.run(context=PAIRS, data=dataset.head.series(PAIRS, suppressed=True), M0Type="Absent")
    assert dataset.process() == 0
    assert "suppressed" in dataset.result("desc-relative_cbf").remarks
    assert not list(dataset.output.rglob("sub-01_cbf.nii.gz"))


def test_m0_on_another_grid_serves_two_runs(dataset, make_head):
    fine = make_head((32, 32, 16))
    flipped = nib.Nifti1Image(fine.recovered(6), fine.affine).slicer[::-1]
    dataset.m0(data=flipped.get_fdata(), affine=flipped.affine)
    for stem in ("sub-01_run-1", "sub-01_run-2"):
        dataset.run(stem, PAIRS, M0Type="Separate")
    first = dataset.assert_true_cbf(stem="sub-01_run-1", tolerance=0.04)
    assert "sub-01_m0scan.nii.gz" in first.remarks
    np.testing.assert_array_equal(first.data, dataset.result(stem="sub-01_run-2").data)


@pytest.mark.parametrize("key", ["RepetitionTimePreparation", "InversionTime"])
def test_m0_at_several_times_needs_no_assumed_t1(dataset, key):
    times, depth = np.array([0.3, 0.9, 1.8, 3.5]), 2 if key == "InversionTime" else 1
    dataset.m0(
        data=np.abs(dataset.head.m0[..., None] * (1 - depth * np.exp(-times / 1.9))), **{key: times.tolist()}
    )
    dataset.run(context=PAIRS, M0Type="Separate")
    dataset.assert_true_cbf()


def test_m0_estimate_is_that_of_blood(dataset):
    dataset.head.m0 = np.minimum(dataset.head.m0, 850)
    dataset.run(context=PAIRS, M0Type="Estimate", M0Estimate=850 / 0.9)
    dataset.assert_true_cbf()


def test_one_deltam_volume_as_a_3d_file(dataset):
    dataset.m0()
    dataset.run(context=["deltam"], data=dataset.head.difference(1.8, 1.8), M0Type="Separate")
    dataset.assert_true_cbf()


def test_deltam_is_preferred_to_the_scanners_cbf(dataset):
    context = ("cbf", "deltam", "m0scan")
    dataset.run(context=context, data=dataset.head.series(context) * [2, 1, 1])
    dataset.assert_true_cbf()


def test_cbf_alone_passes_through(dataset):
    bare = dict.fromkeys(("LabelingDuration", "PostLabelingDelay", "RepetitionTimePreparation", "M0Type"))
    dataset.run(context=["cbf"], data=dataset.head.series(["cbf"])[..., 0], **bare)
    dataset.assert_true_cbf(tolerance=1e-6)


def test_pasl_without_a_cutoff_has_its_bolus_fitted(dataset):
    context, times = ("m0scan", *PAIRS * 4), [0, *np.repeat([0.8, 1.1, 1.4, 1.7, 2.0, 2.3, 2.6, 3.0], 2)]
    data = dataset.head.series(context, 0.85, times, pulsed=True, kinetic=True, alpha=0.98)
    pasl = {"ArterialSpinLabelingType": "PASL", "LabelingDuration": None, "BolusCutOffFlag": False}
    dataset.run(context=context, data=data, PostLabelingDelay=times, **pasl)
    dataset.assert_true_cbf("--estimator", "nle2", tolerance=0.02)
    np.testing.assert_allclose(dataset.result("bolus").data[dataset.head.core], 0.85, atol=0.02)


def test_walsh_series_in_exploreasl_keys(dataset):
    # Walsh-4 as ExploreASL decodes it: a row a block, shortest delay first; 1 is control.
    signs = np.array([[1, -1, 1, -1], [1, -1, -1, 1], [1, 1, -1, -1]])
    durations, delays = (0.5, 0.7, 1.2), (0.6, 1.1, 1.8)
    blocks = np.stack(
        [dataset.head.difference(*block, kinetic=True) for block in zip(durations, delays, strict=True)], 3
    )
    data = dataset.head.recovered(4.1)[..., None] - blocks @ np.tile(signs < 0, 2)
    dataset.m0()
    dataset.run(
        context=("control", "label") * 4,
        data=data,
        M0Type="Separate",
        TimeEncodedMatrixType="Walsh",
        TimeEncodedMatrixSize=4,
        LabelingDuration=[1.2, *durations] * 2,
        PostLabelingDelay=[3.0, *delays] * 2,
    )
    dataset.assert_true_cbf("--estimator", "nle2")
    np.testing.assert_allclose(dataset.result("att").data[dataset.head.core], 1.0, atol=0.01)


def test_turned_oblique_integer_image_gives_the_same_maps_in_world_space(dataset):
    offsets, head = 0.06 * np.arange(8), dataset.head
    data = head.series(("m0scan", *PAIRS), slices=offsets)
    tilt = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.2, 0.1, -0.3))
    upright = nib.Nifti1Image(data, tilt @ head.affine)
    turn = np.array([[2, -1], [1, 1], [0, -1]])
    turned = upright.as_reoriented(turn)
    image = nib.Nifti1Image(turned.get_fdata(), None, dtype=np.int16)
    image.set_qform(turned.affine, code=1)
    timing = {"MRAcquisitionType": "2D", "SliceTiming": offsets.tolist(), "SliceEncodingDirection": "i-"}
    dataset.run(**timing).unlink()
    image.to_filename(dataset.path("sub-01_asl.nii"))
    assert dataset.process() == 0
    result = dataset.result().image.as_reoriented(turn)
    np.testing.assert_allclose(result.affine, upright.affine, atol=1e-3)
    np.testing.assert_allclose(result.get_fdata()[head.core], head.cbf[head.core], rtol=0.01)


def test_nan_voxels(dataset):
    data = dataset.head.series(("m0scan", *PAIRS))
    data[dataset.head.m0 == 0] = np.nan
    data[(*np.argwhere(dataset.head.core)[5], 1)] = np.nan
    dataset.run(data=data)
    dataset.assert_true_cbf()
