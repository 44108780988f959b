"""The time and memory of `matched_mpc` as models grow, and how near its Γ stays to the SDP's."""

import sys
import time
from unittest import mock

import numpy as np

import cstr_jax as cj
from benchmarks.harness import heading, in_a_process, row
from cstr_jax.control import matching


def dead_time_loop(states: int, lag: float = 50.0) -> tuple[cj.LinearModel, cj.PI]:
    """A lag behind a dead time of `states - 1` samples."""
    A = np.eye(states, k=1)
    A[0, :2] = np.exp(-1 / lag), -np.expm1(-1 / lag)
    ki = 0.4 / (states + 5)
    return cj.LinearModel(A, np.eye(states)[-1], np.eye(states)[0], 1.0), cj.PI(lag * ki, ki, 0.1)


def dense_loop(states: int, inputs: int = 3, seed: int = 0) -> tuple[cj.LinearModel, cj.PI]:
    """A random stable model, decoupled at rest so that slow PIs hold it."""
    random = np.random.default_rng(seed)
    A, B, C = map(random.standard_normal, ((states, states), (states, inputs), (inputs, states)))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    B = B @ np.linalg.inv(C @ np.linalg.solve(np.eye(states) - A, B))
    return cj.LinearModel(A, B, C, 1.0), cj.PI(np.full(inputs, 1e-3), np.full(inputs, 2e-3), 0.1)


_LOOPS = {"Dead time": dead_time_loop, "Dense, three inputs": dense_loop}


def _print_seconds(kind: str, states: int) -> None:
    loop = _LOOPS[kind](states)
    for work in (cj.matched_mpc, cj.stability_margins):
        started = time.perf_counter()
        work(*loop)
        print(time.perf_counter() - started)


def _against_the_sdp(model: cj.LinearModel, pi: cj.PI) -> np.ndarray:
    exact = cj.matched_mpc(model, pi).Gamma
    with mock.patch.object(matching, "_suits_the_sdp", return_value=False):
        large = cj.matched_mpc(model, pi).matched_cost().Gamma  # which is solved afresh
    return np.linalg.eigvals(np.linalg.solve(exact, large)).real


def main() -> None:
    heading("Matching, each size in a fresh process")
    for kind, loop in _LOOPS.items():
        for states, most in ((20, None), (100, 5), (300, 60)):
            command = [sys.executable, "-m", "benchmarks.matching", kind, str(states)]
            _, memory, output = in_a_process(command)
            matched, margins = map(float, output.split())
            row(f"{kind}, {states} states: matched_mpc", matched, "s", most=most)
            row(f"{kind}, {states} states: stability_margins", margins, "s")
            row(f"{kind}, {states} states: peak memory", memory, "GB", most=2)
        ratios = np.concatenate([_against_the_sdp(*loop(states)) for states in (5, 10, 20)])
        row(f"{kind}, 5 to 20 states: the large method's Γ over the SDP's", ratios)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        _print_seconds(sys.argv[1], int(sys.argv[2]))
    else:
        main()
