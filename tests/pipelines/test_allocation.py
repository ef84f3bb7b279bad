import os

import pytest

from aslflow.pipelines.execution import resources


@pytest.fixture(autouse=True)
def large_host(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")


def test_slurm_allocation_wins_over_the_host(monkeypatch):
    assert resources.available_cpus() == 64
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "8")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "256")
    assert (resources.available_cpus(), resources.available_memory_gb()) == (3, 0.75)


def test_a_parent_control_group_limits_its_children(tmp_path):
    (tmp_path / "membership").write_text("0::/job/step\n")
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/step/memory.max").write_text("max\n")
    (tmp_path / "job/memory.max").write_text(f"{2**29}\n")
    (tmp_path / "job/cpu.max").write_text("150000 100000\n")
    assert (resources.available_cpus(), resources.available_memory_gb()) == (2, 0.5)


@pytest.mark.parametrize(
    ("controllers", "mount"), [("cpu", "cpu"), ("cpu,cpuacct", "cpu,cpuacct"), ("cpuacct,cpu", "cpu")]
)
@pytest.mark.parametrize("limited", ["docker/1f", "."])  # a container sees its own group as the root
def test_a_version_1_quota(tmp_path, controllers, mount, limited):
    (tmp_path / "membership").write_text(f"4:memory:/docker/1f\n3:{controllers}:/docker/1f\n0::/\n")
    (folder := tmp_path / mount / limited).mkdir(parents=True, exist_ok=True)
    (folder / "cpu.cfs_period_us").write_text("50000\n")
    for quota, cpus in (("-1", 64), ("125000", 3)):
        (folder / "cpu.cfs_quota_us").write_text(f"{quota}\n")
        assert resources.available_cpus() == cpus
