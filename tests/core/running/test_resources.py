import os

import pytest
import qutip as qt

import pmrqmc_plugin as pmr
from pmrqmc_core.running import resources

V2 = "30 24 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw\n"
V1 = (
    "31 24 0:27 / /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "32 24 0:28 {} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
)


@pytest.fixture(autouse=True)
def _sixty_four_cpus(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    monkeypatch.delenv("QUTIP_NUM_PROCESSES", raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)


def lay_out(root, groups, mounts, limits):
    files = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text + "\n")


def version_1(folder, quota):
    prefix = f"cpu,cpuacct/{folder}/cpu.cfs"
    return {f"{prefix}_quota_us": str(quota), f"{prefix}_period_us": "100000"}


@pytest.mark.parametrize(
    ("groups", "mounts", "limits", "expected"),
    [
        ("0::/", V2, {"cpu.max": "250000 100000"}, 3),
        ("0::/", V2, {"cpu.max": "1000 100000"}, 1),
        ("0::/", V2, {"cpu.max": "max 100000"}, 64),
        ("0::/", V2, {"cpu.max": "9900000 100000"}, 64),
        ("0::/a/b", V2, {"a/cpu.max": "200000 100000", "a/b/cpu.max": "800000 100000"}, 2),
        ("0::/a", V2, {"other/cpu.max": "200000 100000"}, 64),
        ("3:cpu,cpuacct:/job\n2:cpuset:/", V1.format("/"), version_1("job", 400000), 4),
        ("3:cpu,cpuacct:/job", V1.format("/"), version_1("job", -1), 64),
        ("3:cpu,cpuacct:/docker/x", V1.format("/docker/x"), version_1(".", 500000), 5),
        ("0::/\nnonsense", "nonsense\n" + V2, {"cpu.max": "1 0"}, 64),
    ],
)
def test_cgroup_quotas_hold(tmp_path, groups, mounts, limits, expected):
    lay_out(tmp_path, groups, mounts, limits)
    assert resources.available_cpus() == expected


@pytest.mark.parametrize("name", ["QUTIP_NUM_PROCESSES", "SLURM_CPUS_PER_TASK"])
@pytest.mark.parametrize(("value", "expected"), [("6", 6), ("0", 64), ("", 64), ("many", 64)])
def test_a_variable_sets_the_default_of_a_run(fake, monkeypatch, name, value, expected):
    fake(work=500_000)
    monkeypatch.setenv(name, value)
    assert pmr.thermal_solve(qt.sigmax(), 1, target_tol=1, seeds=1).stats["chains"] == expected


def test_the_count_that_qutip_writes_down_does_not_lift_a_quota(tmp_path, monkeypatch):
    lay_out(tmp_path, "0::/", V2, {"cpu.max": "200000 100000"})
    monkeypatch.setenv("QUTIP_NUM_PROCESSES", "64")
    assert resources.available_cpus() == 2


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({"memory.max": "max"}, 8 << 30),
        ({"memory.max": str(3 << 30), "memory.stat": f"file 5\nanon {1 << 30}"}, 2 << 30),
    ],
)
def test_memory_is_the_least_of_the_machine_and_the_cgroup(tmp_path, limits, expected):
    lay_out(tmp_path, "0::/", V2, limits)
    (tmp_path / "proc/meminfo").write_text(f"MemTotal: {1 << 30} kB\nMemAvailable: {8 << 20} kB\n")
    assert resources.available_bytes() == expected
