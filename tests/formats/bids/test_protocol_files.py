"""Timing tables to sidecars and back, and ExploreASL's time-encoding keys."""

import json
import math

import numpy as np
import pytest

from aslflow import InputError
from aslflow.formats.bids.sidecar import read_acquisition
from aslflow.formats.bids.writer import write_protocol
from aslflow.models.estimators.fingerprint.schedule import default_schedule
from aslflow.models.scan.acquisition import Acquisition
from aslflow.models.scan.readout.encoding import hadamard_encoding

PAIRS = ("label", "control") * 2
# As ExploreASL's decoder lists them, without the first row; + is control.
NAMED = {
    ("Hadamard", 4): "+-+- ++-- +--+",
    ("Walsh", 4): "+-+- +--+ ++--",
    ("Hadamard", 8): "+--+-++- ++----++ +-+--+-+ ++++---- +--++--+ ++--++-- +-+-+-+-",
    ("Walsh", 8): "+-+-+-+- +-+--+-+ +--+-++- +--++--+ ++--++-- ++----++ ++++----",
}


def encoded(size):
    encoding = hadamard_encoding([0.125 * (size - block) for block in range(size - 1)])
    delays = np.repeat([0.25, 0.375], size)
    return Acquisition("PCASL", encoding.volume_types * 2, encoding.duration, delays, 12, encoding=encoding)


@pytest.mark.parametrize(
    "acquisition",
    [
        Acquisition("PCASL", ("m0scan", *PAIRS), [0, 1, 1, 2, 2], [0, 0, 0, 1.5, 1.5], [9, 3, 3, 4, 4]),
        Acquisition(
            "CASL", ["deltam"], 2, 1, 4, 70, slice_offsets=[0.1, 0], slice_axis=1, background_suppression=True
        ),
        Acquisition("PASL", PAIRS, 0.7, 1.8, 3, cutoff="QUIPSS"),
        Acquisition("PASL", PAIRS, math.inf, [1, 1, 2, 2], 3),
        default_schedule(60, 40, slice_offsets=[0]),
        *map(encoded, (4, 8, 12)),
    ],
)
def test_round_trip(tmp_path, acquisition):
    sidecar, _ = write_protocol(tmp_path, acquisition, prefix="sub-01")
    assert read_acquisition(sidecar) == acquisition


def read(tmp_path, context=None, **fields):
    sidecar = {"ArterialSpinLabelingType": "PCASL", "LabelingDuration": 0.4, **fields}
    (tmp_path / "asl.json").write_text(json.dumps(sidecar))
    if context:
        (tmp_path / "aslcontext.tsv").write_text("\n".join(context))
    return read_acquisition(tmp_path / "asl.json")


@pytest.mark.parametrize("delays", [[1, 2], [1, 1, 2, 2]])
def test_pairs_are_assumed_without_a_context_table(tmp_path, delays):
    acquisition = read(tmp_path, PostLabelingDelay=delays)
    assert (acquisition.volume_types, acquisition.delays) == (PAIRS, (1, 1, 2, 2))


@pytest.mark.parametrize(("maker", "label"), [("Siemens", "-"), ("Philips", "+")])
@pytest.mark.parametrize(("name", "size"), NAMED)
def test_named_matrices_are_exploreasls(tmp_path, name, size, maker, label):
    delays = [9, *(0.6 + 0.4 * np.arange(size - 1))]
    keys = {"TimeEncodedMatrixType": name, "TimeEncodedMatrixSize": size, "Manufacturer": maker}
    acquisition = read(tmp_path, ["label"] * size, PostLabelingDelay=delays, **keys)
    # The last row has the longest delay, so its block is played first.
    played = [[int(sign == label) for sign in row] for row in NAMED[name, size].split()][::-1]
    assert np.array(acquisition.encoding.matrix).T.tolist() == played
    np.testing.assert_allclose(acquisition.encoding.block_delays(acquisition.delays[0]), delays[:0:-1])


def test_an_unfinished_cycle_is_left_out(tmp_path):
    keys = {"TimeEncodedMatrixType": "Walsh", "TimeEncodedMatrixSize": 4}
    acquisition = read(tmp_path, ["m0scan"] + ["label"] * 6, PostLabelingDelay=[0.2, 0.6, 1.0], **keys)
    assert acquisition.volume_types == ("m0scan", "control", "label", "label", "label", "n/a", "n/a")


def test_decoded_volumes_are_plain_differences(tmp_path):
    acquisition = read(tmp_path, ["deltam"] * 3, PostLabelingDelay=[0.2, 0.6, 1.0], TimeEncodedMatrixSize=4)
    assert acquisition.encoding is None and acquisition.n_measurements == 3


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"PostLabelingDelay": 0.2}, "adjoining blocks"),
        ({"PostLabelingDelay": [0.2, 0.6, 1.0, 0]}, "adjoining blocks"),
        ({"TimeEncodedMatrixSize": 12}, "Give the matrix"),
        ({"TimeEncodedMatrix": [[0, 0], [0, 1]]}, "-1 for label"),
        ({"TimeEncodedMatrix": [[1, 1, 1, 1], *[[1, -1, 1, -1]] * 3]}, "cannot be decoded"),
    ],
)
def test_doubtful_encodings_are_refused(tmp_path, fields, words):
    keys = {
        "TimeEncodedMatrixType": "Hadamard",
        "TimeEncodedMatrixSize": 4,
        "PostLabelingDelay": [0, 0.2, 0.6, 1.0],
    }
    with pytest.raises(InputError, match=words):
        read(tmp_path, ["label"] * 12, **{**keys, **fields})
