"""The numbers, texts and arrays of a saved design: how each is written, and checked when read."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cstr_jax.compiler.formulas import Step
from cstr_jax.host.limits import MOST_COUNT, MOST_MODEL_STATES
from cstr_jax.host.quoting import quoted, shortened

_MOST_AXES = 32
_MOST_SIZES = {"nx": MOST_MODEL_STATES}


@dataclass(frozen=True)
class Place:
    """Where a node is, in a file of which format, and each named size with where it was met."""

    path: str
    version: int
    sizes: dict[str, tuple[int, str]] = field(default_factory=dict)

    def __truediv__(self, step: str | int) -> "Place":
        suffix = f"[{step}]" if isinstance(step, int) else f".{shortened(step, 60)}"
        return replace(self, path=(self.path + suffix).removeprefix("."))

    def fault(self, problem: str) -> ValueError:
        return ValueError(f"{self.path or 'the file'} {problem}")

    def expected(self, wanted: str, found: object) -> ValueError:
        return self.fault(f"must be {wanted}, got {quoted(found)}")

    def require_keys(self, node: object, *keys: str) -> dict[str, object]:
        if not isinstance(node, dict):
            raise self.expected(f"an object with {', '.join(keys)}", node)
        for key in keys:
            if key not in node:
                raise (self / key).fault("is missing")
        for key in node:
            if key not in keys:
                raise (self / key).fault(f"is not a field of format {self.version}")
        return node


class Kind(ABC):
    """What one node holds. `since` is the first format that has all of it."""

    since = 1

    def write(self, value: Any) -> object:  # each kind takes its own type of value
        return value.item() if isinstance(value, np.generic) else value

    @abstractmethod
    def read(self, node: object, place: Place) -> object: ...


class Flag(Kind):
    def read(self, node: object, place: Place) -> bool:
        if not isinstance(node, bool):
            raise place.expected("true or false", node)
        return node


class Text(Kind):
    def read(self, node: object, place: Place) -> str:
        if not isinstance(node, str):
            raise place.expected("text", node)
        return node


@dataclass
class Word(Kind):
    choices: tuple[str, ...]

    def read(self, node: object, place: Place) -> str:
        if node not in self.choices:
            raise place.expected(f"one of {', '.join(self.choices)}", node)
        return str(node)


@dataclass
class Count(Kind):
    least: int = 0
    most: int = MOST_COUNT

    def read(self, node: object, place: Place) -> int:
        if type(node) is not int or not self.least <= node <= self.most:
            raise place.expected(f"a whole number from {self.least} to {self.most:,}", node)
        return node


@dataclass
class Number(Kind):
    """A JSON number, or `{"float": "inf"}` for one that JSON lacks."""

    infinite: bool = False
    nan: bool = False

    def write(self, value: float) -> object:
        if not math.isfinite(value):
            return {"float": str(float(value))}
        return value if isinstance(value, int) else float(value)

    def read(self, node: object, place: Place) -> float:
        node = next(
            (float(word) for word in ("inf", "-inf", "nan") if node == {"float": word}), node
        )
        if not (type(node) is float or (type(node) is int and abs(node) < 2**63)):
            raise place.expected("a number", node)
        if (math.isnan(node) and not self.nan) or (math.isinf(node) and not self.infinite):
            raise place.expected("a number" if self.infinite else "a finite number", node)
        return node


class Array(Kind):
    """`{"array": entries, "shape", "dtype"}`, with one of `shapes`, or with any if none is given.

    A shape such as `"nu ny"` names its sizes, and a name has one size throughout the file. A `*`
    is any size.
    """

    def __init__(self, *shapes: str, of: Number | Count | None = None) -> None:
        self.shapes, self.entry = [shape.split() for shape in shapes], of or Number()
        self.dtypes = ("int64", "int32") if isinstance(of, Count) else ("float64", "float32")

    def write(self, value: np.ndarray) -> object:
        array = np.asarray(value)
        entries = array.ravel().tolist()
        for index in np.flatnonzero(~np.isfinite(array)):
            entries[index] = self.entry.write(entries[index])
        return {"array": entries, "shape": list(array.shape), "dtype": array.dtype.name}

    def read(self, node: object, place: Place) -> np.ndarray:
        stored = place.require_keys(node, "array", "shape", "dtype")
        entries, sizes, dtype = stored["array"], stored["shape"], stored["dtype"]
        if not isinstance(dtype, str) or dtype not in self.dtypes:
            raise (place / "dtype").expected(" or ".join(self.dtypes), dtype)
        if not isinstance(sizes, list) or len(sizes) > _MOST_AXES:
            raise (place / "shape").expected("a short list of sizes", sizes)
        shape = tuple(Count(1).read(size, place / "shape") for size in sizes)
        self._require_shape(shape, place)
        # So the array is never larger than the file, whatever its shape claims.
        if not isinstance(entries, list) or len(entries) != math.prod(shape):
            raise place.expected(f"a list of {math.prod(shape):,} entries, by its shape", entries)
        values, real = list(entries), isinstance(self.entry, Number)
        for index, entry in enumerate(entries):
            if not (real and type(entry) is float and math.isfinite(entry)):
                values[index] = self.entry.read(entry, place / index)
        try:
            with np.errstate(over="raise"):
                return np.array(values, dtype).reshape(shape)
        except (FloatingPointError, OverflowError):
            raise place.fault(f"has an entry that is too large for {dtype}") from None

    def _require_shape(self, shape: tuple[int, ...], place: Place) -> None:
        if not self.shapes:
            return
        names = next((names for names in self.shapes if len(names) == len(shape)), None)
        if names is None:
            wanted = " or ".join(f"({', '.join(names)})" for names in self.shapes)
            raise place.expected(f"of shape {wanted}", shape)
        for name, size in zip(names, shape, strict=True):
            if name == "*":
                continue
            if size > _MOST_SIZES.get(name, size):
                raise place.fault(f"has {name} = {size:,}, and the limit is {_MOST_SIZES[name]:,}")
            known, origin = place.sizes.setdefault(name, (size, place.path))
            if name.isdigit() and size != int(name):
                raise place.expected(f"of shape ({', '.join(names)})", shape)
            if size != known:
                raise place.fault(f"has shape {shape}, but {origin} has {name} = {known}")


class NumberOrArray(Kind):
    def write(self, value: float | np.ndarray) -> object:
        kind: Kind = Array() if np.ndim(value) else Number()
        return kind.write(value)

    def read(self, node: object, place: Place) -> object:
        return (Array() if isinstance(node, dict) else Number()).read(node, place)


class Operation(Kind):
    """A step of some formulas, as `["mul", 3, 7]`. They check its name and its operands."""

    def write(self, value: Step) -> object:
        return [value.operation, *value.operands]

    def read(self, node: object, place: Place) -> Step:
        if not isinstance(node, list) or not node:
            raise place.expected("a list of an operation's name and its operands", node)
        operands = (Count().read(entry, place / index) for index, entry in enumerate(node[1:], 1))
        return Step(Text().read(node[0], place / 0), tuple(operands))
