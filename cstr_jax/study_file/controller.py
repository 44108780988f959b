"""The `[controller]` section of a study file."""

from typing import Any

from cstr_jax.control.law import INPUT_LIMITS
from cstr_jax.control.pid import PI, PID
from cstr_jax.model.plant import Plant
from cstr_jax.study_file.toml_tables import keys_of

_STRUCTURE = ("pairing", *INPUT_LIMITS)
_WITH_GAINS = ("filter_time", "kaw", "u_bias", *_STRUCTURE)
_PARALLEL, _STANDARD = ("kp", "ki", "kd"), ("gain", "integral_time", "derivative_time")


def read_controller(table: object, plant: Plant) -> dict[str, Any]:
    """Arguments of `design`: a controller, or, with no gains, what its choice must respect."""
    table = keys_of(table, (), (*_PARALLEL, *_STANDARD, *_WITH_GAINS))
    if set(table) <= set(_STRUCTURE):
        return table
    standard = not set(table).isdisjoint(_STANDARD)
    if standard and not set(table).isdisjoint(_PARALLEL):
        raise ValueError(f"give the gains as {', '.join(_PARALLEL)} or as {', '.join(_STANDARD)}")
    gain, *others = _STANDARD if standard else _PARALLEL
    keys_of(table, [gain], (*others, *_WITH_GAINS))
    if plant.u_nominal is not None:
        table.setdefault("u_bias", plant.u_nominal)
    derivative = others[1] in table
    if derivative != ("filter_time" in table) and not (standard and derivative):
        raise ValueError(f"{others[1]} and filter_time must be given together")
    kind = PID if derivative else PI
    if standard:
        table.setdefault("integral_time", float("inf"))
    return {"controller": kind.from_times(**table) if standard else kind(**table)}
