"""Reasons to doubt a verification, and the warnings that give them once it is computed."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from gridemos.cube.cf.quantities import Kind
from gridemos.errors import Message, warn
from gridemos.verification.lost_cases import CaseSets, from_case_sets
from gridemos.verification.rounding import distorts_pit, rounding_caution, rounding_step
from gridemos.verification.summaries.attributes import described
from gridemos.verification.summaries.case_values import CaseValues

_NEEDED = ("losses_matter", "lost_cases_by_reason", "masked_members", "obs_rounding")
#: Larger scores do not wait for the warning, since they would be held until all cases are read.
_MOST_VALUES_WAITING = 2**20


def with_checks(scores: xr.Dataset, values: CaseValues) -> xr.Dataset:
    """Add ``losses_matter`` and ``obs_rounding``, which are judged on all cases together."""
    cases = values.cases
    sizes = {"forecast": len(cases.forecasts)}
    found = from_case_sets(
        [values.scored(name) for name in cases.forecasts],
        cases.observed.variable,
        cases.weights,
        _conclude,
        {"matter": sizes, "crps": {}},
    )
    scores["losses_matter"] = described("losses_matter", found["matter"].astype("i1"), None)
    # Most rain is a zero or a trace, so its mean CRPS says little of how coarse a step is.
    rain = cases.description.quantity.kind is Kind.AMOUNT
    if values.request.resolution is None and not (rain or all(cases.members.values())):
        step = rounding_step(cases.observed.variable)
        step = step * distorts_pit(step.data, found["crps"].data)
        scores["obs_rounding"] = described("obs_rounding", step, cases.units)
    return scores


def _conclude(sets: CaseSets) -> dict[str, np.ndarray]:
    everyone = np.ones(sets.loss.shape[1], bool)
    return {"matter": sets.losses_matter(), "crps": sets.means(everyone).min()}


class Losses(NamedTuple):
    """How many cases a forecast lost and why, and whether that could mislead."""

    sentence: str
    matter: bool


def losses(scores: xr.Dataset) -> Iterator[Losses]:
    """The losses of each forecast that has any."""
    for name, own in _each_forecast(scores) if "lost_cases_by_reason" in scores else ():
        lost = own["lost_cases_by_reason"]
        counts = lost.sum([dim for dim in lost.dims if dim != "reason"]).values.ravel()
        reasons = ", ".join(
            f"{reason.replace('_', ' ')}: {int(count):,}"
            for reason, count in zip(lost["reason"].values.ravel(), counts, strict=True)
            if count
        )
        sentence = (
            f"{name or 'The forecast'} lost {_count(counts.sum(), 'observed case')} ({reasons})."
        )
        if matter := bool(own.get("losses_matter", 0)):
            effect = "change the ranking" if name else "flatter the scores"
            sentence += f" Failures or hard cases are among them, so this could {effect}."
        if reasons:
            yield Losses(sentence, matter)


def masked_members(scores: xr.Dataset) -> Iterator[str]:
    """A sentence for each ensemble that was scored without some of its members."""
    for name, own in _each_forecast(scores):
        if count := int(np.sum(own.get("masked_members", 0))):
            yield (
                f"Left out {_count(count, 'member value')}{f' of {name}' * bool(name)}, masked as "
                "impossible for this quantity."
            )


def cautions(scores: xr.Dataset) -> Iterator[Message]:
    """What could mislead in computed ``scores``."""
    yield from (each.sentence for each in losses(scores) if each.matter)
    if step := float(scores.get("obs_rounding", 0)):
        yield rounding_caution(step, scores["obs_rounding"].attrs.get("units"))


def _each_forecast(scores: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    scores = scores[[name for name in _NEEDED if name in scores]]
    if "forecast" not in scores.dims:
        yield str(scores["forecast"].item()) if "forecast" in scores.coords else "", scores
        return
    for position, name in enumerate(scores["forecast"].values):
        yield str(name), scores.isel(forecast=position)


def _count(number: int, thing: str) -> str:
    return f"{int(number):,} {thing}{'s' * int(number != 1)}"


def warned(scores: xr.Dataset) -> xr.Dataset:
    """Warn of the `cautions` now, or for lazy scores whenever their CRPS is computed."""
    if scores["losses_matter"].chunks is None:
        for caution in cautions(scores):
            warn(caution)
        return scores
    totals = {
        name: variable.sum(
            [d for d in variable.dims if d not in ("forecast", "reason")], keep_attrs=True
        )
        for name, variable in scores.variables.items()
        if name in _NEEDED
    }
    layout = {name: (variable.dims, variable.attrs) for name, variable in totals.items()}
    labels = {dim: scores[dim].values for dim in ("forecast", "reason") if dim in scores.dims}
    operands = [part for each in totals.values() for part in (each.data, each.dims)]
    done = da.blockwise(
        partial(_warn_in_task, layout, labels), (), *operands, concatenate=True,
        meta=np.empty((), "i1"), token="warn",
    )  # fmt: skip
    for name, variable in list(scores.data_vars.variables.items()):
        waits = str(name).startswith(("crps", "losses")) and variable.size <= _MOST_VALUES_WAITING
        if waits and dask.is_dask_collection(variable.data):
            scores[name] = variable.copy(data=variable.data + done)
    return scores


def _warn_in_task(layout: dict, labels: dict, *arrays: np.ndarray) -> np.ndarray:
    variables = {
        name: (dims, values, attrs)
        for (name, (dims, attrs)), values in zip(layout.items(), arrays, strict=True)
    }
    scores = xr.Dataset(variables, labels)
    # Members in memory are warned of when they are masked, but lazy ones only here.
    for caution in (*cautions(scores), *masked_members(scores)):
        warn(caution)
    return np.zeros((), "i1")
