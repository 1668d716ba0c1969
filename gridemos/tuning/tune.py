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
from gridemos.cube.time.late_observations import waiting
from gridemos.errors import Either, InputError, Option, warn
from gridemos.forecast.evaluation import evaluate
from gridemos.model.options import FitOptions
from gridemos.tuning import candidates as grid
from gridemos.tuning.archive import Archive, Period, runs_after, runs_in, span
from gridemos.tuning.candidates import Candidate
from gridemos.tuning.result import Tuning, plain, tried_coordinate
from gridemos.verification.lost_cases import CaseSets, Loss, Scored, from_case_sets
from gridemos.verification.score_options import sorted_numbers
from gridemos.verification.summaries.attributes import described
from gridemos.verification.weights import Weights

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
    #: Left out because losing hard cases would have decided the choice.
    losses_matter: np.ndarray

    @property
    def too_few(self) -> np.ndarray:
        return self.fitted < LEAST_SHARE * self.fitted.max()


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
    weights: Weights | None = None,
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
    if options.get("preset") == "auto":
        warn(
            (Option("preset", "auto"), " has no window to tune, so only fits on a window are "),
            "scored, and the best of those is usually worse. To set the preset beside them, use ",
            (Either("gridemos.study", "gridemos study"), "."),
        )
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
    if "obs_delay" in searched:
        delays = (waiting({"obs_delay": own}, archive.known_after) for own in searched["obs_delay"])
        searched["obs_delay"] = list(dict.fromkeys(own["obs_delay"] for own in delays))
    else:
        fixed = waiting(fixed, archive.known_after)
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
        if set(getattr(given["threshold"], "dims", ())) & set(archive.observed.dims):
            raise InputError(
                Option("thresholds"),
                " are tried one by one, each at all locations. Give a plain list of numbers.",
            )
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
    found = mean_scores_of(archive, candidates, runs, progress or (lambda *_: None))
    _check_coverage(found, candidates, span(archive.axes, selected))

    shape = [len(values) for values in tried.values()]
    means, fitted = np.full(shape, np.nan), np.zeros(shape, np.int64)
    matter = np.zeros(shape, np.int8)
    for number, candidate in enumerate(candidates):
        at = tuple(candidate.position.get(name, slice(None)) for name in tried)
        means[at], fitted[at] = found.means[number], found.fitted[number]
        matter[at] = found.losses_matter[number]
    variables = {
        "crps": xr.Variable(tuple(tried), means),
        "fitted_cases": xr.Variable(tuple(tried), fitted),
        "losses_matter": xr.Variable(tuple(tried), matter),
        "cases": xr.Variable((), found.common),
    }
    ranked = [
        candidates[i]
        for i in np.argsort(found.means, kind="stable")
        if not np.isnan(found.means[i])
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


def mean_scores_of(
    archive: Archive, candidates: Sequence[Candidate], runs: np.ndarray, progress: Progress
) -> CandidateScores:
    """The candidates' mean CRPS on the cases of ``runs`` that they have in common."""
    observed, total = archive.at(archive.observed, runs).variable, len(candidates)
    progress("tuning", 0, total)
    for candidate in candidates:
        archive.statistics(candidate)  # here, so that no two threads compute the same

    def score(candidate: Candidate) -> Scored:
        prediction = archive.calibrated(candidate, runs)
        return Scored.of(prediction, evaluate(prediction, "crps", observed))

    scores = []
    workers = (dask.config.get("num_workers", None) or CPU_COUNT) if archive.in_memory else 1
    with ThreadPoolExecutor(workers) as pool:
        for result in pool.map(score, candidates):
            scores.append(result)
            if archive.in_memory and len(scores) < total:
                progress("tuning", len(scores), total)
    weights, outputs = archive.at(archive.weights, runs), {"rows": {"row": 4, "candidate": total}}
    rows = from_case_sets(scores, observed, weights, _fair_means, outputs)["rows"].values
    progress("tuning", total, total)
    return CandidateScores(rows[0], rows[1].astype(np.int64), int(rows[2, 0]), rows[3] > 0)


def _fair_means(sets: CaseSets) -> dict[str, Any]:
    """The fields of `CandidateScores`. No candidate can win, or sway the choice, by failing."""
    fitted = sets.cases @ (sets.loss == Loss.SCORED)
    included = enough = fitted >= LEAST_SHARE * fitted.max()
    means, stakes = sets.means(enough), sets.stakes(enough)
    sound = enough & (stakes <= stakes[enough].min())
    if (sound != enough).any():
        winner, sound_winner = np.nanargmin(means), np.nanargmin(sets.means(sound))
        wins_anyway = not sound[winner] and means[winner] + stakes[winner] < means[sound_winner]
        if winner != sound_winner and not wins_anyway:
            included = sound
    common = sets.cases[sets.common(included)].sum()
    return {"rows": np.broadcast_arrays(sets.means(included), fitted, common, enough & ~included)}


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
    reasons = (
        (
            found.too_few,
            f"could forecast under half of the {most:,} cases that another could",
        ),
        (found.losses_matter, "lost hard cases, and would have decided the choice by that"),
    )
    for left_out, reason in reasons:
        if left_out.any():
            first = candidates[number := int(left_out.argmax())]
            warn(
                f"{left_out.sum()} of {len(candidates)} candidates were left out, as each "
                f"{reason}. The first has ",
                grid.describe({name: plain(first.options[name]) for name in first.position}),
                f" and {found.fitted[number]:,} cases; see fitted_cases.",
            )
    if found.common < LEAST_SHARE * most:
        warn(
            f"The candidates have only {found.common:,} cases in common, though one forecasts "
            f"{most:,}. Drop those with the fewest fitted_cases and tune again."
        )
