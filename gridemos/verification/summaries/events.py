"""How well probabilities foretold an event, which is an observation above a threshold.

The reliability diagram, the ROC curve and the economic value come from one table of sums by
probability. The Brier decomposition and the ROC area need the probabilities in order. Arrays are
(row, case), with a row for each threshold and cell.
"""

import numpy as np

from gridemos.verification.summaries.histograms import sum_by_bin

PROBABILITY_BINS = 10
#: The probabilities from which a user acts, which are the points of the ROC curve.
DECISIONS = np.r_[0, 1, 2, 5, 10, 20, 50, 100:1000:100, 950, 990, 1000] / 1000
#: A user does best to act when the probability reaches the ratio of cost to loss.
COST_LOSS_RATIOS = DECISIONS[1:-1]


def decision_sums(probability: np.ndarray, event: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted sums of 1, the probability and the event from each of `DECISIONS` to the next."""
    index = np.searchsorted(DECISIONS, probability, side="right") - 1
    columns = (weights, probability * weights, event * weights)
    return np.stack([sum_by_bin(index, column, DECISIONS.size) for column in columns])


def decision_scores(sums: np.ndarray) -> dict[str, np.ndarray]:
    """The reliability diagram, ROC curve and relative economic value from `decision_sums`."""
    tenths = np.searchsorted(DECISIONS, np.arange(PROBABILITY_BINS) / PROBABILITY_BINS)
    in_bin, probability, happened = np.add.reduceat(sums, tenths, axis=-1)
    acted, _, hits = sums[..., ::-1].cumsum(axis=-1)[..., ::-1]
    total, events = acted[:, :1], hits[:, :1]
    # Acting costs the ratio, and a missed event 1. The value is what the forecast saves on the
    # better of always and never acting, as a share of what a perfect forecast saves.
    expense = COST_LOSS_RATIOS * acted[:, 1:-1] + events - hits[:, 1:-1]
    unaided = np.minimum(COST_LOSS_RATIOS * total, events)
    return {
        "probability_share": _ratio(in_bin, total),
        "forecast_probability": _ratio(probability, in_bin),
        "observed_frequency": _ratio(happened, in_bin),
        "hit_rate": _ratio(hits, events),
        "false_alarm_rate": _ratio(acted - hits, total - events),
        "economic_value": _ratio(unaided - expense, unaided - COST_LOSS_RATIOS * events),
    }


def ordered_sums(probability: np.ndarray, event: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weight of all cases and of the events, at each distinct probability in rising order."""
    order = np.argsort(probability, axis=-1)
    probability, event, weights = (
        np.take_along_axis(each, order, axis=-1) for each in (probability, event, weights)
    )
    index = (np.diff(probability, axis=-1, prepend=probability[:, :1]) > 0).cumsum(axis=-1)
    return _by_index(index, event, weights, int(index.max()) + 1)


def binned_sums(
    probability: np.ndarray, event: np.ndarray, weights: np.ndarray, bins: int
) -> np.ndarray:
    """As `ordered_sums`, in bins that narrow towards 0 and 1, where rare events are told apart."""
    index = (np.arcsin(np.sqrt(probability)) * (2 * bins / np.pi)).astype(np.intp)
    return _by_index(np.minimum(index, bins - 1), event, weights, bins)


def _by_index(index: np.ndarray, event: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    return np.stack([sum_by_bin(index, each, size) for each in (weights, event * weights)])


def ordered_scores(sums: np.ndarray, brier: np.ndarray) -> dict[str, np.ndarray]:
    """The ROC area, and Brier score = miscalibration − discrimination + uncertainty.

    The decomposition is that of Dimitriadis, Gneiting and Jordan (2021). Miscalibration is what
    isotonic recalibration takes off the score, and discrimination how far the recalibrated score
    lies below that of the constant base rate.
    """
    weight, events = sums
    total, all_events, others = weight.sum(axis=-1), events.sum(axis=-1), weight - events
    base_rate = _ratio(all_events, total)
    uncertainty = base_rate * (1 - base_rate)
    # Binned, the recalibrated forecast could be a hair worse than the forecast itself.
    recalibrated = np.minimum(_ratio(_isotonic_errors(weight, events), total), brier)
    # The chance that an event had a higher probability than a non-event; ties count half.
    in_order = (events * (others.cumsum(axis=-1) - others / 2)).sum(axis=-1)
    return {
        "brier_miscalibration": brier - recalibrated,
        "brier_discrimination": np.maximum(uncertainty - recalibrated, 0.0),
        "brier_uncertainty": uncertainty,
        "roc_area": _ratio(in_order, all_events * others.sum(axis=-1)),
    }


def _isotonic_errors(weight: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Each row's sum of squared errors, under the best probabilities that never decrease."""
    from scipy.optimize import isotonic_regression  # slow to import

    filled = weight > 0
    if not filled.any():
        return np.zeros(len(weight))
    rows, total, happened = np.nonzero(filled)[0], weight[filled], events[filled]
    # Each row is lifted above the last, so one call fits them all and never pools across rows.
    starts = isotonic_regression(happened / total + 2 * rows, weights=total).blocks[:-1]
    total, happened = np.add.reduceat(total, starts), np.add.reduceat(happened, starts)
    return np.bincount(rows[starts], happened * (1 - happened / total), len(weight))


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.where(whole > 0, whole, np.nan)
