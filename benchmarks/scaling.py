"""How the work grows with cores and runs, and how soon it stops. Needs Linux."""

import os
import signal
import subprocess
import sys
import time

import numpy as np

from benchmarks.harness import (
    Trial,
    baseline,
    heading,
    in_a_process,
    interleaved,
    require_agreement,
    row,
)

_SERVER = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])
from benchmarks import mpc, problems
from benchmarks.sweep import sweep
work = {{"sweep": sweep, "mpc": lambda runs: mpc.closed_loops(*problems.reactor(), runs)}}
for line in sys.stdin:
    try:
        name, runs = line.split()
        print(*work[name](int(runs))(), flush=True)
    except KeyboardInterrupt:
        break
"""
_STUDY = """
from benchmarks.sweep import one_controller
one_controller(512)()
print({runs} / one_controller({runs})().rate)
"""
_SECOND_CALL = """
import jax, cstr_jax as cj
from benchmarks.sweep import PI, setup
scenario, events = setup.scenario(), []
cj.monte_carlo(scenario, PI, cj.TrackingCost(), 0, 100)
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
cj.monte_carlo(scenario.with_params(sigma=4), PI.replace(kp=-1e-3), cj.TrackingCost(), 1, 3000)
print(sum(name.endswith("backend_compile_duration") for name in events))
"""


def _server(cores: int) -> subprocess.Popen:
    command = [sys.executable, "-c", _SERVER.format(cores=cores)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _ask(server: subprocess.Popen, runs: int, name: str = "sweep") -> Trial:
    print(name, runs, file=server.stdin, flush=True)
    return Trial(*map(float, server.stdout.readline().split()))


def _seconds_to_stop(server: subprocess.Popen) -> float:
    print("sweep", 100_000, file=server.stdin, flush=True)
    time.sleep(2)
    started = time.perf_counter()
    server.send_signal(signal.SIGINT)
    server.wait()
    return time.perf_counter() - started


def main() -> None:
    heading("Scaling")
    with _server(1) as one, _server(2) as two:
        trials = {"1": lambda: _ask(one, 10_000), "2": lambda: _ask(two, 10_000)}
        runs = 32_768  # about as long as the sweep
        trials |= {"MPC 1": lambda: _ask(one, runs, "mpc"), "MPC 2": lambda: _ask(two, runs, "mpc")}
        # The C program shows what the machine itself gains from a second core.
        trials |= {f"C {cores}": baseline("sweep_simd", 10_000, cores) for cores in (1, 2)}
        rates, answers = interleaved(trials, rounds=5)
        require_agreement("two cores", answers["2"], answers["1"], 0)
        require_agreement("the MPC on two cores", answers["MPC 2"], answers["MPC 1"], 0)
        if len(os.sched_getaffinity(0)) > 1:
            row("Sweep on two cores / one", rates["2"] / rates["1"], least=1.8)
            row("The MPC on two cores / one", rates["MPC 2"] / rates["MPC 1"])
            row("sweep_simd.c on two cores / one", rates["C 2"] / rates["C 1"])
        row("From Ctrl-C to the end of the process", _seconds_to_stop(two), "s", most=2)
    compiled = int(in_a_process([sys.executable, "-c", _SECOND_CALL])[2])
    row("Compilations for new gains, parameters and runs", compiled, most=0)
    studies = [
        [in_a_process([sys.executable, "-c", _STUDY.format(runs=n)]) for n in (50_000, 500_000)]
        for _ in range(3)
    ]
    _, memory, seconds = np.array(studies, float).T
    row("Time for 500,000 runs / 50,000", seconds[1] / seconds[0], most=11)
    row("Peak memory for 50,000 runs", memory[0], "GB")
    row("Peak memory for 500,000 runs", memory[1], "GB")


if __name__ == "__main__":
    main()
