"""Estimates from runs, with their uncertainty, as numbers and as cells of a table."""

from dataclasses import dataclass

import numpy as np

Z_95 = 1.959964


@dataclass(frozen=True)
class Estimate:
    """A mean over runs, with its standard error. Both are infinite if a run failed.

    One run gives no measure of spread, so its standard error is infinite too. For a share that no
    run showed, `upper_bound` is the most that it can be, with 95% confidence.
    """

    mean: float
    stderr: float
    upper_bound: float | None = None

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval, by the normal approximation."""
        if self.upper_bound is not None:
            return 0.0, self.upper_bound
        if not np.isfinite(self.stderr):
            return -np.inf, np.inf
        return self.mean - Z_95 * self.stderr, self.mean + Z_95 * self.stderr

    def __str__(self) -> str:
        if self.upper_bound is not None:
            return f"under {self.upper_bound:.2g}"
        return f"{self.mean:.5g} ± {self.stderr:.2g}"


def mean_and_stderr(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis, in float64."""
    runs, failed = values.shape[-1], ~np.isfinite(values).all(axis=-1)
    values = np.where(failed[..., None], 0.0, values)
    spread = values.std(axis=-1, ddof=1, dtype=np.float64) if runs > 1 else np.inf
    mean = values.mean(axis=-1, dtype=np.float64)
    return np.where(failed, np.inf, mean), np.where(failed, np.inf, spread / np.sqrt(runs))


def estimate(values: np.ndarray) -> Estimate:
    return Estimate(*map(float, mean_and_stderr(values)))


def estimate_share(shares: np.ndarray) -> Estimate:
    """No run out of range says only that fewer than 3 in so many runs would be."""
    return estimate(shares) if shares.any() else Estimate(0.0, 0.0, min(3 / len(shares), 1.0))


def paired_difference(values: np.ndarray, reference: np.ndarray) -> Estimate:
    """The mean of `values - reference`, where run i had the same noise in both."""
    mine, theirs = estimate(values).mean, estimate(reference).mean
    if np.isinf(mine) or np.isinf(theirs):
        return Estimate(mine - theirs, np.inf)
    return estimate(values.astype(np.float64) - reference)


def quantiles_of(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """`np.quantile(values, levels, axis=0)` for finite values. Sorting is several times faster."""
    ordered, places = np.sort(values.T), levels * (len(values) - 1)
    below, above = (ordered[:, rounded(places).astype(int)] for rounded in (np.floor, np.ceil))
    return (below + places % 1 * (above.astype(float) - below)).T


def tail_contributions(values: np.ndarray, level: float) -> np.ndarray:
    """Values whose mean is the CVaR at `level`, and whose spread gives its standard error."""
    threshold = np.quantile(values, level, axis=-1, keepdims=True, method="inverted_cdf")
    threshold = np.where(np.isfinite(threshold), threshold, 0.0)
    return threshold + np.maximum(values - threshold, 0.0) / (1 - level)


def with_error(estimate: Estimate, scale: float = 1.0) -> str:
    if estimate.upper_bound is not None:
        return f"under {scale * estimate.upper_bound:.2g}"
    return f"{scale * estimate.mean:.4g} ± {scale * estimate.stderr:.2g}"


def interval(estimate: Estimate, scale: float = 1.0) -> str:
    low, high = estimate.interval
    return f"{scale * estimate.mean:+.4g} ({scale * low:+.4g} to {scale * high:+.4g})"
