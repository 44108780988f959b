"""The command line and the tables of the nonlinear benchmarks."""

import argparse
from collections.abc import Callable, Mapping, Sequence

from benchmarks.nonlinear_plants import Problem

Part = Callable[[Mapping[str, Problem]], None]


def run_parts(parts: Sequence[Part], plants: Mapping[str, Callable[[], Problem]]) -> None:
    """The parts that the command line names, on the plants that it names. The default is all."""
    named, parser = {part.__name__: part for part in parts}, argparse.ArgumentParser()
    choices = ", ".join([*named, *plants])
    parser.add_argument("names", nargs="*", metavar="name", help=f"any of {choices}")
    names = parser.parse_args().names
    if unknown := set(names) - {*named, *plants}:
        parser.error(f"unknown {', '.join(sorted(unknown))}; choose from {choices}")
    problems = {name: plants[name]() for name in [n for n in plants if n in names] or plants}
    for name in [n for n in named if n in names] or named:
        named[name](problems)


def table(title: str, *columns: str) -> None:
    print(f"\n## {title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|", flush=True)


def line(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
