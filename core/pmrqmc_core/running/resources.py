"""How many CPUs this process may keep busy, and how much memory it may still take."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_VARIABLES = ("QUTIP_NUM_PROCESSES", "SLURM_CPUS_PER_TASK")
_ROOT = Path("/")


def available_cpus() -> int:
    """Return the least of the CPU affinity, the cgroup quotas and the variables' values.

    No variable may raise the count: QuTiP sets its own by itself, with no regard to quotas.
    """
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [affinity or 1, *map(_variable, _VARIABLES), *map(_quota, _cgroup_folders("cpu"))]
    return min(limit for limit in limits if limit > 0)


def available_bytes() -> float:
    """Return the least that the machine, the cgroups and the limit on address space have left."""
    rooms = [_entry("proc/meminfo", "MemAvailable:") * 1024 or _physical_bytes()]
    if limit := _entry("proc/self/limits", "Max address space"):
        rooms.append(limit - _entry("proc/self/status", "VmSize:") * 1024)
    for folder in _cgroup_folders("memory"):
        for name, used in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
            if limit := _entry(folder / name, ""):  # Cached files give way, so they do not count.
                rooms.append(limit - _entry(folder / "memory.stat", used))
    return min(rooms)


def _physical_bytes() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return math.inf


def _entry(path: str | Path, name: str) -> float:
    """Return the number after a name at the beginning of a line, or 0 if there is none."""
    found = re.search(rf"^{name}\s*(\d+)", _text(_ROOT / path), re.MULTILINE)
    return int(found[1]) if found else 0


def _variable(name: str) -> int:
    try:
        return int(os.environ.get(name, ""))
    except ValueError:
        return 0


def _quota(folder: Path) -> int:
    """Return a cgroup's quota in CPUs, rounded up, or 0 if it has none."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
        with contextlib.suppress(ValueError, ZeroDivisionError):
            quota, period = (int(word) for name in names for word in _text(folder / name).split())
            return -(-max(quota, 0) // period)
    return 0


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroups and of their ancestors, whose quotas hold too."""
    groups = {}
    for line in _text(_ROOT / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for kind, top, mount_point in _mounts(controller):
        if kind in groups:
            # A container sees only a subtree, whose top is mounted in place of the root.
            below = groups[kind].relative_to(top) if groups[kind].is_relative_to(top) else Path()
            yield from (mount_point / part for part in (below, *below.parents))


def _mounts(controller: str) -> Iterator[tuple[str, str, Path]]:
    """Yield the file system, the topmost cgroup and the folder of each mount of a controller."""
    for line in _text(_ROOT / "proc/self/mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        match mount.split(), system.split():
            case [_, _, _, top, folder, *_], [kind, *_, options]:
                if kind == "cgroup2" or (kind == "cgroup" and controller in options.split(",")):
                    yield kind, top, _ROOT / folder.lstrip("/")


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
