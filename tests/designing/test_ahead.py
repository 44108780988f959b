import threading
from types import SimpleNamespace

import jax
import pytest

import cstr_jax as cj
from cstr_jax.designing import ahead


class Awaited(threading.Thread):
    """It ends before its starter goes on, which would otherwise race it to the same program."""

    def start(self):
        super().start()
        self.join()


@pytest.mark.slow
def test_the_program_compiled_ahead_is_the_one_that_runs(monkeypatch):
    monkeypatch.setattr(ahead, "usable_cores", lambda: 2)
    monkeypatch.setattr(ahead, "threading", SimpleNamespace(Thread=Awaited))
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    scenario = cj.Scenario(cj.plants.gain_lag_delay(2, 7, measurement_cov=1e-4), [0], 1, 1, 23)
    pi, cost, compilers = cj.PI(0.5, 0.1, u_min=-3, u_max=3), cj.TrackingCost(), []

    def note(event, _, fun_name=None, **__):
        if event.endswith("backend_compile_duration") and fun_name == "jit(call)":
            compilers.append(threading.current_thread().name)

    def design(**options):
        cj.design(scenario, pi, cost, z_max=5, runs=8, tuning={"tune": ()}, **options)

    design(horizon=3)  # compiles all that does not depend on the MPC
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        design(horizon=4)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    of_the_qp, of_the_loop = compilers  # a third would be the loop again
    assert of_the_qp == "MainThread" and "_compile" in of_the_loop
