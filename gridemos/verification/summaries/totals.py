"""From per-case arrays to sums, and from sums to scores. Arrays are (..., cell, case).

A field's key is its name where all forecasts share it, and ``(forecast, name)`` otherwise.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridemos.verification.summaries import histograms
from gridemos.verification.summaries.attributes import WITH_UNITS
from gridemos.verification.summaries.reduction import Arrays, Totals
from gridemos.verification.summaries.significance import mean_difference

PROBABILITY_BINS = 10
#: Scores that are the weighted mean of the field of the same name.
PLAIN_MEANS = ("crps", "twcrps", "twcrps_curve", "negative_probability")
#: Scores whose differences between forecasts are tested.
TESTED = ("crps", "twcrps")


@dataclass(frozen=True)
class Summary:
    """How to reduce the fields of some forecasts. Scores come out for the fields that are there."""

    forecasts: tuple[str, ...]
    #: The number of points of the dimensions kept, and of those averaged over.
    cells: int
    cases: int
    bins: int = 0
    #: For each ensemble, its size.
    members: Mapping[str, int] = field(default_factory=dict)
    #: For each forecast, how many of its own units make one of the units of the scores.
    factors: Mapping[str, float] = field(default_factory=dict)
    reference: str = ""
    confidence: float = 0.95

    def summarise(self, fields: Arrays) -> Totals:
        """The totals of one block, over the cases that every forecast can be scored on."""
        used = fields["weights"] > 0
        for name in self.forecasts:
            used = used & ~np.isnan(fields[name, "crps"])
        weights = np.where(used, fields["weights"], 0.0)
        totals = Totals({"cases": used.sum(axis=-1), "weight": weights.sum(axis=-1)})
        for name in self.forecasts:
            own = {key[1]: array for key, array in fields.items() if key[:1] == (name,)}
            for score, values in _case_scores(own, fields.get("event")).items():
                totals.sums[name, score] = _weighted_sum(values, weights, used)
            if "negative_probability" in own:
                largest = np.where(used, own["negative_probability"], np.nan)
                totals.maxima[name] = np.fmax.reduce(largest, axis=-1)
            if "probability" in own:
                totals.sums[name, "reliability"] = _reliability(
                    own["probability"], fields["event"], weights
                )
            if "pit" in own or "rank" in own:
                self._add_histograms(totals, name, own, weights)
        if "day" in fields:
            self._add_daily_differences(totals, fields, weights)
        return totals

    def _add_histograms(self, totals: Totals, name: str, own: Arrays, weights: np.ndarray) -> None:
        used = weights > 0
        if "rank" in own:
            ranks = own["rank"], np.fmax(own["present"], 0.0)
            totals.sums[name, "histogram"] = histograms.rank_histogram(*ranks, weights, self.bins)
            totals.sums[name, "fine"] = histograms.rank_histogram(
                *ranks, used, self.members[name] + 1
            )
            return
        pit, fine = own["pit"], histograms.fine_bins(self.cells)
        totals.sums[name, "histogram"] = histograms.sum_by_bin(
            histograms.bin_of(pit, self.bins), weights, self.bins
        )
        if self.cases <= fine:
            totals.samples[name] = np.where(used, pit, np.nan)
        else:
            totals.sums[name, "fine"] = histograms.sum_by_bin(
                histograms.bin_of(pit, fine), used, fine
            )

    def _add_daily_differences(self, totals: Totals, fields: Arrays, weights: np.ndarray) -> None:
        first = int(fields["day"].min())
        day = fields["day"] - first
        rows, reference = [weights], self.reference
        for name in self.forecasts:
            for score in TESTED:
                if (name, score) in fields:
                    own, other = (
                        fields[each, score] / self.factors[each] for each in (name, reference)
                    )
                    rows.extend(_weighted(own - other, weights).reshape(-1, *weights.shape))
        daily = np.stack([histograms.sum_by_bin(day, row, int(day.max()) + 1) for row in rows])
        for offset in range(daily.shape[-1]):
            totals.sums[first + offset] = daily[..., offset]

    def conclude(self, totals: Totals) -> Arrays:
        """Each score as (cell, ...). A cell without cases is NaN."""
        sums = totals.sums
        weight = np.where(sums["weight"] > 0, sums["weight"], np.nan)
        scores: dict[Any, np.ndarray] = {"cases": sums["cases"].astype(np.int64)}
        for name in self.forecasts:
            own = {
                key[1]: array
                for key, array in sums.items()
                if isinstance(key, tuple) and key[0] == name
            }
            histogram, fine, reliability = (
                own.pop(key, None) for key in ("histogram", "fine", "reliability")
            )
            found = {score: (total / weight).T for score, total in own.items()}
            if "rmse" in found:
                found["rmse"] = np.sqrt(found["rmse"])
            for score in found.keys() & WITH_UNITS:
                found[score] = found[score] / self.factors[name]
            if name in totals.maxima:
                found["max_negative_probability"] = totals.maxima[name]
            if reliability is not None:
                share, probability, observed = reliability
                in_bin = np.where(share > 0, share, np.nan)
                found["probability_share"] = share / weight[:, None, None]
                found["forecast_probability"] = probability / in_bin
                found["observed_frequency"] = observed / in_bin
            if histogram is not None:
                found["pit_histogram"] = histogram / weight[:, None]
                found["reliability_index"] = np.abs(found["pit_histogram"] - 1 / self.bins).sum(
                    axis=-1
                )
                found["ks_statistic"] = (
                    histograms.ks_of_values(totals.samples[name])
                    if fine is None
                    else histograms.ks_of_histogram(fine)
                )
                found["ks_p_value"] = histograms.ks_p_value(
                    found["ks_statistic"], sums["cases"], self.cells
                )
            scores |= {(name, score): values for score, values in found.items()}
        return scores | self._test_differences(sums)

    def _test_differences(self, sums: Arrays) -> dict[Any, np.ndarray]:
        days = sorted(key for key in sums if isinstance(key, int))
        if not days:
            return {}
        daily = np.stack([sums[day] for day in days], axis=-1)
        tested = mean_difference(daily[1:], daily[0], self.confidence)
        scores: dict[Any, np.ndarray] = {"days": (daily[0] > 0).sum(axis=-1)}
        for part in ("lower", "upper", "p_value"):
            rows = getattr(tested, part).reshape(len(self.forecasts), -1, daily.shape[1])
            for name, own in zip(self.forecasts, rows, strict=True):
                scores[name, f"crps_difference_{part}"] = own[0]
                scores[name, f"twcrps_difference_{part}"] = own[1:].T
        return scores


def _weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(weights > 0, values * weights, 0.0)


def _weighted_sum(values: np.ndarray, weights: np.ndarray, used: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,ij->...i", np.where(used, values, 0.0), weights)


def _case_scores(own: Arrays, event: np.ndarray | None) -> dict[str, np.ndarray]:
    scores = {name: own[name] for name in PLAIN_MEANS if name in own}
    if "observed" in own:
        observed = own["observed"].astype(np.float64)
        error = own["mean"] - observed
        lower, median, upper = own["quantiles"]
        scores |= {
            "mae": np.abs(median - observed),
            "rmse": error**2,
            "bias": error,
            "coverage": (lower <= observed) & (observed <= upper),
            "width": upper - lower,
        }
    if event is not None:
        scores["brier_score"] = (own["probability"] - event) ** 2
    if "regime" in own:
        scores["regime_share"] = np.stack([own["regime"] == 0, own["regime"] == 1])
    return scores


def _reliability(probability: np.ndarray, event: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sums of weight, probability and outcome, as (3, cell, threshold, bin)."""
    sums = np.zeros((3, len(weights), len(probability), PROBABILITY_BINS))
    for level, (forecast, happened) in enumerate(zip(probability, event, strict=True)):
        index = histograms.bin_of(forecast, PROBABILITY_BINS)
        for row, values in enumerate((weights, _weighted(forecast, weights), happened * weights)):
            sums[row, :, level] = histograms.sum_by_bin(index, values, PROBABILITY_BINS)
    return sums
