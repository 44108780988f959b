import math
import os
import sys
from functools import partial

import jax
import pytest

from cstr_jax.host import cgroups, machine, memory
from tests.support import output_of, start_python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")

GB = 10**9
NO_LIMIT = 9223372036854771712
V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"


def v1_mounts(top="/"):
    return "\n".join(
        f"33 32 0:30 {top} /sys/fs/cgroup/{name} rw - cgroup cgroup rw,{name}"
        for name in ("cpuset", "cpu,cpuacct", "memory")
    )


def system(root, membership, mounts, groups):
    folders = {f"sys/fs/cgroup/{name}": files for name, files in groups.items()}
    folders["proc/self"] = {"cgroup": membership, "mountinfo": mounts}
    for folder, files in folders.items():
        (root / folder).mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (root / folder / name).write_text(f"{content}\n")
    return str(root)


def v2(limit, used, stat=""):
    return {"memory.max": limit, "memory.current": used, "memory.stat": stat}


def v1(limit, used, stat=""):
    return {"memory.limit_in_bytes": limit, "memory.usage_in_bytes": used, "memory.stat": stat}


def v1_quota(quota):
    return {"cpu.cfs_quota_us": quota, "cpu.cfs_period_us": 100000}


@pytest.mark.parametrize("tightest", ["", "a", "a/b"])
def test_every_ancestor_binds_in_both_versions(tmp_path, tightest):
    # The largest limit leaves the least, because others have used it.
    sizes = {"": (8, 1), "a": (6, 1), "a/b": (4, 1), "other": (1, 1), tightest: (9, 7)}
    new = {name: v2(limit * GB, used * GB) for name, (limit, used) in sizes.items()}
    old = {f"memory/{name}": v1(limit * GB, used * GB) for name, (limit, used) in sizes.items()}
    assert cgroups.memory_left(system(tmp_path / "2", "0::/a/b", V2, new)) == 2 * GB
    hybrid = system(tmp_path / "1", "4:memory:/a/b\n0::/", f"{V2}\n{v1_mounts()}", old)
    assert cgroups.memory_left(hybrid) == 2 * GB


def test_page_cache_is_free_and_shared_memory_is_not(tmp_path):
    stat = f"anon {GB}\nfile {6 * GB}\nshmem {GB}\ninactive_file {3 * GB}\nactive_file {2 * GB}"
    root = system(tmp_path / "2", "0::/", V2, {"": v2(8 * GB, 7 * GB, stat)})
    assert cgroups.memory_left(root) == 6 * GB
    stat = f"inactive_file 0\ntotal_cache {6 * GB}\ntotal_inactive_file {5 * GB}"
    root = system(tmp_path / "1", "4:memory:/", v1_mounts(), {"memory": v1(8 * GB, 7 * GB, stat)})
    assert cgroups.memory_left(root) == 6 * GB


@pytest.mark.parametrize(
    ("membership", "mounts", "groups", "left"),
    [
        ("0::/a", V2, {"a": v2("max", 5)}, math.inf),
        ("0::/a", V2, {"a": v2("max", 5) | {"memory.high": 8}}, 3),
        ("0::/a", V2, {"a": v2(4, 5)}, 0),
        ("0::/a:b", V2, {"a:b": v2(9, 5)}, 4),
        ("0::/../elsewhere", V2, {"": v2(9, 5)}, 4),
        ("0::/a", V2.replace("cgroup rw", r"cgroup/x\040y rw"), {"x y/a": v2(9, 5)}, 4),
        ("", "", {"": v2(9, 5)}, 4),
        ("?", "?", {"": v2("?", "?", "?")}, math.inf),
        ("4:memory:/a", v1_mounts(), {"memory/a": v1(NO_LIMIT, 5)}, math.inf),
        ("4:memory:/docker/c", v1_mounts("/docker/c"), {"memory": v1(9, 5)}, 4),
        ("4:memory:/docker/c/job", v1_mounts("/docker/c"), {"memory/job": v1(9, 5)}, 4),
        ("4:memory:/not/mounted", v1_mounts(), {"memory": v1(9, 5)}, 4),
        ("4:memory:/", v1_mounts(), {"memory": v1(NO_LIMIT, 5, "hierarchical_memory_limit 7")}, 2),
    ],
)
def test_containers_and_odd_trees(tmp_path, membership, mounts, groups, left):
    assert cgroups.memory_left(system(tmp_path, membership, mounts, groups)) == left


def test_a_system_without_cgroups_has_no_limits(tmp_path):
    assert cgroups.memory_left(str(tmp_path)) == cgroups.cpu_quota(str(tmp_path)) == math.inf


def test_the_guard_follows_use_and_moves_between_groups(tmp_path, monkeypatch):
    root = system(tmp_path, "0::/a", V2, {"a": v2(30_000_000, 0), "b": v2("max", 0)})
    monkeypatch.setattr(cgroups, "memory_left", partial(cgroups.memory_left, root))
    memory.require_memory(2e7, "this", "ask for less")
    system(tmp_path, "0::/a", V2, {"a": v2(30_000_000, 20_000_000)})
    with pytest.raises(memory.TooLargeError, match=r"0.02 GB .* 0.01 GB .*cgroup.*ask for less"):
        memory.require_memory(2e7, "this", "ask for less")
    system(tmp_path, "0::/b", V2, {})
    memory.require_memory(2e7, "this", "ask for less")


@pytest.mark.parametrize(
    ("parent", "own", "workers"),
    [(None, None, 8), (250000, None, 3), (200000, 400000, 2), (None, 10000, 1), (None, 6400000, 8)],
)
def test_workers_follow_the_tightest_quota(tmp_path, monkeypatch, parent, own, workers):
    quotas, read = {"a": parent, "a/b": own}, cgroups.cpu_quota
    new = {name: {"cpu.max": f"{quota or 'max'} 100000"} for name, quota in quotas.items()}
    old = {f"cpu,cpuacct/{name}": v1_quota(quota or -1) for name, quota in quotas.items()}
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8))
    monkeypatch.setattr(jax, "local_devices", lambda: jax.devices("cpu")[:1])
    for root in (
        system(tmp_path / "2", "0::/a/b", V2, new),
        system(tmp_path / "1", "3:cpuset:/\n2:cpu,cpuacct:/a/b", v1_mounts(), old),
    ):
        monkeypatch.setattr(cgroups, "cpu_quota", partial(read, root))
        assert len(machine.worker_devices()) == workers


UNDER_ULIMIT = """
import re, resource, numpy as np
from cstr_jax.host.memory import TooLargeError
from cstr_jax.host.memory import require_memory

def verdict(size):
    try:
        require_memory(size, "this", "ask for less")
        return "fits"
    except TooLargeError as error:
        return re.search("ulimit -.", str(error))[0]

def allocates(size):
    try:
        return np.empty(size, np.uint8).size == size
    except MemoryError:
        return False

for kind, field in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
    before = resource.getrlimit(kind)
    mapped = 1024 * int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
    resource.setrlimit(kind, (mapped + 200_000_000, before[1]))
    for size in 180_000_000, 220_000_000:
        print(verdict(size), allocates(size))
    held = np.empty(100_000_000, np.uint8)
    print(verdict(180_000_000), allocates(180_000_000))
    del held
    resource.setrlimit(kind, before)
"""


def test_under_ulimit_the_guard_refuses_what_the_kernel_refuses():
    assert output_of(start_python(UNDER_ULIMIT)).splitlines() == [
        *("fits True", "ulimit -v False", "ulimit -v False"),
        *("fits True", "ulimit -d False", "ulimit -d False"),
    ]
