"""Whole runs of a made-up head, distorted by moving its signal forward, which the product never does."""

import json

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from aslflow.formats import Selection, find_fieldmap, read_run
from aslflow.interfaces.preprocessing.distortion import EstimateField
from aslflow.pipelines import Settings, process_dataset
from aslflow.pipelines.planning import unfinished_subjects

pytestmark = pytest.mark.xdist_group("distortion_runs")

SHAPE, READOUT, GAP = (30, 40, 14), 0.03, 0.005
AFFINE = from_matvec(np.diag([-5.0, 5, 7]), [72.5, -97.5, -45.5])
POINTS = apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
STILL = np.eye(4)
MOVED = from_matvec(Rotation.from_rotvec([2, -1, 3], degrees=True).as_matrix(), [3, 0, -2])
TARGET = {"IntendedFor": "perf/sub-01_asl.nii.gz"}


def radius(points):
    return np.linalg.norm(points / [58, 72, 42], axis=-1)


def pattern(points):
    x, y, z = np.moveaxis(points, -1, 0)
    return np.sin(x / 6 + np.sin(z / 9)) * np.sin(y / 5.5 + x / 20) * np.cos(z / 11)


def m0(points):
    return (1000 + 300 * pattern(points)) / (1 + np.exp(np.minimum(30 * (radius(points) - 1), 50)))


def label(points):
    return m0(points) * 0.006 * (1 + 0.7 * pattern(points))


def hertz(points):
    return 0.2 * points[..., 0] + 75 * np.exp(-np.sum((points - [0, 45, -12]) ** 2, axis=-1) / 1300)


BRAIN = radius(POINTS) < 0.9
SHIFTED = BRAIN & (np.abs(hertz(POINTS)) * READOUT > 1)


def acquire(signal, sign, pose=STILL):
    """Each line's signal, summed up to each voxel's faces."""
    fine = np.stack(np.meshgrid(range(30), np.arange(-4, 316) / 8, range(14), indexing="ij"), axis=-1)
    points = apply_affine(np.linalg.inv(pose) @ AFFINE, fine)
    lands, values = fine[..., 1] + sign * READOUT * hertz(points), signal(points) / 8
    totals, result = np.cumsum(values, axis=1) - values / 2, np.zeros(SHAPE)
    for i, k in np.ndindex(30, 14):
        result[i, :, k] = np.diff(np.interp(np.arange(41) - 0.5, lands[i, :, k], totals[i, :, k]))
    return result


def save(bids, name, data, **sidecar):
    path = bids / "sub-01" / name.replace("/", "/sub-01_")
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(np.float32(data), AFFINE).to_filename(f"{path}.nii.gz")
    path.with_suffix(".json").write_text(json.dumps(sidecar))


def encoded(sign):
    return {"PhaseEncodingDirection": "j" if sign > 0 else "j-", "TotalReadoutTime": READOUT}


def dataset(bids, sign=1, stated=1, m0_sign=1, m0_pose=STILL):
    static, difference = acquire(m0, sign), acquire(label, sign)
    series = np.stack([0.3 * static, 0.3 * static - difference] * 3, axis=3)
    series += np.random.default_rng(0).normal(0, 0.02, series.shape)
    common = {"MagneticFieldStrength": 3, "MRAcquisitionType": "3D", "RepetitionTimePreparation": 10}
    timing = {"ArterialSpinLabelingType": "PCASL", "LabelingDuration": 1.8, "PostLabelingDelay": 1.8}
    suppressed = {"BackgroundSuppression": True, "BackgroundSuppressionNumberPulses": 2}
    save(bids, "perf/asl", series, M0Type="Separate", **common, **timing, **suppressed, **encoded(stated))
    calibration = acquire(m0, sign * m0_sign, m0_pose)
    save(bids, "perf/m0scan", calibration, **common, **TARGET, **encoded(stated * m0_sign))
    (bids / "sub-01/perf/sub-01_aslcontext.tsv").write_text("volume_type\n" + "control\nlabel\n" * 3)
    return bids


