"""The CPUs and memory that this job is allowed, which may be far less than its host has."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from lica_nipype.errors import InputError

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_GIGABYTES = {"K": 1e-6, "M": 1e-3, "G": 1.0, "T": 1e3}


def allowed_cpus() -> int:
    """Return the least of the affinity mask, the control groups' quotas and SLURM's allocation."""
    has_mask = hasattr(os, "sched_getaffinity")
    limits: list[float | None] = [len(os.sched_getaffinity(0)) if has_mask else os.cpu_count()]
    limits.append(_variable("SLURM_CPUS_PER_TASK") or _variable("SLURM_CPUS_ON_NODE"))
    for folder in _control_groups("cpu"):
        older = f"{_text(folder / 'cpu.cfs_quota_us')} {_text(folder / 'cpu.cfs_period_us')}"
        words = _text(folder / "cpu.max").split() or older.split()
        if len(words) == 2 and (quota := _positive(words[0])) and (period := _positive(words[1])):
            limits.append(quota / period)
    return max(1, int(min(filter(None, limits), default=1)))


def planning_processes(nprocs: int | None = None) -> int:
    """Return how many processes may check the inputs. They are few, as on a login node."""
    return min(nprocs or 4, 4, allowed_cpus())


def allowed_memory_gb() -> float:
    """Return the least of the host's memory, the control groups' limits and SLURM's allocation."""
    limits: list[int | None] = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    cpus = _variable("SLURM_CPUS_ON_NODE") or _variable("SLURM_CPUS_PER_TASK") or 1
    megabytes = _variable("SLURM_MEM_PER_NODE") or (_variable("SLURM_MEM_PER_CPU") or 0) * cpus
    limits.append(megabytes * 2**20)
    for folder in _control_groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += map(_positive, _text(folder / name).split())
    return min(filter(None, limits)) / 2**30


def parse_memory(text: str | float) -> float:
    """Return the gigabytes in `4G` or `4000M`. A bare number is megabytes, as in fMRIPrep."""
    match = re.fullmatch(
        r"([0-9]{1,15}(?:\.[0-9]+)?) ?(?:([KMGT])I?B?)?", str(text).strip().upper()
    )
    if not match or float(match[1]) == 0:
        raise InputError(f"--mem is {text!r}: give an amount such as 4G or 4000M.")
    return float(match[1]) * _GIGABYTES[match[2] or "M"]


def _positive(text: str) -> int | None:
    return int(text) or None if text.isdecimal() else None


def _variable(name: str) -> int | None:
    return _positive(os.environ.get(name, ""))


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control groups (version 1 or 2) and of their parents."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (_CGROUPS / controllers / folder for folder in (own, *own.parents))
