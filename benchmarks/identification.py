"""How honest the fitted intervals are, and what a fit costs, on records that SciPy simulates."""

import resource
import sys
import time

import numpy as np
from scipy import signal

from benchmarks.harness import heading, row
from cstr_jax.identification.estimation import estimate
from cstr_jax.identification.recording import Recording

TRUTH = {"gain": 2.0, "lag": 12.0, "delay": 3.4}


def record(seed: int, rows: int = 400) -> Recording:
    """Steps every 50 samples, with white noise of 0.1 and a drift of 0.2 over 30 samples."""
    random = np.random.default_rng(seed)
    u = np.repeat(np.arange(rows // 50) % 2 * random.uniform(0.5, 1.5, rows // 50), 50)
    whole, fraction = divmod(TRUTH["delay"], 1)
    kept, late = np.exp(-np.array([1, 1 - fraction]) / TRUTH["lag"])
    y = TRUTH["gain"] * signal.lfilter(
        [0] * int(whole + 1) + [1 - late, late - kept], [1, -kept], u
    )
    memory = np.exp(-1 / 30)
    drift = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(size=rows + 300))
    return Recording(np.arange(rows), u, 20 + y + 0.2 * drift[300:] + random.normal(0, 0.1, rows))


def coverage(records: int, form: str | None = None) -> dict[str, tuple[float, float]]:
    """Each interval's share that holds the truth, and its mean width over the width needed."""
    fits = [estimate([record(seed)], form=form) for seed in range(records)]
    figures = {}
    for name, truth in TRUTH.items():
        low, high = np.array([fit.intervals[name] for fit in fits])[:, :, 0, 0].T
        errors = np.array([getattr(fit.model, name)[0, 0] for fit in fits]) - truth
        needed = 2 * np.quantile(np.abs(errors), 0.95)
        figures[name] = np.mean((low <= truth) & (truth <= high)), np.mean(high - low) / needed
    return figures


def seconds(rows: int) -> float:
    data, started = record(0, rows), time.process_time()
    estimate([data])
    return time.process_time() - started


def main(records: int = 100) -> None:
    heading(f"Identification: {records} records with drift, the form left open")
    for name, (covered, width) in coverage(records).items():
        row(f"95% intervals that hold the {name}", 100 * covered, "%", least=88)
        row("Their width over the width needed", width, most=2)
    small, middle, large = map(seconds, (1_000, 10_000, 100_000))
    row("1,000 rows", small, "CPU s", most=2)
    row("100,000 rows", large, "CPU s", most=40)
    row("100,000 rows over 10,000", large / middle, most=10)
    row(
        "Peak memory", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, "GB", most=1
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
