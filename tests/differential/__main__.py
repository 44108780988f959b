"""The differential test at scale: `python -m tests.differential --programs 2000 --seed 1`."""

import argparse
import os
import sys
import time
import traceback
from collections import Counter
from functools import partial

import jax
import numpy as np

from tests.differential import direct
from tests.differential.compare import CHECKS, MOST_PROGRAMS, Pack
from tests.differential.direct import LAYOUTS, QUICK, by_coverage
from tests.differential.programs import FAMILIES, random_points, random_program


def run_pack(sources, work):
    """The tally and the failures. After an exception, halves are tried to find its program."""
    try:
        return work(sources) if sources else (Counter(), [])
    except Exception:
        error = traceback.format_exc(limit=-3)
        if len(sources) == 1:
            return Counter(), [f"{error}for\n{sources[0]}"]
        halves = (sources[: len(sources) // 2], sources[len(sources) // 2 :])
        tallies, failures = zip(*(run_pack(half, work) for half in halves), strict=True)
        return sum(tallies, Counter()), sum(failures, []) or [f"{error}only for the whole pack"]


def through_a_plant(sources, family, points, checks):
    pack = Pack(sources, family)
    pack.compare(points, checks)
    return pack.tally, pack.failures


def kind_for(family, number):
    """Mostly values, and in turn each derivative that the family has."""
    forward, reverse = FAMILIES[family].forward, FAMILIES[family].reverse
    kinds = ["value", "jvp" * forward, "value", "grad" * reverse, "second" * forward * reverse]
    kinds += ["value"] * 6
    return kinds[number % len(kinds)] or "value"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--points", type=int, default=10, help="sets of values for each program")
    parser.add_argument("--checks", nargs="+", choices=CHECKS, default=CHECKS)
    parser.add_argument("--first-pack", type=int, default=0, help="to resume, or to repeat one")
    parser.add_argument("--unoptimized", action="store_true", help="skip LLVM's passes, for speed")
    parser.add_argument("--direct", action="store_true", help="kernels alone, without a plant")
    options = parser.parse_args()
    if options.unoptimized:
        flags = [f"--{name}={str(value).lower()}" for name, value in QUICK.items()]
        os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags]).strip()
    total, failed, done = Counter(), 0, 0
    for number in range(options.first_pack, -(-options.programs // MOST_PROGRAMS)):
        rng = np.random.default_rng([options.seed, number])
        place = number % len(FAMILIES)
        family, x64 = list(FAMILIES)[place], bool(rng.integers(2))
        count = min(MOST_PROGRAMS, options.programs - number * MOST_PROGRAMS)
        count = -(-count // 4) if family == "large" else count  # each is far longer
        sources = [random_program(rng, family) for _ in range(count)]
        jax.config.update("jax_enable_x64", x64)
        points = list(random_points(rng, options.points))
        covered, others = by_coverage(sources)
        if options.direct:
            kind, layout = kind_for(family, number), LAYOUTS[number % len(LAYOUTS)]
            work, others = partial(direct.compare, points=points, kind=kind, layout=layout), []
        else:
            work = partial(through_a_plant, family=family, points=points, checks=options.checks)
        tallies, failures = zip(run_pack(covered, work), run_pack(others, work), strict=True)
        tally, failures = sum(tallies, Counter(covered=len(covered))), sum(failures, [])
        total, failed, done = total + tally, failed + len(failures), done + count
        print(*failures, sep="\n", end="")
        print(
            f"pack {number} ({family}, float{64 if x64 else 32}): so far {done} programs, "
            f"{failed} failures, {time.process_time():.0f} CPU s, {dict(total)}",
            flush=True,
        )
        jax.clear_caches()  # thousands of compiled programs would fill the memory
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
