"""The ways to spell a PID's gains: their shapes, their pairing, and times in place of gains."""

import jax.numpy as jnp
import numpy as np

from cstr_jax.host.aliases import Leaf, Numbers
from cstr_jax.host.checks import as_numbers, is_traced


def alike(**given: Numbers) -> list[Leaf]:
    """Gains that fit together. Beside a matrix that is not square, a scalar 0 is a zero matrix."""
    gains = {name: as_numbers(name, value) for name, value in given.items()}
    shapes = {name: (gain.shape * 2)[:2] for name, gain in gains.items() if gain.ndim}
    if len(set(shapes.values())) > 1 or any(0 in shape for shape in shapes.values()):
        found = ", ".join(f"{name} {gains[name].shape}" for name in shapes)
        raise ValueError(f"the gains must describe the same loops, got shapes {found}")
    shape = next(iter(shapes.values()), (1, 1))
    for name, gain in gains.items():
        if gain.ndim == 0 and shape[0] != shape[1]:
            if is_traced(gain) or gain != 0:
                raise ValueError(f"{name} must be a matrix of shape {shape}, got a scalar")
            gains[name] = as_numbers(name, np.zeros(shape))
    return list(gains.values())


def as_pairing(pairing: object) -> tuple[int, ...] | None:
    if pairing is None:
        return None
    if not is_traced(pairing):
        numbers = np.atleast_1d(np.asarray(pairing, object))
        whole = all(isinstance(n, int | np.integer) and not isinstance(n, bool) for n in numbers)
        if numbers.size and whole and min(numbers) >= 0:
            return tuple(map(int, numbers))
    raise ValueError(
        "pairing must list the measurement that each input follows, as whole numbers from 0, "
        f"such as [0, 2]; got {pairing!r}"
    )


def integral_gain(gain: Numbers, integral_time: Numbers) -> Leaf:
    gain = as_numbers("gain", gain)
    time = as_numbers("integral_time", integral_time, infinite=True)
    if not is_traced(time) and np.any(time <= 0):
        raise ValueError(
            f"integral_time must be positive, or inf for no integral action, got {time}"
        )
    require_like_gain("integral_time", time, gain)
    return gain / time


def require_like_gain(name: str, time: Leaf, gain: Leaf) -> None:
    if time.shape not in ((), gain.shape) and (gain.ndim or time.ndim == 2):
        raise ValueError(
            f"{name} must be a scalar or have the gain's shape {gain.shape}, got {time.shape}"
        )


def ratio(above: Leaf, below: Leaf, otherwise: float) -> Leaf:
    """One gain over another, which is infinite over 0. `otherwise` stands for 0 / 0."""
    xp = jnp if is_traced(above, below) else np
    if 2 in (above.ndim, below.ndim):  # beside a matrix, a scalar or a vector is a diagonal
        size = len(above if above.ndim == 2 else below)
        above, below = (g if g.ndim == 2 else g * xp.eye(size) for g in (above, below))
    over_zero = xp.where(above == 0, otherwise, np.inf)
    return xp.where(below == 0, over_zero, above / xp.where(below == 0, 1.0, below))[()]
