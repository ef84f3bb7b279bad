"""Locks, also on file systems that have no flock."""

import errno
import os
import socket
import threading
import time

import pytest

from aslflow import AslflowError
from aslflow.formats.io import locks


def refuse_flock(monkeypatch, number):
    def flock(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr(locks, "_LEASE_S", 0.6)


def contend(folder, events):
    def take():
        with locks.locked(folder, "run", lambda: events.append("waits")):
            events.append("second")

    (thread := threading.Thread(target=take, daemon=True)).start()
    return thread


@pytest.mark.parametrize("number", [None, errno.ENOSYS])
def test_a_living_holder_keeps_its_lock_for_longer_than_a_lease(tmp_path, monkeypatch, number):
    if number:
        refuse_flock(monkeypatch, number)
        monkeypatch.setattr(locks, "_LEASE_S", 1.5)
    events = []
    with locks.locked(tmp_path, "run"):
        thread = contend(tmp_path, events)
        thread.join(2.5 if number else 0.5)
        events.append("first")
    thread.join(20)
    assert events == ["waits", "first", "second"]


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_the_lock_of_a_job_that_died_on_another_node_lapses(tmp_path, monkeypatch, number):
    refuse_flock(monkeypatch, number)
    with locks.locked(tmp_path, "run"):
        left = {path: path.read_text() for path in (tmp_path / ".locks").iterdir()}
    assert socket.gethostname() in "".join(left.values())
    for path, text in left.items():
        path.write_text(text.replace(socket.gethostname(), "another-node"))
    events, start = [], time.monotonic()
    contend(tmp_path, events).join(20)
    assert events == ["waits", "second"]
    assert time.monotonic() - start >= 0.6


@pytest.mark.parametrize(("number", "blamed"), [(errno.ENOSPC, True), (errno.EIO, False)])
def test_only_a_full_disk_is_blamed_on_free_space(tmp_path, monkeypatch, number, blamed):
    refuse_flock(monkeypatch, number)
    with pytest.raises(AslflowError, match=os.strerror(number)) as caught, locks.locked(tmp_path, "run"):
        pass
    assert ("free space" in str(caught.value)) == blamed
