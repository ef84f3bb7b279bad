import io
import json
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from aslflow import InputError
from aslflow.formats.derivatives.network import (
    cache_name,
    cached_networks,
    read_networks,
    user_cache,
    write_networks,
)
from aslflow.models.estimators.fingerprint.schedule import default_schedule
from aslflow.models.estimators.fingerprint.training import train_networks
from aslflow.models.scan.constants import Constants

SCHEDULE = default_schedule(40, 40, slice_offsets=[0, 0.05])


@pytest.fixture(scope="module")
def networks():
    return train_networks(SCHEDULE, Constants(t1_blood=1.5), samples=10_000)


@pytest.fixture
def path(networks, tmp_path):
    return write_networks(tmp_path / "network.bin", networks)


def rewrite(path, change):
    arrays = dict(np.load(path))
    arrays["metadata"] = json.loads(str(arrays["metadata"]))
    change(arrays)
    buffer = io.BytesIO()
    np.savez(buffer, **{**arrays, "metadata": json.dumps(arrays["metadata"])})
    path.write_bytes(buffer.getvalue())


def test_round_trip_gives_the_same_estimates(networks, path):
    again = read_networks(path)
    series, offsets = np.random.default_rng(0).uniform(0.5, 1, (5, 40)), np.full(5, 0.05)
    np.testing.assert_array_equal(again.predict(series, offsets), networks.predict(series, offsets))
    assert again.schedule == SCHEDULE and again.constants.t1_blood == 1.5
    assert again.held_out_rmse == networks.held_out_rmse


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda a: a["metadata"].update(FormatVersion=2), r"FormatVersion\D+2"),
        (lambda a: a["metadata"].update(Noise="much"), "damaged"),
        (lambda a: a["metadata"].pop("Schedule"), "damaged"),
        (lambda a: a.pop("cbf_weights3"), "layer of cbf is missing"),
        (lambda a: a["att_weights0"].fill(np.nan), "not finite"),
        (lambda a: a.update(att_biases0=np.array([print] * 10)), "damaged"),
    ],
)
def test_refuses_a_changed_file(path, change, words):
    rewrite(path, change)
    with pytest.raises(InputError, match=words) as refusal:
        read_networks(path)
    assert str(path) in str(refusal.value)


def test_refuses_other_files(path):
    whole = path.read_bytes()
    for content in (b"", b"{}", pickle.dumps({}), whole[:-200], whole[:900] + b"\0" * 99 + whole[999:]):
        path.write_bytes(content)
        with pytest.raises(InputError, match="not a network file"):
            read_networks(path)


def test_cache_name_follows_what_training_depends_on():
    name = cache_name(SCHEDULE, Constants(), seed=0)
    assert name == cache_name(replace(SCHEDULE, slice_offsets=[0.05, 0]), Constants(t1_tissue=1.0), seed=0)
    others = [
        cache_name(SCHEDULE, Constants(), seed=1),
        cache_name(SCHEDULE, Constants(labeling_efficiency=0.8), seed=0),
        cache_name(replace(SCHEDULE, delays=0.06), Constants(), seed=0),
        cache_name(replace(SCHEDULE, volume_types=SCHEDULE.volume_types[::-1]), Constants(), seed=0),
    ]
    assert len({name, *others}) == 5


def test_jobs_that_start_together_train_once(networks, tmp_path):
    trainings, together = [], threading.Barrier(6)

    def train():
        trainings.append(1)
        time.sleep(0.2)
        return networks

    def job(_):
        together.wait()
        return cached_networks("a.npz", [tmp_path], train).held_out_rmse

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(job, range(6))) == [networks.held_out_rmse] * 6
    assert len(trainings) == 1


def test_cache_mends_a_damaged_file_and_passes_over_an_unwritable_folder(networks, path, tmp_path):
    unwritable, second = path / "cache", tmp_path / "second"
    assert cached_networks("a.npz", [unwritable], lambda: networks) is networks
    second.mkdir()
    (second / "a.npz").write_bytes(b"half")
    cached_networks("a.npz", [unwritable, second], lambda: networks)
    assert cached_networks("a.npz", [unwritable, second], pytest.fail).samples == networks.samples


def test_user_cache_follows_the_environment(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("ASLFLOW_CACHE_DIR", str(tmp_path / "own"))
    assert user_cache() == tmp_path / "own" / "networks"
    monkeypatch.delenv("ASLFLOW_CACHE_DIR")
    assert user_cache() == tmp_path / "aslflow" / "networks"
