"""An estimate as a cell of a table."""

from cstr_jax.simulation.statistics import Estimate


def with_error(estimate: Estimate, scale: float = 1.0) -> str:
    if estimate.upper_bound is not None:
        return f"under {scale * estimate.upper_bound:.2g}"
    return f"{scale * estimate.mean:.4g} ± {scale * estimate.stderr:.2g}"


def interval(estimate: Estimate, scale: float = 1.0) -> str:
    low, high = estimate.interval
    return f"{scale * estimate.mean:+.4g} ({scale * low:+.4g} to {scale * high:+.4g})"
