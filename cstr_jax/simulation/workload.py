"""Measure candidates × runs on every core, device and process, with progress and checkpoints."""

import re
import time
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from cstr_jax.compiler.jaxprs import constants_of
from cstr_jax.control.protocol import Controller
from cstr_jax.host import machine
from cstr_jax.host.memory import require_memory
from cstr_jax.simulation.blocks import Blocks, Candidates, Measure
from cstr_jax.simulation.checkpoint import BatchStore, Checkpoint, Piece, digest
from cstr_jax.simulation.scenario import Scenario

_CANDIDATES_A_UNIT = 128  # enough to make drawing a block's noise negligible
_CANDIDATES_A_LAST_UNIT = 34  # few, so that the workers finish together
_SECONDS_A_CALL = 0.1  # so that Ctrl-C is heard soon
_UNITS_A_ROUND = 64  # for each process, between exchanges of results


class _Unit(NamedTuple):
    """One worker's task: some candidates on one block of runs."""

    candidates: slice
    runs: slice


def measure_runs(
    scenario: Scenario,
    controllers: Sequence[Controller],
    measure: Measure,
    key: Array,
    runs: range,
    *,
    progress: str | None = None,
    checkpoint: Checkpoint | None = None,
) -> np.ndarray:
    """(candidates, runs, figures), infinite where a run failed. `progress` labels the bar."""
    batch = _Batch(scenario, Candidates(controllers, measure), key, runs)
    results = batch.results
    store = None if checkpoint is None else checkpoint.next_batch()
    if store is not None:
        machine.on_first_process(partial(batch.resume, store))
        results[...] = machine.from_every_process(results)[0]
        store = store if machine.writes_files() else None
    # NaN marks what is still to do: a finished run is finite or infinite.
    units = [unit for unit in batch.units() if np.isnan(results[unit][..., 0]).any()]
    total = results[..., 0].size
    done = total - sum(results[unit][..., 0].size for unit in units)
    with progress_bar(progress, total, "runs", done) as bar:
        try:
            for piece in batch.pieces(units):
                piece.place_in(results)[...] = piece.values
                bar.update(piece.values[..., 0].size)
                if store is not None:
                    store.add(piece)
        finally:
            if store is not None:
                store.save()
    return results


def progress_bar(label: str | None, total: int | None, unit: str, done: int = 0) -> tqdm:
    """A bar that appears only once the work has taken a few seconds."""
    hidden = label is None or not machine.writes_files()
    options = {"unit": f" {unit}", "unit_scale": unit == "runs", "initial": done}
    return tqdm(
        desc=label, total=total, disable=hidden, delay=2, mininterval=0.5, leave=False, **options
    )


def require_result_memory(candidates: float, runs: int, figures: int = 1) -> None:
    # Reducing the results takes float64 copies of them, and each candidate is a Python object.
    size = candidates * (24.0 * runs * figures + 2000)
    what = f"keeping {figures:,} figure(s) for each of {candidates:,} × {runs:,} runs"
    require_memory(size, what, "use fewer runs or candidates, or leave out bands")


class _Batch:
    def __init__(self, scenario: Scenario, candidates: Candidates, key: Array, runs: range) -> None:
        require_result_memory(candidates.count, len(runs))
        self.candidates, self.key, self.runs = candidates, key, runs
        self.blocks = Blocks(scenario, candidates.template, key)
        self.program = candidates.program(scenario)
        self._examples = (
            candidates.batch(0, 1),
            self.blocks.of(np.asarray(runs[: self.blocks.size])),
        )
        figures = self.program.shapes(*self._examples)
        require_result_memory(candidates.count, len(runs), figures.shape[-1])
        shape = (candidates.count, len(runs), figures.shape[-1])
        self.results = np.full(shape, np.nan, figures.dtype)
        self._at_once = 1
        self._batch = lru_cache(maxsize=4)(candidates.batch)
        self._runs_a_unit = self.blocks.size if self.blocks.random else len(runs)

    def units(self) -> Iterator[_Unit]:
        blocks = range(0, len(self.runs), self._runs_a_unit)
        workers = len(machine.worker_devices()) if jax.process_count() == 1 else 1
        shares = -(-workers // len(blocks))  # with few blocks, share out the candidates instead
        step = min(_CANDIDATES_A_UNIT, -(-self.candidates.count // shares))
        for run in blocks:
            ending = workers > 1 and run in blocks[-workers:]
            size = min(step, _CANDIDATES_A_LAST_UNIT) if ending else step
            for first in range(0, self.candidates.count, size):
                last = min(first + size, self.candidates.count)
                yield _Unit(slice(first, last), slice(run, run + self._runs_a_unit))

    def pieces(self, units: list[_Unit]) -> Iterator[Piece]:
        """The units' results. With several processes, each does a share and all get them all."""
        processes = jax.process_count()
        if processes == 1:
            yield from machine.on_workers(self._work, units)
            return
        for start in range(0, len(units), _UNITS_A_ROUND * processes):
            turn = units[start : start + _UNITS_A_ROUND * processes]
            for piece in machine.on_workers(self._work, turn[jax.process_index() :: processes]):
                piece.place_in(self.results)[...] = piece.values
            flat = np.concatenate([self.results[unit].ravel() for unit in turn])
            flat = np.fmin.reduce(machine.from_every_process(flat))  # the one that is not NaN
            for unit in turn:
                shape = self.results[unit].shape
                values, flat = np.split(flat, [np.prod(shape)])
                yield Piece(unit.candidates.start, unit.runs.start, values.reshape(shape))

    def resume(self, store: BatchStore) -> None:
        sizes = [*self.blocks.shape[:4], self.runs.start, *self.results.shape]
        traced = self.program.trace(*self._examples).jaxpr
        code = re.sub(r"0x[0-9a-f]+", "", traced.pretty_print())
        stored = store.open(
            digest([*self.program.numbers, *self.candidates.stacked, self.key, sizes]),
            digest([code, *constants_of(traced)]),
        )
        for piece in stored:
            piece.place_in(self.results)[...] = piece.values
        if stored:
            first = stored[0]
            count = min(first.values.shape[1], self.blocks.size)
            unit = _Unit(
                slice(first.candidate, first.candidate + 1), slice(first.run, first.run + count)
            )
            again = next(self._work(unit, machine.worker_devices()[0])).values
            # The median, because rounding on another machine can flip single runs.
            if np.median(np.isclose(again, self.results[unit], rtol=1e-3, atol=0)) < 1:
                raise store.refusal("is from a different study: its runs cannot be repeated")

    def _work(self, unit: _Unit, device: jax.Device) -> Iterator[Piece]:
        runs = self.runs[unit.runs]
        block = self.blocks.of(np.asarray(runs[: self.blocks.size]))
        first = unit.candidates.start
        while count := min(self._at_once, unit.candidates.stop - first):
            started = time.perf_counter()
            values = np.asarray(self.program(device, self._batch(first, count), block))
            affordable = int(count * _SECONDS_A_CALL / (time.perf_counter() - started))
            self._at_once = min(max(affordable, 1), len(values))
            shape = (count, len(runs), values.shape[-1])
            values = np.broadcast_to(values[:count, : len(runs)], shape)
            yield Piece(first, unit.runs.start, values)
            first += count
