"""Lost cases: observed ones that a forecast has no value for, and whether they flatter it.

Means over common cases favour a forecast that fails whenever the weather is hard. So the cases
that each forecast lost are compared with the common ones, by the observations and by the scores
that its rivals got there.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gridemos.predict.parameters import Outcome
from gridemos.verification.summaries.reduction import Arrays, Totals, reduce_cases

#: Why a case is lost, in the words of a prediction's ``status``.
REASONS = (
    "too_few_cases",
    "no_coefficients",
    "predictor_missing",
    "too_few_members",
    "forecast_missing",
    "implausible",
)
#: Lost cases are hard if rivals score this many times worse there than on the common cases,
_HARDER_SCORES = 1.5
#: or if the observations lie this many times further from their mean.
_FURTHER_OBSERVATIONS = 2.0
#: A forecast that fails may be this many times worse than its rivals, or than no forecast at all.
_BAD_SCORE = 3.0
#: A forecast without rivals is flattered if its mean score could be off by this share.
_NOTABLE_CHANGE = 0.1


class Loss(IntEnum):
    """What a forecast made of a case, from harmless to damning."""

    SCORED = 0
    #: Lost for want of training, which does not depend on the weather of the case.
    UNTRAINED = 1
    UNEXPLAINED = 2
    #: Lost because the forecast was impossible, so its score could have been anything.
    IMPLAUSIBLE = 3


def reason_of(status: np.ndarray) -> np.ndarray:
    """The position in `REASONS` of each lost case's status. One that says nothing is missing."""
    reasons = np.full(status.shape, REASONS.index("forecast_missing"))
    for position, reason in enumerate(REASONS):
        reasons[status == Outcome[reason.upper()]] = position
    return reasons


@dataclass(frozen=True)
class Scored:
    """What one forecast made of each case."""

    crps: xr.Variable
    status: xr.Variable
    #: A switching model may lack training in its stormy regime alone.
    switching: bool = False
    #: How many of its own units make one of the observations.
    factor: float = 1.0

    @classmethod
    def of(cls, prediction: xr.Dataset, crps: xr.Variable, factor: float = 1.0) -> "Scored":
        status = prediction.variables.get("status", xr.Variable((), 0))
        return cls(crps, status, "regime" in prediction, factor)


@dataclass(frozen=True)
class CaseSets:
    """Sums over each set of cases that the forecasts lost in the same way. The sets are few."""

    #: A `Loss` for each (set, forecast).
    loss: np.ndarray
    cases: np.ndarray
    weight: np.ndarray
    #: Weighted sums of the observations, their squares, and the CRPS as (set, forecast).
    observed: np.ndarray
    squared: np.ndarray
    crps: np.ndarray

    def common(self, included: np.ndarray) -> np.ndarray:
        """The sets that every forecast ``included`` was scored on."""
        return (self.loss[:, included] == Loss.SCORED).all(axis=-1)

    def means(self, included: np.ndarray) -> np.ndarray:
        """The mean CRPS on the common cases of the forecasts ``included``; NaN for the others."""
        common = self.common(included)
        means = self.crps[common].sum(axis=0) / (self.weight[common].sum() or np.nan)
        return np.where(included, means, np.nan)

    def stakes(self, included: np.ndarray) -> np.ndarray:
        """How much each forecast's hard losses could add to its mean CRPS; 0 if it has none."""
        stakes, common = np.zeros(included.size), self.common(included)
        total = self.weight[common].sum()
        if not total:
            return stakes
        centre = self.observed[common].sum() / total
        anomalies = np.maximum(
            self.squared - 2 * centre * self.observed + centre**2 * self.weight, 0
        )
        usual_anomaly = np.sqrt(anomalies[common].sum() / total)
        scored = (self.loss == Loss.SCORED) & included
        rivals = np.maximum(scored.sum(axis=-1), 1)
        rivals_score = (scored * self.crps).sum(axis=-1) / rivals
        usual_score = scored @ np.nan_to_num(self.means(included)) / rivals * self.weight
        # A case that all forecasts lost favours none of them.
        contested = scored.any(axis=-1) | (included.sum() == 1)
        for forecast in np.flatnonzero(included):
            lost = contested & (self.loss[:, forecast] > Loss.UNTRAINED)
            if (self.loss[lost, forecast] == Loss.IMPLAUSIBLE).any():
                stakes[forecast] = np.inf
            elif weight := self.weight[lost].sum():
                chance = 2 / np.sqrt(self.cases[lost].sum())  # a few cases differ by luck alone
                anomaly, score = np.sqrt(anomalies[lost].sum() / weight), rivals_score[lost].sum()
                if (
                    anomaly > (_FURTHER_OBSERVATIONS + chance) * usual_anomaly
                    or score > (_HARDER_SCORES + chance) * usual_score[lost].sum()
                ):
                    stakes[forecast] = _BAD_SCORE * max(anomaly * weight, score) / total
        return stakes

    def losses_matter(self) -> np.ndarray:
        """Whether each forecast's losses could change the ranking, or its own score if alone."""
        everyone = np.ones(self.loss.shape[1], bool)
        means, stakes = self.means(everyone), self.stakes(everyone)
        if means.size == 1:
            return stakes > _NOTABLE_CHANGE * means
        # How far each forecast trails the next better one. Failing cannot have helped the
        # forecast that failed to trail, but it also took those cases from all the others.
        gaps = means[:, None] - means
        trails = np.min(gaps, axis=-1, where=gaps > 0, initial=np.inf)
        ties = (gaps == 0).sum(axis=-1) > 1
        closest = [np.delete(trails, forecast).min() for forecast in range(means.size)]
        return stakes > np.where(ties, 0.0, closest)


