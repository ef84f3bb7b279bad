"""Subtraction and the estimators' interfaces, used alone and in their workflow."""

import json
from pathlib import Path

import numpy as np
import pytest
from nipype import Node, Workflow

from aslflow.errors import InputError
from aslflow.formats.io.images import load_image, save_image
from aslflow.interfaces import EstimatorFit
from aslflow.interfaces.fit.estimators import BayesFit, ConsensusFit, NLE2Fit
from aslflow.interfaces.preprocessing.subtraction import Subtraction
from aslflow.models.estimators.catalogue import ESTIMATORS
from aslflow.models.kinetics.buxton import difference_signal
from aslflow.models.scan.acquisition import Acquisition
from aslflow.models.scan.constants import Constants
from aslflow.models.scan.physiology import RODENT
from aslflow.pipelines.execution.running import run_workflow

AFFINE = np.diag([4.0, 4.0, 6.0, 1.0])
SHAPE = (8, 8, 4)
TIMING = Acquisition("PCASL", ["deltam"] * 6, 1.8, np.linspace(0.25, 2.5, 6))
LEFT = np.indices(SHAPE)[0] < 4


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name, data, affine=AFFINE):
    return str(save_image(Path(name).absolute(), data, affine))


def fit_inputs(t1=1.3):
    """CBF 50 and ATT 1 everywhere."""
    signal = difference_signal(TIMING, Constants(), np.full(SHAPE, 50.0), 1.0, t1_tissue=t1)
    return {
        "mask_file": saved("mask.nii", np.ones(SHAPE, bool)),
        "differences_file": saved("differences.nii", signal),
        "difference_timing": TIMING,
        "constants": Constants(),
    }


def fine_t1_map(scale=1.0, shift=0.0, hole=np.s_[:0]):
    """1.6 s on the left and 0.9 s on the right, on a flipped 2 mm grid."""
    t1 = np.where(np.indices((16, 16, 12))[0] >= 8, 1.6, 0.9) * scale
    t1[hole] = np.nan
    affine = np.array([[-2.0, 0, 0, 29 + shift], [0, 2, 0, -1], [0, 0, 2, -2], [0, 0, 0, 1]])
    return saved("t1.nii.gz", t1, affine)


@pytest.mark.parametrize("reject", [True, False])
def test_subtraction_drops_an_outlier_and_keeps_the_table_aligned(reject):
    delays = np.repeat(np.tile([0.5, 1.5], 5), 2)
    series = 100 + np.random.default_rng(0).normal(0, 0.05, (*SHAPE, 20)) + np.tile([0, 1], 10) * delays
    series[:2, ..., 6] += 30
    acquisition = Acquisition("PCASL", ["label", "control"] * 10, 1.8, delays)
    inputs = {"series_file": saved("asl.nii", series), "mask_file": saved("mask.nii", np.ones(SHAPE, bool))}
    outputs = Subtraction(**inputs, acquisition=acquisition, reject_outliers=reject).run().outputs
    assert outputs.excluded_volumes == ([6, 7] if reject else [])
    medians = np.median(load_image(outputs.deltam_file).data, axis=(0, 1, 2))
    assert len(medians) == 10 - reject
    np.testing.assert_allclose(medians, outputs.difference_timing.delays, atol=0.06)


@pytest.mark.parametrize("estimator", ["nle2", "nle3", "bayes", "two-stage"])
def test_each_workflow_publishes_maps_with_their_sd(estimator, tmp_path):
    workflow = Workflow("fit_wf")
    workflow.add_nodes([Node(EstimatorFit(estimator=ESTIMATORS[estimator], **fit_inputs()), "fit")])
    outputs = run_workflow(workflow, tmp_path / "work")["fit"]
    # These delays hardly show dispersion, so bayes assumes the usual.
    np.testing.assert_allclose(
        load_image(outputs.cbf_file).data, 50, rtol=0.025 if estimator == "bayes" else 0.015
    )
    np.testing.assert_allclose(load_image(outputs.maps["att"]).data, 1, atol=0.02)
    published = {Path(path).name for path in outputs.derivatives}
    assert {f"desc-sd_{suffix}.nii.gz" for suffix in outputs.maps} <= published
    assert outputs.record["Estimator"] == estimator
    assert outputs.record["BloodM0Convention"] == "tissue M0 / partition coefficient"


