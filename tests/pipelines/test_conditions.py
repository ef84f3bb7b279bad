"""CBF by condition, on a scan whose label was made stronger for a known stretch."""

import json

import nibabel as nib
import numpy as np
import pytest

from aslflow.errors import InputError
from aslflow.formats.bids.events import read_events
from aslflow.formats.images import save_image
from aslflow.formats.tables import read_table
from aslflow.models.preprocessing.conditions import Event, volumes_by_condition
from aslflow.pipelines import Settings, process_dataset

BRAIN = np.linalg.norm(np.indices((16, 16, 16)) - 7.5, axis=0) < 6.5
AFFINE = np.diag([8.0, 8, 8, 1])
HEADER = "onset\tduration\ttrial_type\n"


def process(root, events, m0="Separate"):
    """30 pairs at a TR of 4 s, whose signal is 35% higher from 80 to 160 s."""
    perf, rng = root / "bids/sub-01/perf", np.random.default_rng(0)
    label = np.repeat([8, 8 * 1.35, 8], 20) * (np.arange(60) % 2)
    series = BRAIN[..., None] * (1000 - label) + rng.normal(0, 1, (*BRAIN.shape, 60))
    save_image(perf / "sub-01_asl.nii", series, AFFINE)
    fields = {"MagneticFieldStrength": 3, "MRAcquisitionType": "3D", "RepetitionTimePreparation": 4}
    if m0 == "Separate":
        save_image(perf / "sub-01_m0scan.nii", BRAIN * 1000.0, AFFINE)
        (perf / "sub-01_m0scan.json").write_text(json.dumps(fields))
    fields |= {"ArterialSpinLabelingType": "PCASL", "LabelingDuration": 1.8, "PostLabelingDelay": 1.8}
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
