"""Mean scores of many candidates on their common cases, from one pass over the data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from gridemos.verification.summaries.reduction import Arrays, Totals, reduce_cases

#: A candidate must forecast this share of the cases that the best-covered one does.
LEAST_SHARE = 0.5


@dataclass(frozen=True)
class CandidateScores:
    """For each candidate its mean score (NaN if left out) and the cases that it could score."""

    means: np.ndarray
    fitted: np.ndarray
    common: int

    @property
    def left_out(self) -> np.ndarray:
        return _too_few(self.fitted)


def common_means(scores: Sequence[xr.Variable], weights: xr.Variable) -> CandidateScores:
    """Average per-case ``scores``, leaving out the candidates that cover too few cases.

    Which those are is known only at the end, so sums are kept for each set of candidates that
    some case has. The sets are few, since candidates mostly fail together.
    """
    rows = reduce_cases(
        {"weights": weights, **dict(enumerate(scores))},
        kept=(),
        reduced=scores[0].dims,
        summarise=_summarise,
        conclude=_conclude,
        outputs={"rows": {"row": 3, "candidate": len(scores)}},
    )["rows"].values
    return CandidateScores(rows[0], rows[1].astype(np.int64), int(rows[2, 0]))


def _too_few(fitted: np.ndarray) -> np.ndarray:
    return fitted < LEAST_SHARE * fitted.max()


def _summarise(fields: Arrays) -> Totals:
    weights = fields["weights"].ravel()
    scores = [fields[number].ravel() for number in range(len(fields) - 1)]
    scored = np.stack([~np.isnan(score) & (weights > 0) for score in scores], axis=-1)
    packed = np.packbits(scored, axis=-1)
    sets, which = np.unique(packed.view(f"V{packed.shape[-1]}").ravel(), return_inverse=True)
    columns = [np.ones_like(weights), weights]
    sums = [np.bincount(which, column) for column in columns]
    sums += [np.bincount(which, np.where(weights > 0, score, 0.0) * weights) for score in scores]
    return Totals(dict(zip(map(bytes, sets), np.transpose(sums), strict=True)))


def _conclude(totals: Totals) -> Arrays:
    keys = sorted(totals.sums)
    sums = np.array([totals.sums[key] for key in keys])
    cases, weight, scores = sums[:, 0], sums[:, 1], sums[:, 2:]
    packed = np.frombuffer(b"".join(keys), np.uint8).reshape(len(keys), -1)
    scored = np.unpackbits(packed, axis=-1, count=scores.shape[1]).astype(bool)
    fitted = cases @ scored
    left_out = _too_few(fitted)
    common = scored[:, ~left_out].all(axis=-1)
    means = scores[common].sum(axis=0) / (weight[common].sum() or np.nan)
    rows = np.broadcast_arrays(np.where(left_out, np.nan, means), fitted, cases[common].sum())
    return {"rows": np.array([rows])}