def test_relative_cbf_is_not_in_units_of_flow():
    outputs = NLE2Fit(**fit_inputs(), relative=True).run().outputs
    assert Path(outputs.cbf_file).name == "desc-relative_cbf.nii.gz"
    np.testing.assert_allclose(load_image(outputs.cbf_file).data, 1, rtol=1e-5)
    assert json.loads(Path("desc-relative_cbf.json").read_text())["Units"] == "arbitrary"


@pytest.mark.parametrize(
    ("options", "warning"),
    [({}, None), ({"scale": 1000}, "map-milliseconds"), ({"hole": np.s_[::2, ::2]}, None)],
)
def test_a_t1_map_is_used_on_any_grid(options, warning):
    outputs = (
        NLE2Fit(**fit_inputs(np.where(LEFT, 1.6, 0.9)), t1_map_file=fine_t1_map(**options)).run().outputs
    )
    np.testing.assert_allclose(load_image(outputs.cbf_file).data, 50, rtol=1e-3)
    assert [message.code for message in outputs.record["Warnings"]] == ([warning] if warning else [])
    assert "t1.nii.gz" in outputs.record["Constants"]["T1Tissue"]["Source"]


def test_a_gap_in_a_t1_map_gets_the_default_and_a_warning():
    t1 = np.where(LEFT, 1.6, 0.9)
    t1[:, :2] = 1.3
    outputs = NLE2Fit(**fit_inputs(t1), t1_map_file=fine_t1_map(hole=np.s_[:, :4])).run().outputs
    np.testing.assert_allclose(load_image(outputs.cbf_file).data, 50, rtol=1e-3)
    (warning,) = outputs.record["Warnings"]
    assert warning.code == "map-gaps" and "25%" in warning


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shift": 500}, " 0%"),
        ({"scale": 40}, r"median.* \d\d\b"),
        ({"scale": 0}, "above 0"),
    ],
)
def test_an_unusable_t1_map_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=rf"t1\.nii\.gz.*{message}"):
        NLE2Fit(**fit_inputs(), t1_map_file=fine_t1_map(**options)).run()


def test_t1_by_tissue_needs_and_uses_tissue_maps():
    inputs = {**fit_inputs(np.where(LEFT, 1.6, 1.0)), "t1_by_tissue": (1.6, 1.0)}
    with pytest.raises(InputError, match=r"--t1-tissue.*tissue maps"):
        NLE2Fit(**inputs).run()
    tissues = saved("tissues.nii", np.stack([LEFT, ~LEFT, 0 * LEFT], axis=3).astype(float))
    outputs = NLE2Fit(**inputs, tissue_file=tissues).run().outputs
    np.testing.assert_allclose(load_image(outputs.cbf_file).data, 50, rtol=1e-3)
    assert "t1-tissue-unused" in [note.code for note in ConsensusFit(**inputs).run().outputs.record["Notes"]]


def test_the_physiology_reaches_the_estimator():
    inputs = fit_inputs() | {"difference_timing": Acquisition("PCASL", ["deltam"] * 6, 1.8, 1.8)}
    records = [BayesFit(**inputs, **given).run().outputs.record for given in ({}, {"physiology": RODENT})]
    assert [record["ATTPrior"]["Mean"] for record in records] == [1.3, 0.3]


def test_an_image_on_another_grid_is_refused():
    with pytest.raises(InputError, match=r"m0\.nii.*grid.*mask\.nii"):
        NLE2Fit(**fit_inputs(), m0_file=saved("m0.nii", np.ones(SHAPE), np.eye(4))).run()
