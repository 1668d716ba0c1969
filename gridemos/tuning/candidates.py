"""The settings that ``tune`` tries."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from gridemos.cube.cf.quantities import Kind
from gridemos.cube.description import Description
from gridemos.errors import Either, InputError, Message, Option
from gridemos.model.options import FitOptions
from gridemos.model.specification import Specification
from gridemos.model.specify import specify
from gridemos.verification.summaries.percentiles import percentiles

PAPER_MODELS = ("tn", "ln", "tn-ln", "gev", "tn-gev")
#: The options with a list of their own among the arguments of ``tune``.
LISTED = {"model": "models", "window": "windows", "threshold": "thresholds"}

_SWITCHING_PERCENTILES = (30.0, 50.0, 70.0, 85.0)
#: Windows to try, by the least number of days in the archive.
_WINDOWS = {
    365: (15, 30, 60, 120, 365),
    120: (15, 30, 60, 90, 120),
    45: (15, 20, 30, 45, 60),
    0: (15, 20, 25, 30),
}
#: Dry days say little about amounts, so rain needs longer windows.
_AMOUNT_WINDOWS = _WINDOWS | {365: (60, 120, 365, 730), 120: (30, 60, 120, 240)}


@dataclass(frozen=True)
class Candidate:
    """One set of options, and the position of each among the values tried."""

    options: dict[str, Any]
    position: dict[str, int]
    specification: Specification


def is_switching(model: str) -> bool:
    """Whether a model joins two families at a threshold."""
    return "-" in str(model)


def model_label(model: str) -> str:
    """A model's name as the papers write it."""
    return re.sub(
        r"\w{2,}", lambda name: name[0].upper() if len(name[0]) < 5 else name[0].title(), model
    )


def suitable_models(description: Description) -> dict[str, dict[str, Any]]:
    """The models that suit a kind of quantity, the usual one first, with the options they need.

    A mean and an sd give no median to switch on, no share of dry members and no roots.
    """
    quantity, moments = description.quantity, description.of_moments
    censored = {"limits": quantity.limits}
    if quantity.kind is Kind.SPEED:
        return {model: {} for model in PAPER_MODELS if not (moments and is_switching(model))}
    if quantity.kind is Kind.AMOUNT and moments:
        return {"csg0": {}, "logistic": censored}
    if quantity.kind is Kind.AMOUNT:
        return {"gev0": {}, "csg0": {}, "logistic": censored | {"power": 0.5}}
    if quantity.kind is Kind.FRACTION:
        return {"logistic": censored, "normal": censored}
    return {"normal": {}}


def default_windows(days: int, kind: Kind) -> list[int]:
    """A few window lengths, of which only the last may outlast an archive of ``days``."""
    choices = _AMOUNT_WINDOWS if kind is Kind.AMOUNT else _WINDOWS
    windows = next(each for least, each in choices.items() if days >= least)
    return list(windows[: np.searchsorted(windows, days) + 1])


def default_thresholds(median: xr.Variable) -> list[float]:
    """Percentiles of the ensemble median, rounded to numbers that one would type."""
    values = percentiles(median, _SWITCHING_PERCENTILES, "threshold").values
    if np.isnan(values).any():
        raise InputError("The forecast is missing in every run of the selection period.")
    spread = np.ptp(values) or abs(values[0]) or 1.0
    return np.unique(values.round(1 - int(np.floor(np.log10(spread))))).tolist()


def listed(values: Any, option: str) -> list[Any]:
    """One value, or several, as a list that is not empty."""
    if isinstance(values, xr.DataArray | np.ndarray):
        values = np.asarray(values).tolist()
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        return [values]
    found = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not found:
        raise InputError(Option(option), " is empty. Give at least one value to try.")
    return found


def checked_search(
    search: Mapping[str, Sequence[Any]] | None, fixed: Mapping[str, Any]
) -> dict[str, list[Any]]:
    """``search`` with a list for each option, once its names are known to be usable."""
    if "runs" in fixed:
        raise InputError(
            Option("runs"),
            " cannot be tuned on. Give ",
            Either("selection=(first, last)", Option("selection", "FIRST..LAST")),
            " instead.",
        )
    if not isinstance(search, Mapping | None):
        raise InputError(f"search must be like {{'half_life': [None, 30]}}, not {search!r}.")
    known = sorted(set(FitOptions.__annotations__) - {*LISTED, "runs"})
    for name in search or {}:
        if name in LISTED:
            raise InputError(
                Option("search"),
                f" names {name!r}. Give those values as ",
                Either(f"{LISTED[name]}=[...]", Option(LISTED[name])),
                ".",
            )
        if name not in known:
            raise InputError(
                Option("search"), f" names {name!r}. The options are {', '.join(known)}."
            )
        if name in fixed:
            raise InputError(
                Option(name), " is both fixed and in ", Option("search"), ". Give it in one place."
            )
    return {name: listed(values, f"search[{name!r}]") for name, values in (search or {}).items()}


def list_candidates(
    forecast: xr.DataArray,
    tried: Mapping[str, Sequence[Any]],
    fixed: Mapping[str, Any],
    needed: Mapping[str, Mapping[str, Any]],
) -> list[Candidate]:
    """Every combination of the values ``tried``. Only switching models vary the threshold.

    ``needed`` holds each model's own options, which yield to those tried or fixed.
    """
    candidates = []
    for number, model in enumerate(tried["model"]):
        names = [name for name in tried if name != "model"]
        if not is_switching(model):
            names = [name for name in names if name != "threshold"]
        for numbers in product(*(range(len(tried[name])) for name in names)):
            position = {"model": number, **dict(zip(names, numbers, strict=True))}
            options = {name: tried[name][at] for name, at in position.items()} | dict(fixed)
            options |= {k: v for k, v in needed.get(model, {}).items() if k not in options}
            if not is_switching(model) and any(map(is_switching, tried["model"])):
                options.pop("regime_training", None)
            candidates.append(Candidate(options, position, specify(forecast, **options)))
    return candidates


def describe(options: Mapping[str, Any]) -> Message:
    """Options as they would be typed."""
    return tuple(part for item in options.items() for part in (", ", Option(*item)))[1:]
