"""The types of routines: functions in a small part of Python that `routines` compiles.

Besides these, a routine has `int`, `float` and `bool`. Nothing checks an index. `cast` reads
memory as another type, or spreads a float over a `Vector`.
"""

from typing import Protocol, Self, cast

WIDTH = 8  # floats in a `Vector`


class Mask(Protocol):
    def __and__(self, other: "Mask") -> "Mask": ...
    def __or__(self, other: "Mask") -> "Mask": ...
    def all(self) -> bool: ...
    def bits(self) -> int: ...
    def where(self, yes: "Vector | float", no: "Vector | float") -> "Vector": ...


class Vector(Protocol):
    def __add__(self, other: "Vector | float") -> "Vector": ...
    def __sub__(self, other: "Vector | float") -> "Vector": ...
    def __mul__(self, other: "Vector | float") -> "Vector": ...
    def __truediv__(self, other: "Vector | float") -> "Vector": ...
    def __abs__(self) -> "Vector": ...
    def __lt__(self, other: "Vector | float") -> Mask: ...
    def __le__(self, other: "Vector | float") -> Mask: ...
    def __gt__(self, other: "Vector | float") -> Mask: ...
    def __ge__(self, other: "Vector | float") -> Mask: ...
    def at_least(self, other: "Vector | float") -> "Vector": ...
    def sum(self) -> float: ...
    def max(self) -> float: ...


class Vectors(Protocol):
    def __getitem__(self, index: int) -> Vector: ...
    def __setitem__(self, index: int, value: Vector | float) -> None: ...


class Floats(Protocol):
    """Where 64-bit floats start. `x + k` starts k later, and `x.wide` has them as vectors."""

    wide: Vectors

    def __getitem__(self, index: int) -> float: ...
    def __setitem__(self, index: int, value: float) -> None: ...
    def __add__(self, offset: int) -> "Floats": ...


class Singles(Protocol):
    """The same for 32-bit floats."""

    def __getitem__(self, index: int) -> float: ...
    def __setitem__(self, index: int, value: float) -> None: ...


class Integers(Protocol):
    def __getitem__(self, index: int) -> int: ...
    def __setitem__(self, index: int, value: int) -> None: ...


class Struct(Protocol):
    """Where a record starts whose annotated fields take a word each. `s + k` is the kth next."""

    def __add__(self, offset: int) -> Self: ...


class Strided(Struct, Protocol):
    """An operand or a result, whose entry i in a lane is at `i * step + lane * lane_step`."""

    data: Floats
    step: int
    lane_step: int  # 0 if all lanes share it
    is_single: int
    lasts: int  # whether it is the same in all lanes and at every call from this kernel


def read(array: Strided, index: int, lane: int) -> float:
    place = index * array.step + lane * array.lane_step
    if array.is_single:
        return cast(Singles, array.data)[place]
    return array.data[place]


def write(array: Strided, index: int, lane: int, value: float) -> None:
    place = index * array.step + lane * array.lane_step
    if array.is_single:
        cast(Singles, array.data)[place] = value
    else:
        array.data[place] = value
