"""From a PI loop to a verified MPC: simulate, tune, match, verify.

The names below and those of `cstr_jax.plants` are the public interface. Other modules are internal.
"""

# ruff: noqa: F403, F405

import typing as _typing

__version__ = "0.5.0"

__all__ = [
    "CVaR", "ChanceConstraint", "Controller", "Design", "LinearModel", "MPC", "Move", "Noise", "PI",
    "PID", "Plant", "Recording", "Run", "Scenario", "Signal", "TimeOutOfRange", "TrackingCost",
    "compare_tuners", "design", "evaluate", "execution_path", "export_c", "identify", "linearize",
    "load_design", "match", "matched_mpc", "monte_carlo", "plants", "read_recording", "simulate",
    "stability_margins", "steady_state", "steady_state_curve", "tune_gradient", "tune_grid",
    "tune_in_turn",
]  # fmt: skip

if _typing.TYPE_CHECKING:
    from cstr_jax.public import *
else:
    # Importing JAX takes longer than a whole fit, so each command loads only what it uses.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from cstr_jax import public

        globals()[name] = getattr(public, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
