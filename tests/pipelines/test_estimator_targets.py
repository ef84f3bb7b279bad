"""The default estimator through the whole app, on scans whose truth it does not know."""

import nibabel as nib
import numpy as np
import pytest

from aslflow.pipelines.participant import process_dataset
from aslflow.pipelines.settings import Settings
from aslflow.pipelines.simulation import simulate_dataset


def estimates_and_truth(dataset, output, **options):
    (record,) = process_dataset(dataset, Settings(output_dir=output, ignore=("anat",), **options))
    assert record.error is None

    def reader(folder):
        return lambda ending: nib.load(next(folder.rglob(f"sub-01_{ending}.nii.gz"))).get_fdata()

    return reader(output), reader(dataset / "derivatives" / "truth")


def test_bayes_on_the_independent_phantom(shared_data, tmp_path):
    found, truth = estimates_and_truth(shared_data / "simulated" / "multi_delay", tmp_path)
    grey, white = (truth(f"label-{tissue}_probseg") > 0.95 for tissue in ("GM", "WM"))
    errors = found("cbf") - truth("cbf")
    assert np.sqrt(np.mean(errors[grey] ** 2)) < 4.2
    assert np.sqrt(np.mean(errors[white] ** 2)) < 5.3
    assert np.sqrt(np.mean((found("att") - truth("att"))[grey] ** 2)) < 0.1
    assert 0.88 < np.mean((np.abs(errors) < 1.96 * found("desc-sd_cbf"))[grey]) < 0.99


@pytest.mark.parametrize("kind", ["time-encoded", "pasl-no-cutoff"])
def test_bayes_on_protocols_that_need_decoding_or_a_fitted_bolus(kind, tmp_path):
    dataset = simulate_dataset(tmp_path / "bids", kind, grid=(24, 24, 12), noise=0.0002)
    found, truth = estimates_and_truth(dataset, tmp_path / "out", smooth_kernel=0)
    grey = truth("label-GM_probseg") > 0.8
    assert np.median(found("cbf")[grey] / truth("cbf")[grey]) == pytest.approx(1, abs=0.04)
    assert np.median(np.abs(found("att") - truth("att"))[grey]) < 0.06


def test_bayes_on_a_simulated_old_head(tmp_path):
    head = {"dispersion": 0.22, "exchange_time": 0.4, "later": 0.6, "arteries": 0.01, "labeling_noise": 0.05}
    dataset = simulate_dataset(
        tmp_path / "bids", "multi-delay", grid=(28, 28, 14), suppression=True, late_territory=0.8, **head
    )
    found, truth = estimates_and_truth(dataset, tmp_path / "out")
    grey = truth("label-GM_probseg") > 0.7
    late = grey & (truth("att") > 2.4)
    assert late.sum() > 10 and truth("abv").max() > 0.005
    assert found("cbf")[grey].mean() / truth("cbf")[grey].mean() == pytest.approx(1, abs=0.08)
    assert np.mean((np.abs(found("cbf") - truth("cbf")) < 1.96 * found("desc-sd_cbf"))[late]) > 0.8
    assert abs((found("att") - truth("att"))[grey].mean()) < 0.15
    assert found("desc-latearrival_mask")[late].mean() > 0.7


def test_drift_is_removed_unless_it_is_ignored(tmp_path):
    def cbf(name, drift, *ignore):
        dataset = simulate_dataset(
            tmp_path / name, "single-delay", grid=(16, 16, 10), drift=drift, noise=2e-4
        )
        (record,) = process_dataset(dataset, Settings(output_dir=tmp_path / f"{name}_out", ignore=ignore))
        return record.facts["Quality"]["cbf_brain"], {
            m.code for m in record.facts["Warnings"] + record.facts["Notes"]
        }

    (steady, quiet), (mended, noted), (left, warned) = cbf("a", 0), cbf("b", 0.03), cbf("c", 0.03, "drift")
    assert mended == pytest.approx(steady * 1.015, rel=0.02)  # the label too is 1.5% brighter on average
    assert left > 1.15 * steady
    assert [codes & {"drift", "drift-removed"} for codes in (quiet, noted, warned)] == [
        set(),
        {"drift-removed"},
        {"drift"},
    ]


def test_one_delay_takes_the_att_map_of_another_scan(tmp_path):
    dataset = simulate_dataset(
        tmp_path / "bids", "single-delay", grid=(20, 20, 10), later=1.0, dispersion=0.2, exchange_time=0.3
    )
    att = dataset / "derivatives/truth/sub-01/perf/sub-01_att.nii.gz"
    found, truth = estimates_and_truth(dataset, tmp_path / "out", estimator="bayes", att_map=att)
    assumed, _ = estimates_and_truth(dataset, tmp_path / "plain", estimator="bayes")
    grey = truth("label-GM_probseg") > 0.7
    assert found("cbf")[grey].mean() / truth("cbf")[grey].mean() == pytest.approx(1, abs=0.08)
    assert assumed("cbf")[grey].mean() / truth("cbf")[grey].mean() < 0.85