def add_field_map(bids, kind, pose=STILL):
    points = apply_affine(np.linalg.inv(pose), POINTS)
    head, field = radius(points) < 1.1, hertz(points)
    noise = np.random.default_rng(1).uniform(-np.pi, np.pi, SHAPE)

    def phase(radians):
        return np.where(head, np.angle(np.exp(1j * radians)), noise)

    if kind == "m0scan":
        return save(bids, "fmap/dir-AP_m0scan", 2 * acquire(m0, -1, pose), **encoded(-1), **TARGET)
    if kind == "epi":
        for name, sign in (("PA", 1), ("AP", -1)):
            volume = acquire(lambda points: m0(points) ** 2, sign, pose)
            save(bids, f"fmap/dir-{name}_epi", np.stack([volume] * 2, axis=3), **encoded(sign), **TARGET)
        return None
    if kind == "fieldmap":
        save(bids, "fmap/fieldmap", 2 * np.pi * field * head, Units="rad/s", **TARGET)
    elif kind == "phasediff":
        stored = np.round(phase(2 * np.pi * field * 2 * GAP) / np.pi * 2048 + 2048)
        save(bids, "fmap/phasediff", stored, EchoTime1=GAP, EchoTime2=3 * GAP, **TARGET)
    else:
        for echo in (1, 2):
            radians = phase(2 * np.pi * field * echo * GAP + points[..., 0] / 15)
            save(bids, f"fmap/phase{echo}", radians, EchoTime=echo * GAP, **TARGET)
    return save(bids, "fmap/magnitude" + "1" * (kind != "fieldmap"), m0(points) * (1 - pattern(points) / 9))


def process(bids, out, **options):
    (record,) = process_dataset(bids, Settings(output_dir=out, smooth_kernel=0, **options), nprocs=1)
    assert record.error is None
    return record.facts, {warning.code: warning for warning in record.facts["Warnings"]}


def result(out, ending):
    return nib.load(out / f"sub-01/perf/sub-01_{ending}.nii.gz").get_fdata()


def cbf_error(out):
    """RMS where signal moved, as a share of the mean; the scale is that of the brain's median."""
    found, true = result(out, "cbf"), label(POINTS) / m0(POINTS)
    return np.sqrt(np.mean((found / np.median((found / true)[BRAIN]) - true)[SHIFTED] ** 2)) / 0.006


@pytest.fixture(scope="module")
def uncorrected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    add_field_map(dataset(folder / "bids"), "m0scan")
    process(folder / "bids", folder / "out", ignore=["fieldmaps"])
    assert not list(folder.glob("out/**/*fieldmap*")) and cbf_error(folder / "out") > 0.25
    return folder / "out"


@pytest.mark.parametrize("kind", ["m0scan", "epi", "phasediff", "phases", "fieldmap"])
def test_each_kind_of_field_map_restores_flow_and_m0_though_the_head_moved(kind, tmp_path, uncorrected):
    bids, out = dataset(tmp_path / "bids"), tmp_path / "out"
    add_field_map(bids, kind, MOVED)
    facts, warnings = process(bids, out)
    assert facts["DistortionCorrection"]["Applied"] and not [code for code in warnings if "field" in code]
    shift_error = (result(out, "desc-preproc_fieldmap") - hertz(POINTS))[SHIFTED] * READOUT
    assert np.sqrt(np.mean(shift_error**2)) < 0.15
    assert cbf_error(out) < 0.08
    assert np.std((result(out, "desc-calibration_M0map") / m0(POINTS))[SHIFTED]) < 0.05
    assert result(out, "cbf")[BRAIN].mean() == pytest.approx(
        result(uncorrected, "cbf")[BRAIN].mean(), rel=0.02
    )
    assert "Distortion: after correction" in (out / "sub-01.html").read_text()


def test_an_m0_that_is_encoded_the_other_way_is_corrected_and_placed_by_its_own_encoding(tmp_path):
    bids = dataset(tmp_path / "bids", m0_sign=-1, m0_pose=MOVED)
    add_field_map(bids, "fieldmap")
    assert "m0-direction-differs" not in process(bids, tmp_path / "out")[1]
    assert cbf_error(tmp_path / "out") < 0.08


