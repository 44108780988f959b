"""Loops over whole vectors. Arrays are padded with zeros, and `vectors` is their length."""

from typing import cast

from cstr_jax.compiler.routine_types import WIDTH, Floats, Vector


def in_vectors(size: int) -> int:
    return (size + WIDTH - 1) // WIDTH


def fill(out: Floats, value: float, vectors: int) -> None:
    for j in range(vectors):
        out.wide[j] = value


def copy(out: Floats, x: Floats, vectors: int) -> None:
    for j in range(vectors):
        out.wide[j] = x.wide[j]


def add_multiple(out: Floats, factor: float, x: Floats, vectors: int) -> None:
    for j in range(vectors):
        out.wide[j] += x.wide[j] * factor


def dot(x: Floats, y: Floats, vectors: int) -> float:
    total = cast(Vector, 0.0)
    for j in range(vectors):
        total += x.wide[j] * y.wide[j]
    return total.sum()


def largest(x: Floats, vectors: int) -> float:
    """The largest magnitude."""
    top = cast(Vector, 0.0)
    for j in range(vectors):
        top = top.at_least(abs(x.wide[j]))
    return top.max()


def add_rows(
    out: Floats, start: Floats, x: Floats, count: int, matrix: Floats, stride: int, vectors: int
) -> None:
    """`out = start + x[:count] @ matrix`. Several sums at once keep the arithmetic units busy."""
    j = 0
    while vectors - j >= 5:
        a, b, c = start.wide[j], start.wide[j + 1], start.wide[j + 2]
        d, e, row = start.wide[j + 3], start.wide[j + 4], matrix + j * WIDTH
        for i in range(count):
            a, b, c = a + row.wide[0] * x[i], b + row.wide[1] * x[i], c + row.wide[2] * x[i]
            d, e, row = d + row.wide[3] * x[i], e + row.wide[4] * x[i], row + stride
        out.wide[j], out.wide[j + 1], out.wide[j + 2] = a, b, c
        out.wide[j + 3], out.wide[j + 4] = d, e
        j += 5
    if vectors - j == 3:
        a, b, c, row = start.wide[j], start.wide[j + 1], start.wide[j + 2], matrix + j * WIDTH
        for i in range(count):
            a, b, c = a + row.wide[0] * x[i], b + row.wide[1] * x[i], c + row.wide[2] * x[i]
            row += stride
        out.wide[j], out.wide[j + 1], out.wide[j + 2] = a, b, c
        j += 3
    while vectors - j >= 2:
        a, b, row = start.wide[j], start.wide[j + 1], matrix + j * WIDTH
        for i in range(count):
            a, b, row = a + row.wide[0] * x[i], b + row.wide[1] * x[i], row + stride
        out.wide[j], out.wide[j + 1] = a, b
        j += 2
    if j < vectors:
        a, row = start.wide[j], matrix + j * WIDTH
        for i in range(count):
            a, row = a + row.wide[0] * x[i], row + stride
        out.wide[j] = a
