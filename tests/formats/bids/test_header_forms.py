"""Images whose sform and qform disagree."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec

from aslflow.pipelines import Settings
from aslflow.pipelines.planning import plan_job

SHIFT = from_matvec(np.eye(3), [0, 40, 0])


def codes(dataset, path, change, code=1):
    """Apply a change to an image's sform alone, and return the codes of the run's messages."""
    image = nib.Nifti1Image(nib.load(path).get_fdata(), None)
    image.set_qform(dataset.head.affine, 1)
    image.set_sform(change @ dataset.head.affine, code)
    image.to_filename(path)
    run = plan_job(dataset.path("sub-01_asl.nii.gz"), dataset.root, Settings()).run
    return [message.code for message in (*run.warnings, *run.notes) if path.name in message]


@pytest.mark.parametrize(
    ("change", "code", "expected"),
    [
        (np.eye(4), 2, []),
        (from_matvec(np.eye(3) + np.diag([0.3, 0], 1) * 0.01), 1, []),
        (np.diag([-1, 1, 1, 1]), 2, ["header-forms-differ"]),
        (np.diag([-1, -1, 1, 1]), 2, ["header-forms-differ"]),
        (SHIFT, 1, ["header-forms-differ"]),
        (SHIFT, 2, ["header-registered"]),
    ],
)
def test_what_counts_as_a_disagreement(dataset, change, code, expected):
    assert codes(dataset, dataset.run(), change, code) == expected


def test_the_m0_and_the_t1w_are_checked_too(dataset):
    dataset.run(context=("label", "control"), M0Type="Separate")
    m0 = dataset.m0(IntendedFor="perf/sub-01_asl.nii.gz")
    (t1w := dataset.root / "sub-01/anat/sub-01_T1w.nii.gz").parent.mkdir()
    t1w.write_bytes(m0.read_bytes())
    for path in (m0, t1w):
        assert codes(dataset, path, np.diag([-1, 1, 1, 1])) == ["header-forms-differ"]
