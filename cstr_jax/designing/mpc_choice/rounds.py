"""Each round tries the best MPC so far against another, with its own filter and back-off."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from cstr_jax.control.mpc import MPC
from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
from cstr_jax.control.pid import PI
from cstr_jax.designing.mpc_choice.filter_and_back_off import (
    Setting,
    cheapest_setting,
    harmless_filter,
    slowest_sufficient_filter,
)
from cstr_jax.designing.mpc_choice.saturation import does_better, following
from cstr_jax.designing.mpc_choice.settings import Candidates, NonlinearCandidates
from cstr_jax.designing.mpc_choice.trials import (
    CLEARLY_LESS,
    FEW_RUNS,
    MUCH,
    TRIVIAL,
    Outcome,
    Trials,
    enough_share,
)
from cstr_jax.host.aliases import Keywords
from cstr_jax.model.plant import Plant

_RESERVES = (0.1, 0.2, 0.3, 0.0)
_WORTH_THE_RISK = 0.02  # of the cost


class Trial(NamedTuple):
    """How an MPC did, how the PI did `alone` on the same runs, and the share that is `enough`."""

    outcome: Outcome
    alone: Outcome
    enough: float


class Found(NamedTuple):
    chosen: Keywords
    candidates: Candidates
    setting: Setting

    @property
    def mpc(self) -> MPC:
        return self.candidates.mpc(self.setting.speed, self.setting.room)

    @property
    def share(self) -> float:
        return self.setting.outcome.share.mean


@dataclass(frozen=True)
class Rounds:
    """A `back_off` of None is open. With a `plant`, the MPCs predict with its equations."""

    trials: Trials
    pi: PI
    options: Keywords
    back_off: np.ndarray | None
    at_most: float | None
    runs: int
    plant: Plant | None = None

    @property
    def pi_share(self) -> float:
        share = self.trials.outcome(self.pi, self._few).share.mean
        return min(share, 1.0)  # infinite if a run failed

    @property
    def enough(self) -> float:
        return enough_share(self.pi_share, self.at_most)

    def search(self, chosen: Keywords) -> Found:
        # A reserve that is only a try must not warn: the runs judge it.
        blank = {"reserve": 0.0} if "reserve" in chosen else {}
        given = (self.pi, self.trials.limits, self._room, {**self.options, **chosen, **blank})
        if self.plant is None:
            return self._search_among(chosen, Candidates(self.trials.model, *given))
        candidates: Candidates = NonlinearCandidates(self.plant, *given)
        candidates = _with_reserve(candidates, chosen["reserve"]) if blank else candidates
        return self._search_among(chosen, candidates)

    def with_best_reserve(self, usual: Found) -> Found:
        """Another if the limits are not kept, and otherwise a smaller one if that pays."""
        first = float(cast(NonlinearMPC, usual.mpc).reserve)
        best = usual._replace(chosen={**usual.chosen, "reserve": first})
        if best.share > self.enough:
            return self.remedied(best, [{"reserve": each} for each in _RESERVES if each != first])
        for reserve in (first / 2, 0.0) if first else ():
            chosen = {**best.chosen, "reserve": reserve}
            less = Found(chosen, _with_reserve(best.candidates, reserve), best.setting)
            mine, theirs = (self.trials.outcome(each.mpc, self._few) for each in (less, best))
            if not mine.cost + _WORTH_THE_RISK * abs(mine.cost) < theirs.cost:
                break
            # A runaway may be rare, so a saving on a few runs must hold on all of them.
            less = self._search_among(less.chosen, less.candidates)
            if less.share > self.enough or not self._does_better(less, best):
                break
            best = less
        return best

    def trial_of(self, found: Found) -> Trial:
        runs = len(found.setting.outcome.shares)
        alone = self.trials.outcome(self.pi, runs if runs > 1 else self._few)
        return Trial(found.setting.outcome, alone, self.enough)

    def remedied(self, best: Found, remedies: Sequence[Keywords]) -> Found:
        for remedy in remedies:
            if best.share <= self.enough:
                break
            if any(best.chosen.get(name) is not value for name, value in remedy.items()):
                other = self.search({**best.chosen, **remedy})
                if other.share < max(CLEARLY_LESS * best.share, self.enough):
                    best = other
        return best

    def better_saturation(self, anticipates: Found, remedies: Sequence[Keywords]) -> Found:
        """A rare violation can decide this, so it takes all the runs."""
        candidates = anticipates.candidates.like(following(anticipates.candidates.base))
        follows = self._search_among({**anticipates.chosen, "saturation": "follow"}, candidates)
        if self._does_better(follows, anticipates):
            return self.remedied(follows, remedies)
        return anticipates

    def backed_off_if_worse(self, best: Found) -> Found:
        """An output that is held on its limit is past it for half the time, if there is noise."""
        if self.back_off is not None or best.share <= MUCH * self.pi_share:
            return best
        pi_share = self._pi_outcome.share.mean
        if not 0 < pi_share < self._outcome(best).share.mean:
            return best
        setting = cheapest_setting(self.trials, best.candidates, None, pi_share, self.runs)
        why = {"back_off": setting.room} if self.at_most is None and setting.room.any() else {}
        other = Found({**best.chosen, **why}, best.candidates, setting)
        return other if self._outcome(other).share.mean <= pi_share else best

    def _search_among(self, chosen: Keywords, candidates: Candidates) -> Found:
        trials, room, runs = self.trials, self._room, self.runs
        if self.at_most is not None:
            setting = cheapest_setting(trials, candidates, self.back_off, self.enough, runs)
        elif self._pi_outcome.share.mean <= TRIVIAL:
            setting = harmless_filter(trials, candidates, room, runs, self._pi_outcome)
        else:
            setting = slowest_sufficient_filter(trials, candidates, room, self._few, self.pi_share)
        return Found(chosen, candidates, setting)

    def _does_better(self, challenger: Found, holder: Found) -> bool:
        mine, theirs = self._outcome(challenger), self._outcome(holder)
        return does_better(mine, theirs, self._pi_outcome, self.enough)

    def _outcome(self, found: Found) -> Outcome:
        return self.trials.outcome(found.mpc, self.runs)

    @property
    def _pi_outcome(self) -> Outcome:
        return self.trials.outcome(self.pi, self.runs)

    @property
    def _few(self) -> int:
        return min(self.runs, FEW_RUNS)

    @property
    def _room(self) -> np.ndarray:
        return np.zeros(self.trials.model.z.size) if self.back_off is None else self.back_off


def _with_reserve(candidates: Candidates, reserve: float) -> Candidates:
    base = cast(NonlinearMPC, candidates.base)
    return candidates.like(dataclasses.replace(base, reserve=np.array(reserve)))
