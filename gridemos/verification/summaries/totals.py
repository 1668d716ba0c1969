"""From the values of cases to totals, and from totals to mean scores.

Arrays are (..., cell, case). A field's key is its name where all forecasts share it, and
``(forecast, name)`` otherwise.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridemos.verification.lost_cases import REASONS, reason_of
from gridemos.verification.summaries import crps_decomposition, events, histograms
from gridemos.verification.summaries.attributes import WITH_UNITS
from gridemos.verification.summaries.crps_decomposition import ObservedBins
from gridemos.verification.summaries.reduction import Arrays, Totals
from gridemos.verification.summaries.significance import DailySums, mean_difference

#: Scores that are the weighted mean of the field of the same name.
PLAIN_MEANS = (
    "crps", "fair_crps", "twcrps", "twcrps_curve", "negative_probability", "energy_score",
    "variogram_score",
)  # fmt: skip
#: Scores whose differences between forecasts are tested.
COMPARED = ("crps", "twcrps", "energy_score", "variogram_score")
#: Scores that get a confidence interval of their own.
WITH_INTERVAL = ("bias", "coverage")

#: The decompositions keep every case while all cells together have no more than this.
_CASES_KEPT_IN_ALL = 2**19
_CASES_KEPT_A_CELL = (2**7, 2**17)
_MOST_BINS = 2**12


@dataclass(frozen=True)
class Summary:
    """How to reduce the fields of some forecasts. Scores come out for the fields that are there."""

    #: For each forecast, its number of members; 0 for a distribution.
    members: Mapping[str, int]
    #: For each forecast, how many of its own units make one of the units of the scores.
    factors: Mapping[str, float]
    #: The number of means that are taken, and the most cases that one of them can have.
    cells: int
    cases: int
    bins: int
    reference: str = ""
    confidence: float = 0.95

    @property
    def _decomposition_bins(self) -> int:
        """The bins of the decompositions, or 0 where every case is kept and they are exact."""
        kept = int(np.clip(_CASES_KEPT_IN_ALL // max(self.cells, 1), *_CASES_KEPT_A_CELL))
        return 0 if self.cases <= kept else min(kept, _MOST_BINS)

    def summarise(self, fields: Arrays) -> Totals:
        """The totals of one block, over the cases that every forecast can be scored on."""
        used = wanted = (fields["weights"] > 0) & ~np.isnan(fields["observed"])
        for name in self.members:
            used = used & ~np.isnan(fields[name, "crps"])
        weights = np.where(used, fields["weights"], 0.0)
        totals = Totals({"cases": used.sum(axis=-1), "weight": weights.sum(axis=-1)})
        for name in self.members:
            own = _of_forecast(fields, name)
            scores = _case_scores(own, fields.get("event"))
            part = Totals({key: _weighted_sum(each, weights) for key, each in scores.items()})
            if "status" in own:
                _add_losses(part, own, wanted)
            if "quantiles" in own:
                self._add_diagnostics(part, name, own, fields.get("event"), weights)
            if "day" in fields:
                for key, values in self._tested(name, scores, fields).items():
                    part.sums["daily", key] = DailySums.of(
                        fields["day"], _weighted(values, weights)
                    )
            totals.include(name, part)
        if "day" in fields:
            totals.sums["daily"] = DailySums.of(fields["day"], weights)
        if any((name, "quantiles") in fields for name in self.members):
            self._add_observations(totals, fields, weights)
        return totals

    def _tested(self, name: str, scores: Arrays, fields: Arrays) -> Arrays:
        """The values whose means get a confidence interval, in the forecast's own units."""
        tested = {score: scores[score] for score in WITH_INTERVAL if score in scores}
        scale = self.factors[name] / self.factors[self.reference]
        for score in COMPARED:
            if score in scores and (self.reference, score) in fields:
                tested[f"{score}_difference"] = (
                    scores[score] - scale * fields[self.reference, score]
                )
        return tested

    def _add_observations(self, totals: Totals, fields: Arrays, weights: np.ndarray) -> None:
        observed = np.where(weights > 0, fields["observed"], 0).astype(float)
        if bins := self._decomposition_bins:
            totals.sums["observed"] = ObservedBins.of(observed, weights, bins)
            return
        totals.samples |= {"observed": observed, "weights": weights}
        if "event" in fields:
            totals.samples["event"] = fields["event"]

    def _add_diagnostics(
        self, part: Totals, name: str, own: Arrays, event: np.ndarray | None, weights: np.ndarray
    ) -> None:
        used = weights > 0
        if "negative_probability" in own:
            largest = np.where(used, own["negative_probability"], np.nan)
            part.maxima["max_negative_probability"] = np.fmax.reduce(largest, axis=-1)
        for key in own.keys() & {"quantiles", "sorted_members"}:
            part.sums[key] = crps_decomposition.quantile_sums(own[key], own["observed"], weights)
        if event is not None:
            probability = np.clip(np.where(used, own["probability"], 0.0), 0.0, 1.0)
            rows = [(*each, weights) for each in zip(probability, event, strict=True)]
            part.sums["decisions"] = np.stack([events.decision_sums(*each) for each in rows])
            if bins := self._decomposition_bins:
                part.sums["ordered"] = np.stack([events.binned_sums(*each, bins) for each in rows])
            else:
                part.samples["probability"] = probability
        if "rank" in own:
            ranks = own["rank"], np.fmax(own["present"], 0.0)
            part.sums["histogram"] = histograms.rank_histogram(*ranks, weights, self.bins)
            part.sums["fine"] = histograms.rank_histogram(*ranks, used, self.members[name] + 1)
            return
        pit, fine = own["pit"], histograms.fine_bins(self.cells)
        part.sums["histogram"] = histograms.pit_histogram(pit, weights, self.bins)
        if self.cases <= fine:
            part.samples["pit"] = np.where(used, pit, np.nan)
        else:
            part.sums["fine"] = histograms.pit_histogram(pit, used, fine)

    def conclude(self, totals: Totals) -> Arrays:
        """Each score as (cell, ...). A cell without cases is NaN."""
        sums = totals.sums
        weight = np.where(sums["weight"] > 0, sums["weight"], np.nan)
        scores: dict[Any, np.ndarray] = {"cases": sums["cases"]}
        if "daily" in sums:
            scores["days"] = (sums["daily"].sums > 0).sum(axis=-1)
        uncertainty = _uncertainty(totals)
        intervals = self._intervals(totals) if "daily" in sums else {}
        for name, factor in self.factors.items():
            part = totals.part(name)
            found = {key: (part.sums[key] / weight).T for key in part.sums.keys() & _MEANS}
            found |= {key: np.sqrt(found[key]) for key in found.keys() & {"rmse", "spread"}}
            found |= {key: part.sums[key] for key in part.sums.keys() & _COUNTS} | part.maxima
            if "quantiles" in part.sums:
                found |= _of_quantiles(part.sums, found, weight, uncertainty * factor)
                found |= self._of_histograms(part, weight, sums["cases"])
            if "decisions" in part.sums:
                found |= _of_events(part, totals.samples, found["brier_score"])
            found |= _of_forecast(intervals, name)
            scores |= {
                (name, key): values / factor if key in WITH_UNITS else values
                for key, values in found.items()
            }
        return scores

    def _of_histograms(self, part: Totals, weight: np.ndarray, cases: np.ndarray) -> Arrays:
        shares = part.sums["histogram"] / weight[:, None]
        distance = (
            histograms.ks_of_histogram(part.sums["fine"])
            if "fine" in part.sums
            else histograms.ks_of_values(part.samples["pit"])
        )
        return {
            "pit_histogram": shares,
            "reliability_index": np.abs(shares - 1 / self.bins).sum(axis=-1),
            "ks_statistic": distance,
            "ks_p_value": histograms.ks_p_value(distance, cases, self.cells),
        }

    def _intervals(self, totals: Totals) -> Arrays:
        """All series are tested in one call, which makes the cosines once."""
        weights = totals.sums["daily"].sums
        series = {
            (name, key): daily.sums
            for name in self.members
            for key, daily in _of_forecast(totals.part(name).sums, "daily").items()
        }
        rows = [sums.reshape(-1, *weights.shape) for sums in series.values()]
        tested = mean_difference(np.concatenate(rows), weights, self.confidence)
        starts = np.cumsum([len(each) for each in rows])[:-1]
        return {
            (name, f"{key}_{end}"): values.reshape(series[name, key].shape[:-1]).T
            for end in ("lower", "upper", "p_value")
            for (name, key), values in zip(
                series, np.split(getattr(tested, end), starts), strict=True
            )
        }


