"""From M0 images to fractions of blood M0, against arithmetic done here."""

import nibabel as nib
import numpy as np
import pytest

from aslflow.formats import M0Source
from aslflow.interfaces import Calibration, M0Scaling
from aslflow.models import Acquisition, Constants
from aslflow.models.scan.physiology import ADULT, RODENT

SHAPE = (8, 8, 4)
CONSTANTS = Constants(t1_tissue=1.1, partition_coefficient=0.7)
PAIR = Acquisition("PCASL", ["label", "control"], 1.8, 1.8, 4.0)


@pytest.fixture
def save(tmp_path):
    def save(name, values):
        data = np.ones(SHAPE + np.shape(values), np.float32) * np.float32(values)
        nib.Nifti1Image(data, np.diag([20.0, 20, 20, 1])).to_filename(tmp_path / f"{name}.nii")
        return tmp_path / f"{name}.nii"

    return save


def middle(path):
    return nib.load(path).get_fdata()[4, 4, 2]


def test_differences_become_fractions_of_the_m0_of_blood(save, tmp_path):
    (folder := tmp_path / "step").mkdir()
    scaling = M0Scaling(
        deltam_file=save("deltam", [6.0, 3.0]),
        difference_timing=Acquisition("PCASL", ["deltam"] * 2, 1.8, 1.8),
        mask_file=save("mask", 1),
        m0_file=save("tissue", 700),
        constants=CONSTANTS,
    )
    assert middle(scaling.run(cwd=folder).outputs.differences_file) == pytest.approx([0.006, 0.003])


@pytest.mark.parametrize(
    ("source", "stored", "tissue", "measured"),
    [
        (M0Source("separate", recovery_times=(2.0,)), 800 * (1 - np.exp(-2 / 1.1)), 800, True),
        (
            M0Source("separate", recovery_times=(2.0,), inverted=True),
            800 * (1 - 2 * np.exp(-2 / 1.1)),
            800,
            True,
        ),
        (M0Source("estimate", estimate=1000.0), None, 700, True),
        (M0Source("controls", recovery_times=(4.0,)), None, 600 / (1 - np.exp(-4 / 1.1)), False),
    ],
)
def test_each_kind_of_m0_gives_that_of_tissue(save, tmp_path, source, stored, tissue, measured):
    step = Calibration(
        source=source,
        series_file=save("series", [595.0, 600.0] if stored is None else [965.0, 970.0]),
        acquisition=PAIR,
        mask_file=save("mask", 1),
        m0_volumes_file=stored and save("volumes", [stored]),
        constants=CONSTANTS,
        m0_scale=1.25,
    )
    outputs = step.run(cwd=tmp_path).outputs
    assert middle(outputs.m0_file) == pytest.approx(1.25 * tissue, rel=1e-5)
    assert (outputs.m0_measured, outputs.relative, outputs.record["Warnings"]) == (measured, False, [])


@pytest.mark.parametrize(
    ("voxel", "physiology", "fwhm", "relative"),
    [(20, None, 5, True), (1.66, None, 0.54, False), (1.66, ADULT, 5, True), (6.2, RODENT, 2, False)],
)
def test_the_population_sets_the_smoothing_and_the_largest_label(tmp_path, voxel, physiology, fwhm, relative):
    def calibrate(label):
        for name, values in {"series": [600 * (1 - label), 600], "mask": 1}.items():
            data = np.ones(SHAPE + np.shape(values), np.float32) * np.float32(values)
            nib.Nifti1Image(data, np.diag([voxel, voxel, voxel, 1])).to_filename(tmp_path / f"{name}.nii")
        step = Calibration(
            source=M0Source("controls", recovery_times=(4.0,)),
            series_file=tmp_path / "series.nii",
            acquisition=PAIR,
            mask_file=tmp_path / "mask.nii",
            constants=CONSTANTS,
            **({"physiology": physiology} if physiology else {}),
        )
        return step.run(cwd=tmp_path).outputs

    assert calibrate(0.029).record["M0"]["SmoothingFWHM"] == fwhm
    assert [calibrate(label).relative for label in (0.031, 0.149, 0.151)] == [relative, relative, True]
