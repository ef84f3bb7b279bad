"""Whatever is done to a sidecar, a table or a header, the answer is a result or our own error."""

import gzip
import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aslflow import AslflowError
from aslflow.formats.bids.layout import read_filter
from aslflow.formats.bids.sidecar import read_acquisition
from aslflow.formats.io.images import load_image
from aslflow.formats.io.tables import read_numbers, read_table
from aslflow.models.scan.acquisition import VOLUME_TYPES
from aslflow.pipelines.check import check_run
from aslflow.pipelines.settings import Settings

PAIRS = ("label", "control") * 2
STARTS = [
    {"M0Type": "Separate", "MRAcquisitionType": "2D", "SliceTiming": [0, 0.1]},
    {"ArterialSpinLabelingType": "PASL", "BolusCutOffFlag": True, "BolusCutOffDelayTime": [0.7, 1.6]},
    {"Fingerprinting": True, "LabelingDuration": [1, 0, 0.2, 0.2], "M0Type": "Absent"},
    {
        "TimeEncodedMatrixType": "Walsh",
        "TimeEncodedMatrixSize": 4,
        "PostLabelingDelay": [0, 0.2, 0.6, 1],
        "LabelingDuration": 0.4,
    },
]
KEYS = sorted(
    {key for start in STARTS for key in start}
    | {"RepetitionTimePreparation", "RepetitionTime", "FlipAngle", "EchoTime", "InversionTime", "M0Estimate"}
    | {"BackgroundSuppression", "BackgroundSuppressionNumberPulses", "MagneticFieldStrength", "Manufacturer"}
    | {
        "SliceEncodingDirection",
        "IntendedFor",
        "TimeEncodedMatrix",
        "LabelingEfficiency",
        "NumberOfExcitations",
    }
    | {"TotalAcquiredPairs", "BolusCutOffTechnique", "PhaseEncodingDirection", "Units"}
)
NUMBERS = st.sampled_from([0, 1, -1, 2, 4, 0.3, 1.8, 1e-9, 1800, 1e308, 10**400]) | st.floats()
WORDS = st.sampled_from(
    ["", "-", "n/a", "Estimate", "Included", "PASL", "GE", "Philips", "i-", "2D", "\ud800"]
)
VALUES = st.one_of(
    NUMBERS,
    WORDS,
    st.lists(NUMBERS, max_size=5),
    st.lists(st.lists(st.sampled_from([1, -1]), min_size=4, max_size=4), max_size=4),
    st.recursive(
        st.none() | st.booleans() | st.text(max_size=4) | NUMBERS,
        lambda inner: st.lists(inner, max_size=2) | st.dictionaries(WORDS, inner, max_size=2),
        max_leaves=4,
    ),
)
CHANGES = st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=3)
SPLICES = st.lists(
    st.tuples(
        st.integers(0, 400),
        st.integers(0, 6),
        st.binary(max_size=4)
        | st.sampled_from([b"\t", b"\n", b",", b";", b'"', b"#", b" ", b"\xff\xfe", b"[" * 3000]),
    ),
    min_size=1,
    max_size=4,
)


def spliced(content, splices):
    for position, length, insert in splices:
        start = position % (len(content) + 1)
        content = content[:start] + insert + content[start + length :]
    return content


@pytest.fixture(scope="module")
def scratch(tmp_path_factory, make_dataset):
    return make_dataset(tmp_path_factory.mktemp("mutated"))


def assert_sound(dataset, image):
    result = check_run(image, dataset.root, Settings())
    assert result.error or "nan" not in result.description.get("timing", "")
    with suppress(AslflowError):
        assert np.isfinite(read_acquisition(dataset.path("sub-01_asl.json")).times).all()


@settings(max_examples=500)
@given(
    st.sampled_from(STARTS),
    CHANGES,
    CHANGES,
    st.just(PAIRS) | st.lists(st.sampled_from(VOLUME_TYPES), min_size=3, max_size=4),
)
def test_any_values(scratch, start, changes, m0_changes, context):
    scratch.m0(data=np.ones((2, 2, 2, 2)), **m0_changes)
    assert_sound(scratch, scratch.run("sub-01", context, np.ones((2, 2, 2, 4)), **{**start, **changes}))


@settings(max_examples=150)
@given(st.sampled_from(["asl.json", "aslcontext.tsv", "m0scan.json"]), SPLICES)
def test_any_bytes_in_a_run(scratch, ending, splices):
    scratch.m0(data=np.ones((2, 2, 2)))
    image, path = (
        scratch.run("sub-01", PAIRS, np.ones((2, 2, 2, 4)), **STARTS[0]),
        scratch.path(f"sub-01_{ending}"),
    )
    path.write_bytes(spliced(path.read_bytes(), splices))
    assert_sound(scratch, image)


@settings(max_examples=300)
@given(st.sampled_from([b"a\tb\n1\t2.5\n3\t4\n", b"Title\n\na;b\n1,5;2\n", b"1\n2\n", b"#\n1 2\n"]), SPLICES)
def test_any_bytes_in_a_table(scratch, content, splices):
    path = scratch.path("table.tsv")
    path.write_bytes(spliced(content, splices))
    for columns in ([], ["a"], ["a", "b"]):
        with suppress(AslflowError):
            assert len({len(cells) for cells in read_table(path, columns).values()}) <= 1
        with suppress(AslflowError):
            assert np.isfinite(list(read_numbers(path, columns).values())).all()


@settings(max_examples=100)
@given(st.dictionaries(st.sampled_from(["run", "session", "regex_search", "x"]), VALUES | st.just("(")))
def test_any_filter(scratch, query):
    scratch.path("filter.json").write_text(json.dumps({"asl": query}))
    with suppress(AslflowError):
        assert read_filter(scratch.path("filter.json")).matches(scratch.path("sub-1_run-1_asl.nii")) in (
            True,
            False,
        )


@settings(max_examples=400)
@given(
    st.lists(
        st.tuples(
            st.integers(20, 62) | st.integers(126, 175),
            st.sampled_from([0, 1, 5, 0x7F80, 0x7FFF, 0xFFFF]) | st.integers(0, 0xFFFF),
        ),
        max_size=4,
    ),
    st.booleans(),
)
def test_any_header(scratch, changes, packed):
    words = np.frombuffer(scratch.image("image.nii", np.ones((3, 3, 3, 2))).read_bytes(), np.uint16).copy()
    for position, value in changes:
        words[position] = value
    scratch.path("image.nii").write_bytes(gzip.compress(words.tobytes()) if packed else words.tobytes())
    with suppress(AslflowError):
        image = load_image(scratch.path("image.nii"), 4)
        assert np.isfinite(image.data).all() and np.isfinite(np.linalg.inv(image.affine)).all()
