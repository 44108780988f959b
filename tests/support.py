"""Small loops that many tests share, so that they share compiled code too."""

import os
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp

import cstr_jax as cj
from cstr_jax.designing.first_pi.opening import choose_start
from cstr_jax.designing.operation import find_operation
from cstr_jax.designing.request import as_request
from cstr_jax.paper import setup

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
COST = cj.TrackingCost(move_weight=1.0)
PI = cj.PI(kp=1.0, ki=0.3, kaw=0.5, u_min=-3, u_max=3)


def lag_drift(t, x, u, p):
    return (p["gain"] * u - x + p["growth"] * x**3) / p["lag"]


def lag_diffusion(t, x, u, p):
    return p["sigma"] * jnp.ones((1, 1))


def lag(gain=2.0, growth=0.0, sigma=0.1, measurement_cov=0.01, **changes):
    """A first-order plant asked to go from 0 to 1. With `growth`, it escapes from far out."""
    params = {"gain": gain, "lag": 4.0, "growth": growth, "sigma": sigma}
    plant = cj.Plant(lag_drift, lag_diffusion, params=params, measurement_cov=measurement_cov)
    settings = {"x0": 0, "setpoint": 1, "sample_time": 0.5, "steps": 40, "substeps": 4}
    return cj.Scenario(plant, **(settings | changes))


def lag_mpc(controller=PI, **options):
    model = cj.linearize(lag().plant, 0, 0, 0.5)
    settings = {"horizon": 6, "z_max": 1.05, "slack_quadratic": 1e4, "slack_linear": 1e2}
    return cj.matched_mpc(model, controller, **(settings | options))


def paper_pi(objective):
    return setup.pi(**setup.PUBLISHED_GAINS[objective])


def central_difference(function, value, step):
    return (function(value + step) - function(value - step)) / (2 * step)


def wait_for_background_work():
    """A design compiles ahead on a thread, and nobody waits for a failed study's workers."""
    for thread in threading.enumerate():
        if thread.name.endswith(("(_compile)", "(worker)")):
            thread.join()


@contextmanager
def compilations():
    """A list that gains an entry for each program that XLA compiles."""
    seen = []
    wait_for_background_work()

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def start_python(code, *arguments, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    try:
        output, errors = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


def first_pi(scenario, **arguments):
    """What `design` starts its tuning from."""
    request = as_request(scenario, **arguments)
    return choose_start(request, find_operation(request))
