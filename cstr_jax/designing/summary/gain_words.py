"""A controller's gains as a plant's control system takes them, in display units."""

import numpy as np

from cstr_jax.control.pid import PI, PID, has_separate_loops, kind_of
from cstr_jax.control.protocol import followed_by, inputs_of
from cstr_jax.drawing.text import in_words, rounded
from cstr_jax.model.signals import Labels


def installation(law: PI, labels: Labels, measurements: int, verb: str = "Install") -> list[str]:
    """A sentence for each loop."""
    kind = kind_of(law)
    if not has_separate_loops(law):
        return [f"{verb} a {kind} whose gain matrices are in the table of gains."]
    loops = list(enumerate(followed_by(law, measurements).tolist()))
    if inputs_of(law, measurements) == measurements == 1:
        return [f"{verb} a {kind} with {_settings(law, labels, 0, 0)}."]
    return [
        f"{verb} a {kind} that moves {labels.signal('u', loop).name} to hold "
        f"{labels.signal('y', row).name}, with {_settings(law, labels, loop, row)}."
        for loop, row in loops
    ]


def _settings(law: PI, labels: Labels, loop: int, row: int) -> str:
    u, y, time_unit = labels.signal("u", loop), labels.signal("y", row), labels.time_unit or ""

    def entry(name: str) -> float:
        values = np.ravel(getattr(law, name, 0.0))
        return float(values[loop % values.size])

    def gain(name: str, value: float, per: str = "") -> str:
        unit = f"{u.unit or u.name} per {y.unit or y.name}{per}" * bool(labels.u or labels.y)
        return f"{name} {rounded(value * u.scale / y.scale, unit)}"

    kp, ki, kd = map(entry, ("kp", "ki", "kd"))
    parts = [gain("gain", kp)]
    if kp:
        time = f"integral time {rounded(kp / ki, time_unit)}" if ki else "no integral action"
        parts += [time, *[f"derivative time {rounded(kd / kp, time_unit)}"] * isinstance(law, PID)]
    else:  # the standard form cannot express it
        per = time_unit or "time unit"
        parts.append(gain("integral gain", ki, f" per {per}"))
        parts += [gain("derivative gain", kd, f", times {per}")] * bool(kd)
    if kd:
        parts.append(f"a derivative filter of {rounded(entry('filter_time'), time_unit)}")
    return in_words(parts)
