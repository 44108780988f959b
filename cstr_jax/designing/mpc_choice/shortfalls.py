"""Whether the comparison shows an MPC that is worth having. Each verdict is a sentence, or none."""

import numpy as np

from cstr_jax.designing.mpc_choice.trials import CLEARLY_LESS, enough_share
from cstr_jax.evidence.comparison import Comparison

_DEARER = 0.002  # of the PI's cost; less makes no practical difference


def verdict_on_limits(comparison: Comparison, at_most: float | None) -> tuple[str, ...]:
    if (shares := comparison.out_of_range) is None:
        return ()
    share, pi_share = shares.mpc.mean, shares.pi.mean
    if share <= enough_share(pi_share, at_most) and not shares.difference.interval[0] > 0:
        return ()
    against = f"the PI's {percent(pi_share)}" if np.isfinite(pi_share) else "a PI that fails"
    missed = f", and so misses at_most = {at_most:g}" if at_most and share > at_most else ""
    verdict = f"The MPC is out of range {percent(share)} of the time, against {against}{missed}."
    return (verdict + _excess(comparison),)


def verdict_on_cost(comparison: Comparison) -> tuple[str, ...]:
    cost = comparison.cost
    dearer = cost.difference.interval[0] > 0 and cost.difference.mean > _DEARER * abs(cost.pi.mean)
    if not dearer or _keeps_a_limit_better(comparison):
        return ()
    return (
        f"The MPC costs more than the PI, {cost.mpc.mean:.4g} against {cost.pi.mean:.4g}, and "
        "keeps no limit better.",
    )


def percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share < 0.1 else f"{share:.0%}"


def _keeps_a_limit_better(comparison: Comparison) -> bool:
    """It is out of range less often; or no more often, and by less."""
    shares, worst = comparison.out_of_range, comparison.worst_excess
    if shares is None or worst is None:
        return False
    low, high = shares.difference.interval
    by_less = (worst.mpc < CLEARLY_LESS * worst.pi).any() and (worst.mpc <= worst.pi).all()
    return high < 0 or bool(low <= 0 and by_less)


def _excess(comparison: Comparison) -> str:
    if (worst := comparison.worst_excess) is None:
        return ""
    labels, parts = comparison.bands[0][0].labels, []
    for output in np.flatnonzero(worst.mpc).tolist():
        signal = labels.signal("z", output)
        size = f"{signal.scale * worst.mpc[output]:.3g} {signal.unit}".rstrip()
        parts.append(f"{size} in {signal.name}")
    return f" Its worst excess is {' and '.join(parts)}." if parts else ""
