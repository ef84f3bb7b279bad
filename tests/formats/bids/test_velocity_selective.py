"""Velocity-selective runs through the reader, the app and the simulator, against stepped Bloch equations."""

import json

import nibabel as nib
import numpy as np
import pytest

from aslflow import InputError
from aslflow.cli.main import main
from aslflow.formats import read_acquisition, read_run, write_protocol

VSASL = {
    "ArterialSpinLabelingType": "VSASL",
    "LabelingDuration": 1.3,
    "PostLabelingDelay": 0.15,
    "PreSaturationTime": 2.2,
    "LabelingEfficiency": 0.42,
    "RepetitionTimePreparation": [6, 4.2, 4.2, 4.2, 4.2],
}
STEP = 0.0005


def relax(magnetization, seconds):
    for _ in range(round(seconds / STEP)):
        magnetization = magnetization + STEP * (1 - magnetization) / 1.65
    return magnetization


def label_per_flow(duration, delay, presaturation):
    """Control minus label over M0b f: blood flows in from the labeling module until the crushing module."""
    blood = relax(0.0, presaturation) if presaturation else 1.0
    control, label, delivered = blood, blood * (1 - 2 * 0.42), 0.0
    for _ in range(round(duration / STEP)):
        control, label = relax(control, STEP), relax(label, STEP)
        delivered += STEP * (control - label - delivered / 1.65)
    return relax(delivered, delay) - relax(0.0, delay)


def series(head, delays=(0.15, 0.15), presaturation=2.2, slices=(0.0,)):
    static, volumes = 0.7 * head.recovered(3.6), [head.recovered(6)]  # the modules cost tissue 30% by T2
    for delay in delays:
        curve = np.array([label_per_flow(1.3, delay + offset, presaturation) for offset in slices])
        volumes += [static - head.m0 / 0.9 * head.cbf / 6000 * curve, static]
    return np.stack(volumes, axis=-1)


@pytest.mark.parametrize("presaturation", [2.2, None])
def test_the_app_gives_the_true_flow_without_a_warning(dataset, presaturation):
    data = series(dataset.head, presaturation=presaturation)
    dataset.run(data=data, **VSASL | {"PreSaturationTime": presaturation})
    sidecar = dataset.assert_true_cbf().sidecar
    assert sidecar["WarningCodes"] == []
    assert sidecar["LabelingScheme"].get("PreSaturationTime") == presaturation
    page = (dataset.output / "sub-01.html").read_text()
    assert "Velocity-selective ASL data" in page and "Qin Q, Alsop DC" in page


def test_slice_timing_and_several_delays(dataset):
    slices = [0.04 * number for number in range(8)]
    timing = {"PostLabelingDelay": [0, 0.1, 0.1, 0.3, 0.3], "MRAcquisitionType": "2D", "SliceTiming": slices}
    dataset.run(data=series(dataset.head, (0.1, 0.3), slices=slices), **VSASL | timing)
    assert dataset.assert_true_cbf().sidecar["DelaysUsed"] == [0.1, 0.3]
    assert not list(dataset.output.rglob("*_att.nii.gz"))


def test_the_controls_never_serve_as_m0(dataset):
    fields = VSASL | {"M0Type": "Absent", "RepetitionTimePreparation": 4.2}
    run = read_run(
        dataset.run(context=("label", "control") * 2, data=series(dataset.head)[..., 1:], **fields)
    )
    assert run.m0.kind == "absent"


def test_the_efficiency_must_be_given(dataset, capsys):
    dataset.run(data=series(dataset.head), **VSASL | {"LabelingEfficiency": None})
    assert main(["check", str(dataset.root)]) == 1
    assert "LabelingEfficiency is missing" in capsys.readouterr().out
    assert dataset.process() == 1
    dataset.assert_true_cbf("--labeling-efficiency", "0.42")


@pytest.mark.parametrize("estimator", ["bayes", "nle2", "two-stage"])
def test_a_fit_of_the_transit_time_is_refused(dataset, capsys, estimator):
    dataset.run(**VSASL | {"PostLabelingDelay": [0, 0.1, 0.1, 0.3, 0.3]})
    assert main(["check", str(dataset.root), "--estimator", estimator]) == 1
    assert "--estimator consensus" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("written", "understood", "codes"),
    [(2200, 2.2, ["milliseconds-assumed"]), ([0, 2.2, 2.2, 2.2, 2.2], 2.2, []), (3.5, 3.5, ["tr-unknown"])],
)
def test_the_presaturation_time_as_it_is_written(dataset, written, understood, codes):
    run = read_run(dataset.run(**VSASL | {"PreSaturationTime": written, "VelocitySelective": True}))
    assert run.acquisition.scheme.presaturation_time == understood
    assert [warning.code for warning in run.warnings] == codes


@pytest.mark.parametrize("written", [0, -1, [0, 1, 1, 2, 2], "soon"])
def test_an_impossible_presaturation_time_is_refused(dataset, written):
    with pytest.raises(InputError, match="PreSaturationTime"):
        read_run(dataset.run(**VSASL | {"PreSaturationTime": written}))


def test_a_written_protocol_reads_back(dataset, tmp_path):
    timing = read_run(dataset.run(**VSASL)).acquisition
    assert read_acquisition(*write_protocol(tmp_path / "protocol", timing)) == timing


def test_the_simulator_follows_the_stepped_equations_and_the_app_recovers_its_truth(tmp_path):
    bids, output = tmp_path / "bids", tmp_path / "out"
    assert main(["simulate", "vsasl", str(bids), "--grid", "32", "32", "16", "--noise", "0"]) == 0
    assert main([str(bids), str(output), "participant", "--smooth-kernel", "0"]) == 0

    def load(folder, ending):
        return nib.load(folder / f"sub-01/perf/sub-01_{ending}.nii.gz").get_fdata()

    truth = bids / "derivatives/truth"
    grey = load(truth, "label-GM_probseg")
    pure, asl = grey > 0.85, load(bids, "asl")
    assert json.loads((bids / "sub-01/perf/sub-01_asl.json").read_text())["LabelingEfficiency"] == 0.56
    flow_times_m0 = (60 * 1000 * grey + 20 * 850 * load(truth, "label-WM_probseg")) / 6000 / 0.9
    expected = flow_times_m0 * label_per_flow(1.4, 0.1, 2.0) * 0.56 / 0.42
    np.testing.assert_allclose((asl[..., 1] - asl[..., 0])[pure], expected[pure], rtol=0.005)
    assert load(output, "cbf")[pure].mean() == pytest.approx(load(truth, "cbf")[pure].mean(), rel=0.02)


def test_the_simulator_refuses_a_transit_time(tmp_path, capsys):
    assert main(["simulate", "vsasl", str(tmp_path / "bids"), "--later", "0.5"]) == 2
    assert "--later" in capsys.readouterr().err
