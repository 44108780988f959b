"""The cores, devices and processes that work can use."""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import jax
import numpy as np

from cstr_jax.host import cgroups

Item = TypeVar("Item")
Result = TypeVar("Result")


def usable_cores() -> int:
    """The cores that the process may run on, or fewer if a quota would leave some idle."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(cores or 1, cgroups.cpu_quota())))


def worker_devices() -> list[jax.Device]:
    """One entry for each worker: every local device, and on a CPU at least one for each core."""
    devices = jax.local_devices()
    count = max(len(devices), usable_cores() if devices[0].platform == "cpu" else 1)
    return [devices[worker % len(devices)] for worker in range(count)]


def on_workers(
    work: Callable[[Item, jax.Device], Iterable[Result]], items: Sequence[Item]
) -> Iterator[Result]:
    """Everything that `work(item, device)` yields, in the order in which it finishes.

    XLA releases the GIL, so plain threads fill the cores. When the caller stops, by an error or
    Ctrl-C, each worker stops at its next yield and nobody waits for it.
    """
    pending, lock, stopped = iter(items), threading.Lock(), threading.Event()
    finished: SimpleQueue[tuple[str, Any]] = SimpleQueue()
    x64 = jax.config.read("jax_enable_x64")

    def worker(device: jax.Device) -> None:
        try:
            with jax.enable_x64(x64):  # the setting is local to a thread
                while not stopped.is_set():
                    with lock:
                        item = next(pending, None)
                    if item is None:
                        break
                    for result in work(item, device):
                        finished.put(("result", result))
                        if stopped.is_set():
                            break
            finished.put(("done", None))
        except BaseException as error:
            finished.put(("error", error))

    devices = worker_devices()[: len(items)]
    running = len(devices)
    try:
        for device in devices:
            threading.Thread(target=worker, args=(device,)).start()
        while running:
            try:
                kind, payload = finished.get(timeout=0.2)  # Windows cannot interrupt a plain wait
            except Empty:
                continue
            if kind == "error":
                raise payload
            if kind == "done":
                running -= 1
            else:
                yield payload
    finally:
        stopped.set()


def writes_files() -> bool:
    return bool(jax.process_index() == 0)


def from_every_process(array: np.ndarray) -> np.ndarray:
    """Each process's `array`, stacked. All processes must call it, with one shape."""
    if jax.process_count() == 1:
        return array[None]
    from jax.experimental.multihost_utils import process_allgather

    # As bytes, so that a float32 session does not round float64.
    gathered = process_allgather(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
    return np.ascontiguousarray(gathered).view(array.dtype).reshape(-1, *array.shape)


def on_first_process(action: Callable[[], object]) -> None:
    """Run `action` where files are written. If it fails there, every process raises."""
    failure = None
    if writes_files():
        try:
            action()
        except (OSError, ValueError) as error:
            failure = error
    if from_every_process(np.array([failure is not None]))[0, 0]:
        raise failure or ValueError("process 0 could not use its files; see its error")
