"""CBF by condition, on a scan whose label was made stronger for a known stretch."""

import json

import nibabel as nib
import numpy as np
import pytest

from aslflow.errors import InputError
from aslflow.formats.bids.events import read_events
from aslflow.formats.io.images import save_image
from aslflow.formats.io.tables import read_table
from aslflow.models.preprocessing.conditions import Event, volumes_by_condition
from aslflow.pipelines import Settings, process_dataset

BRAIN = np.linalg.norm(np.indices((16, 16, 16)) - 7.5, axis=0) < 6.5
AFFINE = np.diag([8.0, 8, 8, 1])
HEADER = "onset\tduration\ttrial_type\n"


def process(root, events, m0="Separate", signal=None, delay=1.8, tr=4):
    """30 pairs, whose signal by default is 35% higher from 80 to 160 s."""
    perf, rng = root / "bids/sub-01/perf", np.random.default_rng(0)
    label = (np.repeat([8, 8 * 1.35, 8], 20) if signal is None else signal) * (np.arange(60) % 2)
    series = BRAIN[..., None] * (1000 - label) + rng.normal(0, 1, (*BRAIN.shape, 60))
    save_image(perf / "sub-01_asl.nii", series, AFFINE)
    fields = {"MagneticFieldStrength": 3, "MRAcquisitionType": "3D", "RepetitionTimePreparation": tr}
    if m0 == "Separate":
        save_image(perf / "sub-01_m0scan.nii", BRAIN * 1000.0, AFFINE)
        (perf / "sub-01_m0scan.json").write_text(json.dumps(fields))
    fields |= {"ArterialSpinLabelingType": "PCASL", "LabelingDuration": 1.8, "PostLabelingDelay": delay}
    (perf / "sub-01_asl.json").write_text(
        json.dumps(fields | {"M0Type": m0, "BackgroundSuppression": m0 == "Absent"})
    )
    (perf / "sub-01_aslcontext.tsv").write_text("volume_type\n" + "control\nlabel\n" * 30)
    (perf / "sub-01_events.tsv").write_text(HEADER + events)
    atlas = save_image(root / "all_space-asl.nii", BRAIN, AFFINE)
    (record,) = process_dataset(
        root / "bids", Settings(output_dir=root / "out", ignore=["motion"], atlas=[atlas]), nprocs=1
    )
    assert record.error is None
    return record.facts


def image(root, label):
    return nib.load(root / f"out/sub-01/perf/sub-01_desc-{label}_cbf.nii.gz").get_fdata()[BRAIN]


def test_a_challenge_is_measured_with_honest_sds(tmp_path):
    facts = process(tmp_path, "80\t80\tCO2 5%\n")
    assert facts["Subtraction"]["Rejected"] == 0
    assert "flow-changed" not in {warning.code for warning in facts["Warnings"]}
    assert "bids:raw:sub-01/perf/sub-01_events.tsv" in facts["Sources"]
    assert [entry["Differences"] for entry in facts["Conditions"].values()] == [20, 10]
    assert facts["Conditions"]["CO25"]["PercentChange"] == pytest.approx(35, abs=1)
    assert image(tmp_path, "CO25").mean() / image(tmp_path, "baseline").mean() == pytest.approx(
        1.35, abs=0.01
    )
    errors = (image(tmp_path, "CO25change") - 35) / image(tmp_path, "CO25changesd")
    assert abs(errors.mean()) < 0.2 and errors.std() == pytest.approx(1, abs=0.2)
    regions = read_table(tmp_path / "out/sub-01/perf/sub-01_atlas-all_cbf.tsv")
    assert float(regions["change_co25"][0]) == pytest.approx(35, abs=1)


def test_without_m0_the_change_remains_and_a_short_condition_is_named(tmp_path):
    facts = process(tmp_path, "80\t80\tgas\n0\t8\tcue\n900\t10\tcue\n", "Absent")
    assert {"condition-too-short", "events-overrun"} <= {warning.code for warning in facts["Warnings"]}
    medians = [np.median(image(tmp_path, f"relative{label}")) for label in ("baseline", "gas")]
    assert medians == pytest.approx([1, 1.35], abs=0.02)


def test_a_change_of_flow_outside_the_events_is_still_warned_of(tmp_path):
    assert "flow-changed" in {warning.code for warning in process(tmp_path, "0\t40\tgas\n")["Warnings"]}


def test_broken_events_cost_only_the_conditions(tmp_path):
    facts = process(tmp_path, "1:20\t80\tgas\n")
    assert "events-unused" in {warning.code for warning in facts["Warnings"]} and "Conditions" not in facts


def test_labels_make_distinct_file_names(tmp_path):
    (path := tmp_path / "events.tsv").write_text(HEADER + "0\t5\tRest\n5\t5\tsd\n9\tn/a\tpress\n")
    assert [event.label for event in read_events(path)] == ["baseline", "conditionsd1"]
    path.write_text(HEADER + "0\t5\ta+\n5\t5\ta-\n")
    with pytest.raises(InputError, match="share a file name"):
        read_events(path)


def test_a_named_baseline_leaves_out_the_time_between_and_so_does_overlap():
    events = [Event(0, 2, "baseline"), Event(3, 2, "a"), Event(4, 2, "b")]
    found = volumes_by_condition(events, np.arange(7) + 0.5)
    assert {label: np.flatnonzero(v).tolist() for label, v in found.items()} == {
        "baseline": [0, 1],
        "a": [3],
        "b": [5],
    }


@pytest.mark.parametrize(
    ("rows", "cause"),
    [("0\t60\tgas\n120\tn/a\tgas\n", "lacks its onset"), ("1,200\t300\tgas\n", "thousands")],
)
def test_events_that_would_put_a_challenge_in_the_baseline_are_refused(tmp_path, rows, cause):
    (path := tmp_path / "events.tsv").write_text(HEADER + rows)
    with pytest.raises(InputError, match=cause):
        read_events(path)


def test_with_several_delays_an_earlier_arrival_is_not_taken_for_flow(tmp_path):
    """Buxton's model, in which flow rises by 35% and arrives after 1.0 s instead of 1.4 s."""
    delays = np.tile(np.repeat([0.25, 0.75, 1.25, 1.75, 2.25], 2), 6)
    during = np.arange(60) >= 30
    flow, arrival = np.where(during, 1.35, 1) * 50 / 6000, np.where(during, 1.0, 1.4)
    t1, since = 1 / (1 / 1.3 + flow / 0.9), 1.8 + delays - arrival
    kept = np.exp(-np.maximum(since - 1.8, 0) / t1) - np.exp(-since / t1)
    signal = 2 * 0.85 * 1000 / 0.9 * flow * t1 * np.exp(-arrival / 1.65) * kept
    facts = process(tmp_path, "150\t150\tgas\n", signal=signal, delay=delays.tolist(), tr=5)
    assert [entry["Differences"] for entry in facts["Conditions"].values()] == [15, 15]
    assert facts["Subtraction"]["Rejected"] == 0
    assert facts["Conditions"]["baseline"]["MeanCBF"] == pytest.approx(50, rel=0.08)
    assert facts["Conditions"]["gas"]["PercentChange"] == pytest.approx(35, abs=4)
