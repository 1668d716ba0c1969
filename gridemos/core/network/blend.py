"""How much of the network's correction to take, judged by scores out of sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridemos.core.network.descent import Cases
from gridemos.core.network.layers import corrected
from gridemos.core.network.score import Quantiles, crps

_CANDIDATES = np.linspace(0, 1, 9, dtype=np.float32)
_RESAMPLES = 200
# Leads this many hours apart share 1/e of their evidence.
_LEAD_REACH = 72.0
# Held-out days lie between days of training, and the future does not. So on them a correction is
# charged this share of the score. Fewer weeks than these have seen few kinds of weather, and the
# charge rises in inverse proportion. More weeks count as this many.
_COST_OF_DRIFT, _MANY_WEEKS = 0.01, 26
# A network from few cases fails on rare days, which its few scores seldom show. So a correction
# is also charged the score of this many of the cases that it was trained on.
_COST_IN_CASES = 80
# The share of its weight that a network gets while no earlier one has been tried.
_TRUST_UNTRIED = 0.5
# For the widening: errors count up to so many scales, and so many cases speak for none.
_LARGEST_ERROR, _PRIOR_CASES, _MOST_WIDENING = 4.0, 50, 0.5


class Scores(NamedTuple):
    """The total CRPS on (week, lead, candidate weight). Weeks count from 1970."""

    weeks: np.ndarray
    totals: np.ndarray


def log_widening(cases: Cases, held_out_outputs: np.ndarray, family: Quantiles) -> float:
    """The log factor of the scale that makes the network's intervals as honest as the guess's.

    A network is surer than it should be, for it has seen its training cases many times.
    """
    forecasts = [
        corrected(np, cases.location, cases.scale, *(share * held_out_outputs)) for share in (0, 1)
    ]
    low, high = family.limits
    inside = np.all([(location > low) & (location < high) for location, _ in forecasts], axis=0)
    guess, network = (
        np.minimum(np.abs(cases.outcome - location) / scale, _LARGEST_ERROR)[inside].sum()
        + _PRIOR_CASES
        for location, scale in forecasts
    )
    return float(np.clip(np.log(network / guess), 0.0, _MOST_WIDENING))


def weekly_scores(
    cases: Cases,
    outputs: np.ndarray,
    family: Quantiles,
    power: float | None,
    day: np.ndarray,
    lead: np.ndarray,
    leads: int,
) -> Scores:
    """In the user's units, where heavy rain counts for more than on the scale of the model.

    ``lead`` is each case's position among so many ``leads``.
    """
    weeks, week = np.unique(day // 7, return_inverse=True)
    totals = np.empty((weeks.size * leads, _CANDIDATES.size))
    for i, weight in enumerate(_CANDIDATES):
        blended = corrected(np, cases.location, cases.scale, *(weight * outputs))
        scores = crps(np, family, cases.outcome, *blended, cases.shape, power)
        totals[:, i] = np.bincount(week * leads + lead, scores, len(totals))
    return Scores(weeks, totals.reshape(weeks.size, leads, -1))


def blend_weights(
    issued: Sequence[Scores],
    held_out: Scores,
    cases: int,
    lead_hours: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """For each lead, from 0 (the first guess) to 1 (the network).

    ``issued`` has the scores of earlier networks on the runs that followed them. Those knew
    less, so the scores of this one on its ``held_out`` days count too. ``cases`` is how many it was
    trained on.
    """
    weeks = held_out.weeks.size
    charge = _COST_OF_DRIFT * max(_MANY_WEEKS / weeks, 1.0)
    # Later weeks count for more: the linear model has outgrown the errors of its first ones.
    worth = np.arange(1, weeks + 1) / max(weeks, weeks**2 / _MANY_WEEKS)
    totals = np.concatenate(
        [_charged(held_out.totals, charge) * worth[:, None, None], *_by_week(issued)]
    )
    totals = _charged(totals, _COST_IN_CASES / cases)
    # A Bayesian bootstrap (Rubin 1981) of weeks, since the cases of one are not independent.
    resampled = np.einsum("bw,wlc->blc", random.exponential(size=(_RESAMPLES, len(totals))), totals)
    nearby = np.exp(-np.abs(lead_hours[:, None] - lead_hours) / _LEAD_REACH)
    best = np.sort(_CANDIDATES[(nearby @ resampled).argmin(axis=-1)], axis=0)
    # Where the weeks disagree, the lower half of their weights errs towards the first guess.
    return best[: _RESAMPLES // 2].mean(axis=0) * (1.0 if issued else _TRUST_UNTRIED)


def _charged(totals: np.ndarray, share: float) -> np.ndarray:
    """A full correction costs this share of the score, and a part of it as its square."""
    return totals + share * totals[..., :1] * _CANDIDATES**2


def _by_week(scores: Sequence[Scores]) -> list[np.ndarray]:
    """The totals of all ``scores``, one array for each week. A week may span two networks."""
    totals: dict[int, np.ndarray] = {}
    for each in scores:
        for week, total in zip(each.weeks.tolist(), each.totals, strict=True):
            totals[week] = totals.get(week, 0) + total[None]
    return list(totals.values())
