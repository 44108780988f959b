"""The memory and processor time that Linux's control groups, version 1 or 2, leave to a process.

A group's limit binds everything below it, so every ancestor counts. A file that is missing or
unreadable sets no limit.
"""

import math
import os
import re
from functools import lru_cache
from pathlib import Path, PurePosixPath

_UNLIMITED = 2**62  # version 1 writes "no limit" as the last whole page below 2**63


def memory_left(root: str = "/") -> float:
    """Bytes until the nearest limit. Page cache is free, since the kernel gives it back."""
    left = math.inf
    for version, folders in _groups(root, "memory"):
        for folder in folders:
            if version == 2:
                # Above memory.high a process is not killed, but all but stopped.
                limit = min(_number(f"{folder}/memory.{name}") for name in ("max", "high"))
            else:
                limit = _number(f"{folder}/memory.limit_in_bytes")
                if folder == folders[0]:  # this also tells of ancestors that a container hides
                    limit = min(limit, _statistic(_stat(folder), "hierarchical_memory_limit"))
            if limit < _UNLIMITED:
                left = min(left, limit - _memory_used(version, folder))
    return max(left, 0)


def cpu_quota(root: str = "/") -> float:
    """The cores' worth of time that the tightest quota allows."""
    cores = math.inf
    for version, folders in _groups(root, "cpu"):
        for folder in folders:
            if version == 2:
                quota, _, period = _text(f"{folder}/cpu.max").partition(" ")
            else:
                quota, period = (_text(f"{folder}/cpu.cfs_{n}_us") for n in ("quota", "period"))
            if quota.isdecimal() and period.isdecimal() and int(period):
                cores = min(cores, int(quota) / int(period))
    return cores


def _memory_used(version: int, folder: str) -> float:
    usage, prefix = ("current", "") if version == 2 else ("usage_in_bytes", "total_")
    stat = _stat(folder)
    # Not "file" or "cache": those include tmpfs and shared memory, which cannot be dropped.
    lists = (f"{prefix}active_file", f"{prefix}inactive_file", "slab_reclaimable")
    reclaimable = sum(_statistic(stat, name, 0) for name in lists)
    return max(_number(f"{folder}/memory.{usage}", 0) - reclaimable, 0)


def _groups(root: str, controller: str) -> list[tuple[int, list[str]]]:
    """For each hierarchy, its version and its folders from the process's own group upwards."""
    return _locate(root, controller, _text(os.path.join(root, "proc/self/cgroup")))


@lru_cache(16)  # by membership, because a running process can be moved to another group
def _locate(root: str, controller: str, membership: str) -> list[tuple[int, list[str]]]:
    entries = re.findall(r"^\d+:([^:\n]*):(.*)$", membership, re.MULTILINE)
    # A controller belongs to version 2 only if no hierarchy of version 1 has it.
    older = [path for names, path in entries if controller in names.split(",")]
    newer = [path for names, path in entries if not names]
    version, group = (1, older[0]) if older else (2, newer[0] if newer else "/")
    own, found = PurePosixPath(group), []
    for top, mount in _mounts(root, controller, version):
        # A container may mount its own group as the top, under a name that does not match.
        inside = own.is_relative_to(top) and ".." not in own.parts
        below = own.relative_to(top) if inside else PurePosixPath()
        folders = (Path(root, mount.lstrip("/"), part) for part in (below, *below.parents))
        found.append((inside, [str(folder) for folder in folders if folder.is_dir()]))
    matching = [folders for inside, folders in found if inside]
    return [(version, folders) for folders in matching or [folders for _, folders in found[:1]]]


def _mounts(root: str, controller: str, version: int) -> list[tuple[str, str]]:
    """The group at the top of each mount of the hierarchy, and where it is mounted."""
    table = _text(os.path.join(root, "proc/self/mountinfo"))
    pattern = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    mounts = [
        (_unescaped(top), _unescaped(mount))
        for top, mount, kind, options in re.findall(pattern, table, re.MULTILINE)
        if (kind == "cgroup2" if version == 2 else controller in options.split(","))
    ]
    return mounts or [("/", "/sys/fs/cgroup" + ("" if version == 2 else f"/{controller}"))]


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _stat(folder: str) -> str:
    return "\n" + _text(f"{folder}/memory.stat")


def _statistic(stat: str, name: str, default: float = math.inf) -> float:
    match = re.search(rf"\n{name} (\d+)", stat)
    return int(match[1]) if match else default


def _number(path: str, default: float = math.inf) -> float:
    text = _text(path)
    return int(text) if text.isdecimal() else default


def _text(path: str) -> str:
    try:
        with open(path, "rb", buffering=0) as stream:
            return os.fsdecode(stream.read()).strip()
    except OSError:
        return ""