def test_an_m0_that_is_encoded_the_other_way_is_named_if_the_field_fails(tmp_path):
    bids = dataset(tmp_path / "bids", m0_sign=-1)
    save(bids, "fmap/phasediff", np.zeros(SHAPE), EchoTime1=GAP, EchoTime2=2 * GAP, **TARGET)
    assert {"fieldmap-failed", "m0-direction-differs"} <= set(process(bids, tmp_path / "out")[1])


def test_of_two_opposite_m0s_beside_the_series_one_calibrates_and_both_give_the_field(tmp_path):
    bids, out = dataset(tmp_path / "bids"), tmp_path / "out"
    sidecar = json.loads((bids / "sub-01/perf/sub-01_m0scan.json").read_text())
    save(bids, "perf/dir-AP_m0scan", 2 * acquire(m0, -1, MOVED), **sidecar | encoded(-1))
    facts, warnings = process(bids, out)
    assert facts["DistortionCorrection"]["Applied"] and not [code for code in warnings if "m0" in code]
    assert cbf_error(out) < 0.08
    assert np.median((result(out, "desc-calibration_M0map") / m0(POINTS))[BRAIN]) < 1.2


@pytest.mark.parametrize("scale", [1 / (2 * np.pi), 1.6])
def test_a_field_of_the_wrong_size_is_in_doubt(scale, tmp_path):
    bids = dataset(tmp_path / "bids")
    add_field_map(bids, "fieldmap")
    save(bids, "fmap/fieldmap", scale * hertz(POINTS), Units="Hz", **TARGET)
    assert "TotalReadoutTime" in process(bids, tmp_path / "out")[1]["fieldmap-doubtful"]


def test_a_phase_stored_from_zero_to_two_pi_does_not_displace_the_run(tmp_path):
    bids = dataset(tmp_path / "bids")
    add_field_map(bids, "phasediff")
    radians = (2 * np.pi * hertz(POINTS) * GAP + np.pi) % (2 * np.pi)
    save(bids, "fmap/phasediff", radians, EchoTime1=GAP, EchoTime2=2 * GAP, **TARGET)
    process(bids, tmp_path / "out")
    assert abs(np.median((result(tmp_path / "out", "desc-preproc_fieldmap") - hertz(POINTS))[BRAIN])) < 10


@pytest.mark.parametrize("kind", ["epi", "phasediff"])
def test_a_wrong_sign_is_named_and_not_applied(kind, tmp_path, uncorrected):
    bids = dataset(tmp_path / "bids", stated=-1)
    add_field_map(bids, kind)
    facts, warnings = process(bids, tmp_path / "out")
    assert "PhaseEncodingDirection" in warnings["fieldmap-rejected"]
    assert not facts["DistortionCorrection"]["Applied"]
    np.testing.assert_array_equal(result(tmp_path / "out", "cbf"), result(uncorrected, "cbf"))


def test_a_series_that_is_already_corrected_is_left_alone(tmp_path):
    bids = dataset(tmp_path / "bids", sign=0)
    add_field_map(bids, "fieldmap")
    assert "fieldmap-rejected" in process(bids, tmp_path / "out", ignore=["motion"])[1]


@pytest.mark.parametrize("fault", ["noise", "empty", "readout"])
def test_a_useless_field_map_leaves_the_run_uncorrected(fault, tmp_path, uncorrected):
    bids = dataset(tmp_path / "bids")
    data = np.random.default_rng(0).uniform(size=SHAPE) * (fault != "empty")
    sidecar = {"PhaseEncodingDirection": "j-"} if fault == "readout" else encoded(-1)
    save(bids, "fmap/dir-AP_epi", data, **sidecar, **TARGET)
    warnings = process(bids, tmp_path / "out")[1]
    assert "dir-AP_epi" in warnings["fieldmap-unusable" if fault == "readout" else "fieldmap-failed"]
    np.testing.assert_array_equal(result(tmp_path / "out", "cbf"), result(uncorrected, "cbf"))


