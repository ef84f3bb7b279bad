"""What a user with one delay is told: both values of CBF, and what smoothing and late arrival may cost."""

import json

import pytest

from aslflow.formats.io.images import load_image, save_image
from aslflow.pipelines import Settings, process_dataset, simulate_dataset
from aslflow.reports.subject import write_subject_report


def process(bids, out):
    process_dataset(bids, Settings(output_dir=out, ignore=("anat", "motion")))
    return json.loads((out / "sub-01/perf/sub-01_cbf.json").read_text())


def test_both_values_are_reported_and_a_dark_hemisphere_draws_the_warning(tmp_path):
    bids, out = simulate_dataset(tmp_path / "bids", "single-delay", grid=(28, 28, 16)), tmp_path / "out"
    facts = process(bids, out)
    maps = {
        name: load_image(out / f"sub-01/perf/sub-01_{name}.nii.gz").data
        for name in ("cbf", "desc-unsmoothed_cbf", "desc-model_cbf")
    }
    assert (maps["desc-unsmoothed_cbf"] == maps["cbf"]).all()
    assert maps["desc-model_cbf"].sum() / maps["cbf"].sum() == pytest.approx(1.3, abs=0.12)
    assert {"model-cbf", "late-arrival-unseen"} <= set(facts["NoteCodes"])
    assert facts["ContrastKept"] == {"8": 1, "12": 1, "20": 1}
    page = write_subject_report(out, "01").read_text()
    assert f"{facts['Quality']['cbf_model_brain']:.1f} in the whole brain" in page
    note = facts["Notes"][facts["NoteCodes"].index("model-cbf")]
    assert all(f"{facts['Quality'][name]:.1f} " in note for name in ("cbf_brain", "cbf_model_brain"))
    assert page.count("<td>100%</td>") == 3

    path = bids / "sub-01/perf/sub-01_asl.nii.gz"
    image, types = load_image(path), (bids / "sub-01/perf/sub-01_aslcontext.tsv").read_text().split()[1:]
    series = image.data.copy()
    labels, controls = ([n for n, kind in enumerate(types) if kind == name] for name in ("label", "control"))
    series[:14, ..., labels] += 0.35 * (series[:14, ..., controls] - series[:14, ..., labels])
    save_image(path, series, image.affine)
    facts = process(bids, tmp_path / "late")
    warning = facts["Warnings"][facts["WarningCodes"].index("late-arrival-suspected")]
    assert all(f"{fraction:.0%}" in warning for fraction in facts["LateArrivalShortfall"].values())


def test_the_formula_keeps_all_contrast_in_a_relative_map_too(tmp_path):
    bids = simulate_dataset(tmp_path / "bids", "single-delay", grid=(28, 28, 16))
    for path in bids.glob("sub-01/perf/*m0scan*"):
        path.unlink()
    sidecar = bids / "sub-01/perf/sub-01_asl.json"
    absent = {"M0Type": "Absent", "BackgroundSuppression": True}
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | absent))
    (record,) = process_dataset(bids, Settings(output_dir=tmp_path / "out", ignore=("anat", "motion")))
    assert record.facts["RelativeCBFUnit"] != pytest.approx(1, rel=0.5)
    assert (
        record.facts["ContrastKept"] == record.facts["ContrastKeptUnsmoothed"] == {"8": 1, "12": 1, "20": 1}
    )
