import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from jax import lax

from cstr_jax import cli
from cstr_jax.cli import paper_command
from cstr_jax.compiler.kernels import accelerated
from cstr_jax.host import cache
from cstr_jax.host.cache import Store, cache_folder, programs_kept_in


@pytest.fixture
def hits(monkeypatch):
    """Whether each look-up of an XLA program found an entry."""
    found, get = [], Store.get

    def recorded(self, key):
        value = get(self, key)
        if key.startswith("jit_"):
            found.append(value is not None)
        return value

    monkeypatch.setattr(Store, "get", recorded)
    return found


def decayed(folder, rate):
    """A new function each time, as in a new process. The rate is in the kernel's code alone."""

    def plant(x):
        return lax.fori_loop(0, 3, lambda _, x: rate * x, x)

    with programs_kept_in(folder):
        return float(jax.jit(accelerated(plant))(np.float32(64)))


def test_a_program_is_reused_until_the_plant_is_edited(tmp_path, hits):
    assert [decayed(tmp_path, rate) for rate in (0.5, 0.5, 0.25, 0.5)] == [8, 8, 1, 8]
    assert hits == [False, True, False, True]


@pytest.mark.parametrize(
    "damage",
    [
        lambda _: b"",
        lambda data: data[:-9],
        lambda data: data[:99] + bytes([data[99] ^ 1]) + data[100:],
    ],
    ids=["emptied", "cut short", "one bit"],
)
def test_a_damaged_entry_is_replaced(tmp_path, hits, damage):
    decayed(tmp_path, 0.5)
    for entry in tmp_path.iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    assert [decayed(tmp_path, 0.5) for _ in range(2)] == [8, 8]
    assert hits == [False, False, True]


def test_other_bytes_are_kept_only_while_the_cache_is_in_use(tmp_path):
    with programs_kept_in(tmp_path):
        assert [cache.kept("name", value) for value in (b"a".upper, b"b".upper)] == [b"A", b"A"]
    assert cache.kept("name", b"c".upper) == b"C"


def test_an_entry_serves_no_other_name_or_processor(tmp_path, monkeypatch):
    store = Store(tmp_path)
    store.put("a", b"first")
    store._file("b").write_bytes(store._file("a").read_bytes())
    assert (store.get("a"), store.get("b")) == (b"first", None)
    monkeypatch.setattr(cache, "_processor", lambda: "another")
    assert Store(tmp_path).get("a") is None


def test_a_read_only_cache_is_still_read(tmp_path, hits, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    decayed(tmp_path, 0.5)
    monkeypatch.setattr(Path, "write_bytes", refuse)  # a file's mode would not stop root
    monkeypatch.setattr(os, "utime", refuse)
    assert [decayed(tmp_path, rate) for rate in (0.5, 0.25, 0.25)] == [8, 1, 1]
    assert hits == [False, True, False, False]


def test_a_file_in_the_place_of_the_folder_is_left_alone(tmp_path):
    (tmp_path / "cache").write_text("mine")
    assert decayed(tmp_path / "cache", 0.5) == 8
    assert (tmp_path / "cache").read_text() == "mine"


def test_the_least_recently_used_entries_make_room(tmp_path):
    store, foreign = Store(tmp_path, most_bytes=3500), tmp_path / "notes.program"
    foreign.write_bytes(bytes(9000))
    for age, key in enumerate("abc"):
        store.put(key, bytes(1000))
        os.utime(store._file(key), (age, age))
    store.get("a")
    store.put("d", bytes(1000))
    store.put("too large", bytes(4000))
    assert set(tmp_path.iterdir()) == {foreign, *map(store._file, "acd")}


def test_a_reader_never_misses_an_entry_that_is_being_rewritten(tmp_path):
    values = [bytes([k]) * 200_000 for k in range(2)]

    def rewrite(value):
        store, seen = Store(tmp_path), set()
        for _ in range(100):
            store.put("shared", value)
            seen.add(store.get("shared"))
        return seen

    with ThreadPoolExecutor(2) as pool:
        assert set.union(*pool.map(rewrite, values)) <= set(values)
    assert len(list(tmp_path.iterdir())) == 1


SHARER = """
import sys
from pathlib import Path
from cstr_jax.host.cache import Store

store = Store(Path(sys.argv[1]), most_bytes=50_000)
print(flush=True)
sys.stdin.readline()
found = 0
for turn in range(1500):
    key, other = turn % 9, (turn - 2) % 9
    store.put(str(key), bytes([key]) * 9000)
    value = store.get(str(other))
    assert value in (None, bytes([other]) * 9000)
    found += value is not None
assert found
"""


@pytest.mark.slow
def test_two_processes_fill_and_trim_one_folder(tmp_path):
    command, pipe = [sys.executable, "-c", SHARER, tmp_path], subprocess.PIPE
    processes = [subprocess.Popen(command, stdin=pipe, stdout=pipe) for _ in range(2)]
    for process in processes:
        process.stdout.readline()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda process: process.communicate(b"\n", timeout=900), processes))
    assert [process.returncode for process in processes] == [0, 0]
    assert 0 < sum(file.stat().st_size for file in tmp_path.iterdir()) <= 50_000


@pytest.mark.parametrize(
    ("flags", "switch", "kept"), [([], None, True), (["--no-cache"], None, False), ([], "0", False)]
)
def test_the_command_keeps_programs_unless_told_not_to(tmp_path, monkeypatch, flags, switch, kept):
    monkeypatch.setattr(paper_command, "run_paper", lambda _: jax.jit(lambda x: x + 1)(1.0))
    monkeypatch.setattr(paper_command, "paper_summary", str)
    monkeypatch.setattr(paper_command, "paper_files", lambda *_: {})
    monkeypatch.setattr(cache, "user_cache_path", lambda *_, **__: tmp_path / "cache")
    monkeypatch.setenv(cache.SWITCH, switch or "")
    before = dict(jax.config.values)
    assert cli.main(["paper", "--out", str(tmp_path / "out"), *flags]) == 0
    assert any(tmp_path.glob("cache/*")) == kept
    assert jax.config.values == before


def test_the_variable_moves_the_folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.SWITCH, str(tmp_path))
    assert cache_folder() == tmp_path