def test_two_opposed_runs_give_the_field(tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    fields = {"ArterialSpinLabelingType": "PCASL", "LabelingDuration": 1.8, "PostLabelingDelay": 1.8}
    fields |= {"M0Type": "Included", "RepetitionTimePreparation": 10, "B0FieldIdentifier": "pair"}
    for name, sign in (("", 1), ("dir-AP_", -1)):
        static = acquire(m0, sign)
        volumes = [static, 0.3 * static, 0.3 * static - acquire(label, sign)]
        save(
            bids,
            f"perf/{name}asl",
            np.stack(volumes, 3),
            BackgroundSuppression=True,
            **fields,
            **encoded(sign),
        )
    (bids / "aslcontext.tsv").write_text("volume_type\nm0scan\ncontrol\nlabel\n")
    (only := tmp_path / "filter.json").write_text('{"asl": {"direction": null}}')
    process_dataset(bids, Settings(output_dir=out, smooth_kernel=0), Selection(filter_file=only), nprocs=1)
    assert np.sqrt(np.mean((result(out, "desc-preproc_fieldmap") - hertz(POINTS))[SHIFTED] ** 2)) < 5
    assert cbf_error(out) < 0.08


def estimate(bids, work):
    """Run only the step that estimates the field, and return that field and the codes of its messages."""
    source = find_fieldmap(read_run(bids / "sub-01/perf/sub-01_asl.nii.gz")).source
    outputs = EstimateField(source=source).run(cwd=str(work)).outputs
    codes = [message.code for kind in ("Warnings", "Notes") for message in outputs.record.get(kind, ())]
    return outputs.field_file and nib.load(outputs.field_file).get_fdata(), codes


@pytest.fixture(scope="module")
def with_map(tmp_path_factory):
    bids = dataset(tmp_path_factory.mktemp("bids"))
    add_field_map(bids, "fieldmap")
    return bids


@pytest.mark.parametrize(("period", "lowest"), [(100, -50), (60, -30), (100, 0), (1000, -500)])
def test_a_map_in_hertz_is_unwrapped_only_if_it_wraps(with_map, tmp_path, period, lowest):
    noise = np.random.default_rng(0).uniform(0, period, SHAPE)
    stored = (np.where(radius(POINTS) < 1.1, hertz(POINTS), noise) - lowest) % period + lowest
    save(with_map, "fmap/fieldmap", stored, Units="Hz", **TARGET)
    field, codes = estimate(with_map, tmp_path)
    assert np.abs(field - hertz(POINTS))[BRAIN].max() < 1
    assert codes == (["fieldmap-unwrapped"] if period < 1000 else [])


@pytest.mark.parametrize(
    ("stored", "codes"),
    [
        (np.zeros(SHAPE), ["fieldmap-failed"]),
        (np.full(SHAPE, np.nan), ["fieldmap-failed"]),
        (7.0 * BRAIN, ["fieldmap-failed"]),
        (hertz(POINTS) / 42.577e6, ["fieldmap-failed"]),  # tesla, stated as Hz
        (np.where(POINTS[..., 1] < 0, hertz(POINTS), np.nan), ["fieldmap-doubtful"]),
        (hertz(POINTS) * (radius(POINTS) < 0.75), []),
    ],
)
def test_a_blank_map_is_not_taken_for_a_field(with_map, tmp_path, stored, codes):
    save(with_map, "fmap/fieldmap", stored, Units="Hz", **TARGET)
    field, found = estimate(with_map, tmp_path)
    assert found == codes and (field is None) == (codes == ["fieldmap-failed"])


def test_a_new_field_map_makes_results_stale(tmp_path):
    bids = dataset(tmp_path / "bids")
    process(bids, tmp_path / "out")
    settings = Settings(output_dir=tmp_path / "out", smooth_kernel=0)
    assert unfinished_subjects(bids, settings) == []
    add_field_map(bids, "fieldmap")
    assert unfinished_subjects(bids, settings) == ["01"]


def test_the_real_gradient_echo_map_is_applied(shared_data, tmp_path):
    facts, warnings = process(shared_data / "real/siemens_xa30_fieldmap", tmp_path, ignore=["anat"])
    before, after = facts["DistortionCorrection"]["Agreement"]
    assert after > before and not [code for code in warnings if "field" in code]