_MEANS = {*PLAIN_MEANS, "mae", "rmse", "bias", "spread", "coverage", "width", "brier_score"}
_MEANS |= {"regime_share"}
_COUNTS = {"lost_cases", "lost_cases_by_reason", "masked_members"}


def _of_forecast(arrays: Arrays, name: str) -> dict[Any, Any]:
    return {key[1]: each for key, each in arrays.items() if key[:1] == (name,)}


def _weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.where(weights > 0, values, 0.0) * weights


def _weighted_sum(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,ij->...i", np.where(weights > 0, values, 0.0), weights)


def _case_scores(own: Arrays, event: np.ndarray | None) -> dict[str, np.ndarray]:
    """The values whose weighted means are scores, or the squares of scores."""
    scores = {name: own[name] for name in PLAIN_MEANS if name in own}
    if "mean" in own:
        observed, margin = own["observed"].astype(np.float64), own["tie_margin"]
        error, (lower, upper) = own["mean"] - observed, own["interval"]
        scores |= {
            "rmse": error**2,
            "bias": error,
            "coverage": (lower - margin <= observed) & (observed <= upper + margin),
            "width": upper - lower,
        }
        if "covered" in own:
            share = own["covered"]
            scores["coverage"] = np.where(np.isnan(share), scores["coverage"], share)
    if "quantiles" in own:
        scores["mae"] = np.abs(own["quantiles"][crps_decomposition.MEDIAN] - own["observed"])
        scores["spread"] = own["std"] ** 2
        if "present" in own:
            # The mean of M members has an error of its own, of variance s² / M. One member has
            # no spread, and its fair score is its absolute error.
            several = own["present"] > 1
            scores["spread"] *= 1 + 1 / np.fmax(own["present"], 1)
            scores["spread"] = np.where(several, scores["spread"], 0.0)
            scores["fair_crps"] = np.where(several, own["fair_crps"], own["crps"])
    if event is not None and "probability" in own:
        scores["brier_score"] = (own["probability"] - event) ** 2
    if "regime" in own:
        scores["regime_share"] = np.stack([own["regime"] == 0, own["regime"] == 1])
    return scores


def _add_losses(part: Totals, own: Arrays, wanted: np.ndarray) -> None:
    lost = wanted & np.isnan(own["crps"])
    counts = np.zeros((len(lost), len(REASONS)), np.int64)
    np.add.at(counts, (np.nonzero(lost)[0], reason_of(own["status"][lost])), 1)
    part.sums |= {"lost_cases_by_reason": counts, "lost_cases": counts.sum(axis=-1)}
    masked = own["masked"].sum(axis=-1, where=wanted) if "masked" in own else np.zeros(len(lost))
    part.sums["masked_members"] = masked.astype(np.int64)


def _uncertainty(totals: Totals) -> Any:
    if "observed" in totals.samples:
        return crps_decomposition.uncertainty(totals.samples["observed"], totals.samples["weights"])
    return totals.sums["observed"].uncertainty() if "observed" in totals.sums else np.nan


def _of_quantiles(
    sums: Arrays, found: Arrays, weight: np.ndarray, uncertainty: np.ndarray
) -> Arrays:
    of_members = "sorted_members" in sums
    means = sums["sorted_members" if of_members else "quantiles"] / weight
    reliability = crps_decomposition.reliability(means, of_members=of_members)
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "quantile_score": crps_decomposition.quantile_score(sums["quantiles"] / weight).T,
            "crps_reliability": reliability,
            "crps_resolution": uncertainty + reliability - found["crps"],
            "crps_uncertainty": uncertainty,
            "spread_skill_ratio": found["spread"] / found["rmse"],
            "fair_crps": found.get("fair_crps", found["crps"]),
        }


def _of_events(part: Totals, samples: Arrays, brier: np.ndarray) -> Arrays:
    by_threshold = []
    for level, decisions in enumerate(part.sums["decisions"]):
        if "ordered" in part.sums:
            ordered = part.sums["ordered"][level]
        else:
            cases = part.samples["probability"][level], samples["event"][level], samples["weights"]
            ordered = events.ordered_sums(*cases)
        by_threshold.append(
            events.decision_scores(decisions) | events.ordered_scores(ordered, brier[:, level])
        )
    return {key: np.stack([each[key] for each in by_threshold], axis=1) for key in by_threshold[0]}
