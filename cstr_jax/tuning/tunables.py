"""A controller's tunable numbers, by name: "kp", one entry as "kp[0]", or a whole subtree."""

import re
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from cstr_jax.control.feedback_form import require_stable_loop
from cstr_jax.control.law import LinearController
from cstr_jax.control.mpc import MPC
from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
from cstr_jax.control.protocol import Controller
from cstr_jax.host.aliases import Leaf, Numbers
from cstr_jax.host.checks import as_numbers, one_of

_DESIGN_DATA = (
    "model",
    "estimator",
    "to_target",
    "y_rest",
    "sample_time",
    "response",
    "input_size",
    "back_off",
)
_NEVER_NEGATIVE = ("kaw", "filter_time", "slack_linear", "slack_quadratic", "rate_max", "reserve")
_SOFT_LIMITS = ("z_min", "z_max", "slack_linear", "slack_quadratic")

Place = tuple[int, int]  # a leaf of the controller, and an index into it
Value = float | np.ndarray


class Parameters:
    """The named numbers of a controller, laid out as one vector."""

    def __init__(self, controller: Controller, names: Sequence[str]) -> None:
        if not names:
            raise ValueError("name at least one parameter to tune")
        self.controller, self.names = controller, tuple(names)
        self._leaves, self._structure = jax.tree.flatten(controller)
        tunable = _tunable(controller)
        self.shapes: dict[str, tuple[int, ...]] = {}
        places: list[Place] = []
        self.slices = {}
        for name in self.names:
            found, self.shapes[name] = self._locate(name, tunable)
            self.slices[name] = slice(len(places), len(places) + len(found))
            places += found
        if len(set(places)) < len(places):
            raise ValueError(f"the parameters {self.names} name some number twice")
        self.places = tuple(places)
        self.start = np.array([np.ravel(self._leaves[leaf])[i] for leaf, i in places], float)

    def named(self, vector: np.ndarray) -> dict[str, Value]:
        return {
            name: plain(vector[part].reshape(self.shapes[name]))
            for name, part in self.slices.items()
        }

    def entries(self, name: str, value: Numbers, infinite: bool = False) -> np.ndarray:
        """A value for one name, flattened. A scalar stands for every entry of a vector."""
        array, shape = as_numbers(name, value, 9, infinite=infinite), self.shapes[name]
        if array.shape != shape and (array.ndim or (len(shape) > 1 and not infinite)):
            raise ValueError(
                f"a value of {name} must have the shape that it has now, {shape}, got {array.shape}"
            )
        return np.broadcast_to(array, shape).ravel()

    def natural_bounds(self, sample_time: float) -> np.ndarray:
        """(2, size): the range outside which the package's own controllers are invalid."""
        bounds = np.repeat([[-np.inf], [np.inf]], len(self.places), axis=1)
        if isinstance(self.controller, LinearController | MPC):
            for name, part in self.slices.items():
                if name.split("[")[0] in _NEVER_NEGATIVE:
                    bounds[0, part] = 0.0
                if name.split("[")[0] == "reserve":
                    bounds[1, part] = np.maximum(0.49, self.start[part])
                if name.split("[")[0] == "kaw":
                    bounds[1, part] = np.maximum(1.9 / sample_time, self.start[part])
        return bounds

    def unchecked(self, vector: np.ndarray) -> Controller:
        """The controller with these numbers. An MPC keeps its Gamma, which still matches it."""
        return jax.tree.unflatten(self._structure, with_entries(self._leaves, self.places, vector))

    def trial(self, vector: np.ndarray) -> Controller | None:
        """`unchecked`, but None if `finished` would refuse it."""
        controller = self.unchecked(vector)
        try:
            if isinstance(controller, MPC):
                if not isinstance(controller, NonlinearMPC):
                    require_stable_loop(controller.model, controller.controller)
                _finish(controller, controller)
            else:
                _finish(self.controller, controller)
        except ValueError:
            return None
        return controller

    def finished(self, vector: np.ndarray, near: Controller | None = None) -> Controller:
        """The controller as its constructor would make it: checked, and for an MPC matched again.

        `near` is an earlier result, whose SDP is reused if the gains are the same.
        """
        return _finish(self.controller if near is None else near, self.unchecked(vector))

    def _locate(self, name: object, tunable: dict[str, int]) -> tuple[list[Place], tuple[int, ...]]:
        match = re.fullmatch(r"(.*?)(?:\[([\d,\s]+)\])?", name) if isinstance(name, str) else None
        if match is None:
            raise TypeError(f"a parameter's name must be text, got {name!r}")
        stem, index = match.groups()
        owners = (self.controller, getattr(self.controller, "controller", None))
        if any(getattr(owner, stem, True) is None for owner in owners):
            raise ValueError(f"{stem} is not set on this controller; give it a starting value")
        stems = (path.rsplit(".", n)[0] for path in tunable for n in range(path.count(".") + 1))
        one_of("parameter", stem, dict.fromkeys(stems))
        leaves = [leaf for path, leaf in tunable.items() if f"{path}.".startswith(f"{stem}.")]
        places = [(leaf, i) for leaf in leaves for i in range(np.size(self._leaves[leaf]))]
        shape = np.shape(self._leaves[leaves[0]]) if len(leaves) == 1 else (len(places),)
        if index is None:
            return places, shape
        try:
            return [places[np.ravel_multi_index([int(i) for i in index.split(",")], shape)]], ()
        except ValueError:
            raise ValueError(f"{name} is not an entry of {stem}, which has shape {shape}") from None


def plain(value: np.ndarray) -> Value:
    """A scalar as a Python float, which prints as a number."""
    return value if np.ndim(value) else float(value)


def with_entries(leaves: list[Leaf], places: Sequence[Place], vector: Leaf) -> list[Leaf]:
    """`leaves`, with `vector` written to `places`."""
    leaves, table = list(leaves), np.array(places)
    for leaf in np.unique(table[:, 0]):
        mine, shape = np.flatnonzero(table[:, 0] == leaf), np.shape(leaves[leaf])
        if isinstance(vector, np.ndarray):
            changed = np.array(leaves[leaf], float)
            np.put(changed, table[mine, 1], vector[mine])
            leaves[leaf] = changed
        else:
            flat = jnp.ravel(leaves[leaf]).astype(float).at[table[mine, 1]].set(vector[mine])
            leaves[leaf] = flat.reshape(shape)
    return leaves


def _tunable(controller: Controller) -> dict[str, int]:
    """The position of each numeric leaf, by its dotted path. An MPC's law needs no prefix."""
    ours, found = isinstance(controller, LinearController | MPC), {}
    for position, (keys, leaf) in enumerate(jax.tree.leaves_with_path(controller)):
        path = jax.tree_util.keystr(keys, simple=True, separator=".")
        if ours:
            path = path.removeprefix("controller.")
            derived = path == "Gamma" and isinstance(controller, MPC) and not controller.own_gamma
            if derived or path.split(".")[0] in _DESIGN_DATA:
                continue
        if np.asarray(leaf).dtype.kind in "fi":
            found[path] = position
    return found


def _finish(original: Controller, changed: Controller) -> Controller:
    if isinstance(changed, MPC) and isinstance(original, MPC):
        names = [*_SOFT_LIMITS, *["Gamma"] * changed.own_gamma]
        names += ["reserve"] * isinstance(changed, NonlinearMPC)
        settings = {name: getattr(changed, name) for name in names}
        return original.replace(controller=changed.controller, **settings)
    return changed.replace() if isinstance(changed, LinearController) else changed
