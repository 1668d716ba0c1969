"""How much of the network's correction to take, judged on cases that it was not trained on."""

import numpy as np

from gridemos.core.network.descent import Cases
from gridemos.core.network.layers import corrected
from gridemos.core.network.score import Quantiles, crps

_CANDIDATES = np.linspace(0, 1, 9, dtype=np.float32)
_RESAMPLES = 200
# Leads this many hours apart share 1/e of their evidence.
_LEAD_REACH = 72.0
# Held-out days lie between days of training, and the future does not. So a full correction is
# charged this share of the score, and a part of it in proportion to its square. Fewer weeks than
# these have seen few kinds of weather, and the charge rises in inverse proportion.
_COST_OF_DRIFT, _MANY_WEEKS = 0.01, 26
# For the widening: errors count up to so many scales, and so many cases speak for none.
_LARGEST_ERROR, _PRIOR_CASES, _MOST_WIDENING = 4.0, 50, 0.5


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


def blend_weights(
    cases: Cases,
    held_out_outputs: np.ndarray,
    family: Quantiles,
    week: np.ndarray,
    lead: np.ndarray,
    lead_hours: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """For each lead, from 0 (the first guess) to 1 (the network).

    It is the mean of the best weight over a Bayesian bootstrap of weeks (Rubin 1981), since the
    cases of one week are not independent. ``week`` and ``lead`` are each case's index.
    """
    shape = week.max() + 1, lead_hours.size
    totals = np.empty((*shape, _CANDIDATES.size))
    for i, weight in enumerate(_CANDIDATES):
        blended = corrected(np, cases.location, cases.scale, *(weight * held_out_outputs))
        scores = crps(np, family, cases.outcome, *blended, cases.shape)
        totals[..., i] = np.bincount(week * shape[1] + lead, scores, np.prod(shape)).reshape(shape)
    charge = _COST_OF_DRIFT * max(_MANY_WEEKS / shape[0], 1.0)
    totals += charge * totals[..., :1] * _CANDIDATES**2
    # Later weeks count for more: the linear model has outgrown the errors of its first ones.
    totals *= np.arange(1, shape[0] + 1)[:, None, None]
    nearby = np.exp(-np.abs(lead_hours[:, None] - lead_hours) / _LEAD_REACH)
    resampled = np.einsum("bw,wlc->blc", random.exponential(size=(_RESAMPLES, shape[0])), totals)
    return _CANDIDATES[(nearby @ resampled).argmin(axis=-1)].mean(axis=0)
