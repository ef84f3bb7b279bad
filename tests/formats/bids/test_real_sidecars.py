"""Published sidecars, each with an image of known CBF. The true timing is typed here from each protocol."""

import json
import shutil

import numpy as np
import pytest

from aslflow import InputError
from aslflow.formats.bids.reader import read_run

_MULTIBAND_DELAYS = np.repeat([0.2, 0.7, 1.2, 1.7, 2.2, 0], [12, 12, 12, 20, 30, 4])
# Label duration, delay and TR; the efficiency; the separate M0's recovery; and the rest of the signal model.
PROTOCOLS = {
    "asl001": ((1.45, 2.025, 2.0), 0.85 * 0.75, None, {}),  # GE's product sequence
    "asl002": ((1.8, 2.0, 4.57), 0.85 * 0.95**2, 9, {"suppressed": True}),
    "asl003": (
        (0.7, np.repeat(0.3 * np.arange(1, 11), 2), 3.5),
        0.98 * 0.95**2,
        6,
        {"suppressed": True, "pulsed": True, "kinetic": True},
    ),
    "asl004": (
        (1.4, np.repeat(0.25 * np.arange(1, 7), 16), 4.05),
        0.88 * 0.95**2,
        4.8,
        {"suppressed": True, "kinetic": True},
    ),
    "asl005": ((1.8, 2.0, 4.95), 0.85 * 0.95**4, 4.95, {"suppressed": True}),
    "2d_mb_pcasl": ((1.5, _MULTIBAND_DELAYS, [3.58] * 88 + [8] * 2), 0.85, None, {"kinetic": True}),
    "ds000240": ((1.6, 1.5, 3.5), 0.72, None, {"suppressed": True}),
    # The separate M0 is not the one that M0Type names, so its wrong level must not matter.
    "ds004146_ses01": ((1.5, 1.5, 4.8), 0.85, 1.0, {"suppressed": True}),
    "ds004856": ((1.65, 1.525, 4.15085), 0.85, None, {}),
    "ds006131_v2": ((1.8, 1.8, 5.0), 0.85 * 0.95**4, 5, {"suppressed": True}),
}
REFUSALS = {
    "ds004215_pld2025": (
        "ArterialSpinLabelingType is missing",
        "ASLContrastTechnique",
        "M0Type",
        "BackgroundSuppression",
    ),
    "ds005687_rat": (),
    "dcm2niix_siemens_pcasl2d": (
        "PostLabelingDelay is missing",
        "PostLabelDelay (0.2)",
        "LabelingDuration is missing",
        "NumRFBlocks",
    ),
    "dcm2niix_siemens_pcasl2d_multipld": (
        "InitialPostLabelDelay",
        "TagDuration (1.4)",
        "M0Type",
        "BackgroundSuppression",
    ),
}


@pytest.fixture
def place(shared_data, dataset, make_head):
    """Copy a set into the dataset, with a head that has its number of slices; gives the run's stem."""

    def copy(name, **head):
        source = shared_data / "sidecars" / name
        if (source / "Ref").is_dir():
            (sidecar,) = (path for path in source.rglob("*.json") if "_m0_" not in path.name)
            shutil.copyfile(sidecar, dataset.path("sub-01_asl.json"))
        else:
            for path in source.rglob("sub-*.*"):
                target = dataset.root / path.relative_to(source)
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, target)
        (sidecar,) = dataset.root.rglob("*_asl.json")
        slices = np.array(json.loads(sidecar.read_text()).get("SliceTiming", [0] * 8))
        dataset.head = make_head((14, 14, len(slices)), **head)
        return sidecar.name.removesuffix("_asl.json"), slices

    return copy


def test_every_set_is_covered(shared_data):
    assert {path.name for path in (shared_data / "sidecars").iterdir() if path.is_dir()} == {
        *PROTOCOLS,
        *REFUSALS,
    }


@pytest.mark.parametrize("name", PROTOCOLS)
def test_true_cbf(dataset, place, name):
    stem, slices = place(name)
    timing, alpha, m0_recovery, model = PROTOCOLS[name]
    (context,) = dataset.root.rglob("*_aslcontext.tsv")
    types = context.read_text().split()[1:]
    dataset.image(
        f"{stem}_asl.nii.gz", dataset.head.series(types, *timing, alpha=alpha, slices=slices, **model)
    )
    if m0_recovery:
        dataset.image(f"{stem}_m0scan.nii.gz", dataset.head.recovered(m0_recovery))
    if not model.get("kinetic"):
        dataset.assert_true_cbf(stem=stem)
        return
    # A slice that is only read once the whole bolus has arrived cannot tell ATT, so CBF leans on a prior.
    found, head = dataset.assert_true_cbf(stem=stem, tolerance=0.05).data, dataset.head
    timed = head.core & (np.min(timing[1][timing[1] > 0]) + slices < 1.0)
    np.testing.assert_allclose(found[timed], head.cbf[timed], rtol=0.02)


@pytest.mark.parametrize("name", REFUSALS)
def test_refusal_lists_all_that_is_missing(dataset, place, name):
    stem, _ = place(name)
    image = dataset.image(f"{stem}_asl.nii.gz", dataset.head.series(["label", "control"]))
    with pytest.raises(InputError) as refusal:
        read_run(image)
    for words in (f"{stem}_aslcontext.tsv is missing", *REFUSALS[name]):
        assert words in str(refusal.value)


def test_rat_once_it_has_a_context_table(dataset, place):
    stem, slices = place("ds005687_rat", field_of_view=(20, 24, 14))
    types = ["label", "control"] * 20
    dataset.path(f"{stem}_aslcontext.tsv").write_text("\n".join(types))
    # Blood T1 continues the line from 1.65 s at 3 T to 2.1 s at 7 T.
    dataset.image(
        f"{stem}_asl.nii.gz", dataset.head.series(types, 3.0, 0.3, 3.4979, t1_blood=2.370, slices=slices)
    )
    assert "milliseconds" in dataset.assert_true_cbf(stem=stem).remarks
