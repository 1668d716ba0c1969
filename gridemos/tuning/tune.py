"""Choose a model, window and threshold by their out-of-sample CRPS."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Unpack

import dask
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from numpy.typing import ArrayLike

from gridemos.cube.cf.metadata import FORMAT_VERSION, in_units_of
from gridemos.errors import InputError, Option, warn
from gridemos.model.specification import FitOptions
from gridemos.tuning import candidates as grid
from gridemos.tuning.archive import Archive, Period, runs_after, runs_in, span
from gridemos.tuning.candidates import Candidate
from gridemos.tuning.result import Tuning, plain, tried_coordinate
from gridemos.verification.score_options import sorted_numbers
from gridemos.verification.scores import crps
from gridemos.verification.summaries.attributes import described
from gridemos.verification.summaries.reduction import Arrays, Totals, reduce_cases

#: Called with the name of a step, the steps done and their total.
Progress = Callable[[str, int, int], None]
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


def tune(
    forecast: xr.DataArray,
    observations: xr.DataArray,
    *,
    models: Sequence[str] | None = None,
    windows: Sequence[int] | None = None,
    thresholds: ArrayLike | None = None,
    search: Mapping[str, Sequence[Any]] | None = None,
    selection: Period | None = None,
    every: int = 1,
    weights: xr.DataArray | None = None,
    progress: Progress | None = None,
    **options: Unpack[FitOptions],
) -> Tuning:
    """Score every candidate on the same cases. ``TuneVerb.tune`` has the options."""
    archive = Archive(forecast, observations, weights)
    selected = runs_in(archive.axes, selection, "selection")
    suitable = list(grid.suitable_models(archive.description))
    default_models = suitable[:1]
    if thresholds is not None or options.get("threshold") is not None:
        default_models = list(filter(grid.is_switching, suitable)) or default_models
    lists = {"model": models, "window": windows, "threshold": thresholds}
    tried, candidates = plan(archive, selected, lists, default_models, search, options)
    return score_candidates(archive, selected, tried, candidates, every, progress)[0]


def plan(
    archive: Archive,
    selected: np.ndarray,
    lists: Mapping[str, Any],
    default_models: Sequence[str],
    search: Mapping[str, Sequence[Any]] | None,
    options: Mapping[str, Any],
) -> tuple[dict[str, list[Any]], list[Candidate]]:
    """The values to try for each option, and the candidates that they make."""
    fixed, given = dict(options), dict(lists)
    searched = grid.checked_search(search, fixed)
    for name, plural in grid.LISTED.items():
        if name in fixed and given[name] is not None:
            raise InputError(
                "Both ", Option(name), " and ", Option(plural), " are given. Keep one of them."
            )
        given[name] = fixed.pop(name, given[name])

    quantity, needed = archive.description.quantity, {}
    if given["model"] is None:
        quantity.warn_of_assumed_kind()
        given["model"], needed = default_models, grid.suitable_models(archive.description)
    tried = {"model": grid.listed(given["model"], "models")}
    days = np.unique(archive.dates[archive.dates <= archive.dates[selected].max()]).size
    windows = (
        grid.default_windows(days, quantity.kind) if given["window"] is None else given["window"]
    )
    tried["window"] = grid.listed(windows, "windows")
    if None in tried["window"]:
        raise InputError("A window of None fits in sample, so it cannot be tuned. Give a number.")
    if not any(map(grid.is_switching, tried["model"])):
        if given["threshold"] is not None:
            raise InputError(
                f"Thresholds are for switching models such as 'tn-ln', and none is among "
                f"{tried['model']}. Add one, or leave the thresholds out."
            )
    elif given["threshold"] is not None:
        thresholds = in_units_of(given["threshold"], archive.forecast)
        tried["threshold"] = grid.listed(sorted_numbers(thresholds, "thresholds"), "thresholds")
    else:
        # Any threshold will do to check the other options and to get the ensemble median.
        trial = grid.list_candidates(
            archive.forecast, {**tried, "threshold": [1.0], **searched}, fixed, needed
        )
        median = archive.statistics(trial[0]).sel(statistic="median").variable
        if power := trial[0].specification.power:
            median = median ** (1 / power)
        tried["threshold"] = grid.default_thresholds(archive.at(median, selected))
    tried |= searched
    return tried, grid.list_candidates(archive.forecast, tried, fixed, needed)


def score_candidates(
    archive: Archive,
    selected: np.ndarray,
    tried: Mapping[str, Sequence[Any]],
    candidates: Sequence[Candidate],
    every: int,
    progress: Progress | None,
) -> tuple[Tuning, list[Candidate]]:
    """The tuning, and the candidates that were not left out, from best to worst."""
    if not isinstance(every, Integral) or every < 1:
        raise InputError(
            Option("every"), f" must be a whole number of days, at least 1, not {every!r}."
        )
    quantity = archive.description.quantity
    coords = {
        name: tried_coordinate(name, values, quantity.units) for name, values in tried.items()
    }
    runs = selected & np.isin(archive.dates, np.unique(archive.dates[selected])[::every])
    found = _score(archive, candidates, runs, progress or (lambda *_: None))
    _check_coverage(found, candidates, span(archive.axes, selected))

    shape = [len(values) for values in tried.values()]
    means, fitted = np.full(shape, np.nan), np.zeros(shape, np.int64)
    for candidate, mean, cases in zip(candidates, found.means, found.fitted, strict=True):
        at = tuple(candidate.position.get(name, slice(None)) for name in tried)
        means[at], fitted[at] = mean, cases
    variables = {
        "crps": xr.Variable(tuple(tried), means),
        "fitted_cases": xr.Variable(tuple(tried), fitted),
        "cases": xr.Variable((), found.common),
    }
    ranked = [
        candidates[i] for i in np.argsort(found.means, kind="stable") if not found.left_out[i]
    ]
    later = runs_after(archive.axes, selected, ranked[0].specification.obs_delay)
    coords["window"].attrs["long_name"] = (
        f"training window in {ranked[0].specification.window_unit}"
    )
    scores = xr.Dataset(
        {name: described(name, values, quantity.units) for name, values in variables.items()},
        coords,
        {
            "selection_period": span(archive.axes, selected),
            "selection_every": int(every),
            "selection_apart": int(later.any()),
            "verification_period": span(archive.axes, later) if later.any() else "none held out",
            "gridemos_format": FORMAT_VERSION,
            "gridemos_kind": "tuning",
            **quantity.to_attrs(),
        },
    )
    return Tuning.of(scores, ranked[0].options), ranked


def _score(
    archive: Archive, candidates: Sequence[Candidate], runs: np.ndarray, progress: Progress
) -> CandidateScores:
    observed, total = archive.at(archive.observed, runs), len(candidates)
    progress("tuning", 0, total)
    for candidate in candidates:
        archive.statistics(candidate)  # here, so that no two threads compute the same

    def score(candidate: Candidate) -> xr.Variable:
        return crps(archive.calibrated(candidate, runs), observed).variable

    scores = []
    workers = (dask.config.get("num_workers", None) or CPU_COUNT) if archive.in_memory else 1
    with ThreadPoolExecutor(workers) as pool:
        for result in pool.map(score, candidates):
            scores.append(result)
            if archive.in_memory and len(scores) < total:
                progress("tuning", len(scores), total)
    found = common_means(scores, archive.at(archive.weights, runs))
    progress("tuning", total, total)
    return found


def _check_coverage(found: CandidateScores, candidates: Sequence[Candidate], period: str) -> None:
    most = int(found.fitted.max())
    remedy = (
        "Try longer windows, ",
        Option("pooling", "regional"),
        ", fewer groups or a longer selection period.",
    )
    if not most:
        raise InputError(
            f"No candidate could be fitted and scored on the runs of {period}. ", remedy
        )
    if not found.common:
        raise InputError(
            f"The candidates have no case in common among the runs of {period}. ", remedy
        )
    if found.left_out.any():
        first = np.flatnonzero(found.left_out)[0]
        varied = {
            name: plain(candidates[first].options[name]) for name in candidates[first].position
        }
        warn(
            f"{found.left_out.sum()} of {len(candidates)} candidates were left out, as each could "
            f"forecast under half of the {most:,} cases that the best-covered one could. The first "
            "has ",
            grid.describe(varied),
            f" and {found.fitted[first]:,} cases; see fitted_cases.",
        )
    if found.common < LEAST_SHARE * most:
        warn(
            f"The candidates have only {found.common:,} cases in common, though one forecasts "
            f"{most:,}. Drop those with the fewest fitted_cases and tune again."
        )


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