def from_case_sets(
    forecasts: Sequence[Scored],
    observed: xr.Variable,
    weights: xr.Variable,
    conclude: Callable[[CaseSets], Mapping[str, Any]],
    outputs: Mapping[str, Mapping[Any, int]],
) -> dict[str, xr.Variable]:
    """Sum all cases into `CaseSets` in one pass, and conclude the ``outputs`` from those."""
    fields: dict[Any, xr.Variable] = {"observed": observed, "weights": weights}
    for number, forecast in enumerate(forecasts):
        fields |= {(number, "crps"): forecast.crps, (number, "status"): forecast.status}
    return reduce_cases(
        fields,
        kept=(),
        reduced=observed.dims,
        summarise=partial(_summarise, [(each.switching, each.factor) for each in forecasts]),
        conclude=partial(_conclude, conclude, len(forecasts)),
        outputs=outputs,
    )


def _summarise(forecasts: list[tuple[bool, float]], fields: Arrays) -> Totals:
    observed = fields["observed"].ravel()
    wanted = (fields["weights"].ravel() > 0) & ~np.isnan(observed)
    weights, observed = fields["weights"].ravel()[wanted], observed[wanted].astype(float)
    scores = [fields[number, "crps"].ravel()[wanted] for number in range(len(forecasts))]
    incomplete = np.flatnonzero(np.logical_or.reduce([np.isnan(score) for score in scores]))
    # Row 0 stands for all cases that nobody lost, so that only the few others are sorted.
    loss = np.zeros((incomplete.size + 1, len(forecasts)), np.uint8)
    for number, (switching, _) in enumerate(forecasts):
        status = fields[number, "status"].ravel()[wanted][incomplete]
        kind = np.where(status == Outcome.IMPLAUSIBLE, Loss.IMPLAUSIBLE, Loss.UNEXPLAINED)
        kind[status == Outcome.NO_COEFFICIENTS] = Loss.UNTRAINED
        kind[(status == Outcome.TOO_FEW_CASES) & (not switching)] = Loss.UNTRAINED
        loss[1:, number] = kind * np.isnan(scores[number][incomplete])
    sets, found = np.unique(loss.view(f"V{len(forecasts)}").ravel(), return_inverse=True)
    which = np.full(observed.size, found[0])
    which[incomplete] = found[1:]
    columns = [np.ones_like(weights), weights, weights * observed, weights * observed**2]
    sums: list[np.ndarray] = [np.bincount(which, column, sets.size) for column in columns]
    for score, (_, factor) in zip(scores, forecasts, strict=True):
        sums.append(np.bincount(which, np.fmax(score, 0) * weights, sets.size) / factor)
    return Totals(dict(zip(map(bytes, sets), np.transpose(sums), strict=True)))


def _conclude(
    conclude: Callable[[CaseSets], Mapping[str, Any]], forecasts: int, totals: Totals
) -> Arrays:
    keys = sorted(totals.sums)
    sums = np.array([totals.sums[key] for key in keys])
    loss = np.frombuffer(b"".join(keys), np.uint8).reshape(-1, forecasts)
    with np.errstate(invalid="ignore"):  # an infinite CRPS
        found = conclude(
            CaseSets(loss, sums[:, 0], sums[:, 1], sums[:, 2], sums[:, 3], sums[:, 4:])
        )
    return {name: np.asarray(values, float)[None] for name, values in found.items()}
