"""The specification of a model: all its options, checked once and stored with every result."""

import dataclasses
import difflib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Literal, Self, Unpack, cast

import numpy as np
import xarray as xr

from gridemos.core.distributions.power import raised
from gridemos.core.family import Family
from gridemos.core.network.score import NETWORK_MODELS
from gridemos.core.registry import FAMILIES, family_of
from gridemos.cube.axes import missing_members, needs_members
from gridemos.cube.cf.metadata import check_format, in_units_of
from gridemos.cube.cf.names import is_vertical, split_space
from gridemos.cube.description import Description, description_of
from gridemos.cube.remedies import by_xarray
from gridemos.cube.time.instants import DAY, format_duration, parse_duration
from gridemos.errors import InputError, Option, warn
from gridemos.model.field_names import level_dims
from gridemos.model.groups import Label, resolve_groups
from gridemos.model.limits_and_power import (
    Limits,
    checked_limits,
    checked_power,
    limits_attr,
    limits_from_attr,
    require_room,
)
from gridemos.model.options import DEFAULTS, FitOptions, Predictors, verb
from gridemos.model.predictors import (
    has_members,
    has_neighbouring_leads,
    resolve_predictors,
    term_names,
)
from gridemos.model.presets import (
    ADAPTIVE_MODELS,
    WINDOW_OPTIONS,
    apply_preset,
    differs_from_default,
)
from gridemos.model.suitability import check_suitability

POOL_LABELS = "pool_labels"

_CHOICES = {
    "window_unit": ("days", "runs"),
    "pooling": ("local", "regional", "labels", "neighbourhood", "nearest", "clusters"),
    "score": (None, "crps", "log"),
    "regime_training": ("auto", "split", "shared"),
    "shrink_to": (None, "pooled", "default"),
    "site_bias": (False, True),
    "estimator": (None, "adaptive", "network"),
    "spread_link": (None, "log"),
}
_DEFAULT_POOL_SIZES = {"neighbourhood": 3, "nearest": 10, "clusters": 5}
_FEWEST_POOLED_CASES = 4
_JSON_FIELDS = (
    "member_labels", "member_groups", "predictors", "spread_predictors", "predictor_units",
    "predictor_leads", "ensemble_predictors",
)  # fmt: skip
#: Counting further back would overflow a time in nanoseconds.
LONGEST_HISTORY_DAYS = 150 * 365
_NETWORK_WINDOW, _NETWORK_REFIT = 3650, "28d"


@dataclass(frozen=True)
class Specification:
    """A model and how it is trained. ``FitOptions`` describes the fields that users set."""

    model: str
    window: int | None
    window_unit: str
    pooling: str
    groups: str
    score: str | None
    threshold: float | None
    regime_training: Literal["auto", "split", "shared"]
    min_cases: int | None
    obs_delay: np.timedelta64
    shape_bounds: tuple[float, float]
    half_life: float | None
    shrinkage: float
    shrink_to: str | None
    site_bias: bool
    pool_size: int | None
    pool_labels: str | None
    predictors: tuple[str, ...]
    spread_predictors: tuple[str, ...]
    refit_every: np.timedelta64 | None = None
    estimator: str | None = None
    limits: Limits | None = None
    power: float | None = None
    spread_link: str | None = None
    df: float | None = None
    #: Trained on one forecast a case, which has no spread.
    deterministic: bool = False
    #: The adaptive estimator was given ``window=None``: only its last coefficients are kept.
    final: bool = False
    #: The network corrects the adaptive model, as far as held-out scores support it.
    blended: bool = False
    seed: int | None = None
    #: The members that were trained on and the group of each; empty where they are exchangeable.
    member_labels: tuple[Label, ...] = ()
    member_groups: tuple[Label, ...] = ()
    #: (name, units) of the predictors that are the user's fields.
    predictor_units: tuple[tuple[str, str], ...] = ()
    #: The fields whose members also give a term for their spread.
    ensemble_predictors: tuple[str, ...] = ()
    #: The leads, in seconds, that "neighbouring_leads" was trained with.
    predictor_leads: tuple[int, ...] = ()
    #: The user's fields by name. They are data, so they are neither stored nor compared.
    fields: Mapping[str, xr.DataArray] = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
                shown = (
                    Option(name, value)
                    if np.isscalar(value)
                    else f"{name}=<{type(value).__name__}>"
                )
                raise InputError(shown, f" is not known. Choose from {list(choices)}.")
        if self.pool_size is None:
            self._set("pool_size", _DEFAULT_POOL_SIZES.get(self.pooling))
        for name in ("site_bias", "deterministic", "final", "blended"):
            self._set(name, bool(getattr(self, name)))
        self._set("obs_delay", parse_duration(self.obs_delay, option="obs_delay"))
        for name in ("window", "min_cases", "pool_size"):
            self._set(name, _count(name, getattr(self, name)))
        self._set("threshold", _number("threshold", self.threshold, -math.inf))
        self._set("half_life", _number("half_life", self.half_life, 0.0))
        self._set("shrinkage", _number("shrinkage", self.shrinkage or None, 0.0) or 0.0)
        self._check_model()
        self._check_family_options()
        self._check_shape_bounds()
        self._check_pooling()
        self._check_refit_every()
        self._check_estimator()

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _check_model(self) -> None:
        names = self.model.lower().split("-") if isinstance(self.model, str) else []
        if not 0 < len(names) == len(set(names) & set(FAMILIES)) <= 2:
            raise InputError(
                Option("model", self.model),
                f" is not known. Choose a family from {list(FAMILIES)}, or "
                f"two different ones for a switching model, such as 'tn-ln'.",
            )
        self._set("model", "-".join(names))
        if len(names) == 2 and self.threshold is None:
            raise InputError(
                Option("model", self.model),
                " switches family at a threshold of the ensemble median, and none was given. Pass ",
                (
                    Option("threshold", ...),
                    " in the forecast's units; ",
                    verb("tune"),
                    " finds one.",
                ),
            )
        if len(names) == 1 and self.threshold is not None:
            raise InputError(
                (
                    Option("threshold", self.threshold),
                    " has no effect on ",
                    Option("model", self.model),
                ),
                ". Leave it out, or choose a switching model such as 'tn-ln'.",
            )

    def _check_family_options(self) -> None:
        self._set("limits", checked_limits(self.limits))
        self._set("power", checked_power(self.power, self.limits))
        require_room(self.model, self.limits)
        self._set("df", _number("df", self.df, 0.0))
        if self.df is not None and "t" not in self.model.split("-"):
            raise InputError(Option("df", self.df), " is for ", Option("model", "t"), " alone.")
        if self.df is not None and self.df < 2:
            raise InputError(Option("df", self.df), " gives no finite variance. Give at least 2.")

    def _check_shape_bounds(self) -> None:
        try:
            low, high = (float(bound) for bound in self.shape_bounds)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -1 < low <= high < 1:
            raise InputError(
                Option("shape_bounds", self.shape_bounds),
                " must be (low, high) with -1 < low <= high "
                "< 1: beyond that the likelihood or the mean is unbounded.",
            )
        self._set("shape_bounds", (low, high))

    def _check_pooling(self) -> None:
        if not isinstance(self.pool_labels, str | None):
            raise InputError(
                Option("pool_labels"),
                f" is a {type(self.pool_labels).__name__}. Give the name of a "
                f"coordinate, or a DataArray on the forecast's locations.",
            )
        if (self.pooling == "labels") != (self.pool_labels is not None):
            raise InputError(
                (Option("pooling", "labels"), " and ", Option("pool_labels", ...)),
                " go together. Give both.",
            )
        if self.pool_size is not None and self.pooling not in _DEFAULT_POOL_SIZES:
            raise InputError(
                (Option("pool_size"), " has no effect on ", Option("pooling", self.pooling)),
                f". Leave it out, or choose from {list(_DEFAULT_POOL_SIZES)}.",
            )
        if self.pooling == "neighbourhood" and (self.pool_size or 0) % 2 == 0:
            raise InputError(
                Option("pool_size", self.pool_size), " has no centre point. Give an odd width."
            )
        if self.pooling == "regional" and self.shrink_to == "pooled":
            raise InputError(
                "A regional fit is the pooled fit. Use ", Option("shrink_to", "default"), "."
            )

    def _check_refit_every(self) -> None:
        if self.refit_every is None:
            return
        given = Option("refit_every", self.refit_every)
        every = parse_duration(self.refit_every, option="refit_every")
        if every < DAY or every % DAY:
            raise InputError(given, " must be a whole number of days, such as '7d'.")
        if self.static:
            raise InputError(given, " has no effect on ", Option("window", None), ". Leave it out.")
        self._set("refit_every", None if every == DAY else every)

    def _check_estimator(self) -> None:
        if self.seed is not None:
            if not self.network:
                raise InputError(
                    Option("seed"), " is for ", Option("estimator", "network"), ". Leave it out."
                )
            self._set("seed", None if self.seed == 0 else _count("seed", self.seed))
        if not self.estimator:
            return
        chosen = Option("estimator", self.estimator)
        models = ADAPTIVE_MODELS if self.adaptive else NETWORK_MODELS
        if self.model not in models:
            raise InputError(
                (chosen, f" serves the models {list(models)}, not {self.model!r}. "),
                (Option("preset", "auto"), " chooses one that suits the quantity."),
            )
        refused = [
            name for name in WINDOW_OPTIONS if differs_from_default(name, getattr(self, name))
        ]
        refused += ["window"] * (self.window is not None and not self.network)
        refused += ["half_life"] * (self.half_life is not None and not self.adaptive)
        for name in refused:
            raise InputError(Option(name), " has no effect on ", chosen, ". Leave one of them out.")

    @property
    def adaptive(self) -> bool:
        """Whether it learns run by run from the whole past, with no window."""
        return self.estimator == "adaptive" or self.blended

    @property
    def network(self) -> bool:
        return self.estimator == "network"

    @property
    def linear(self) -> Self:
        """The model that a blended network corrects. Any other model is its own."""
        if not self.blended:
            return self
        return dataclasses.replace(
            self, estimator="adaptive", blended=False, window=None, refit_every=None, seed=None
        )

    @property
    def static(self) -> bool:
        """Whether one fit on every pair serves all runs."""
        return self.window is None and (self.final or not self.adaptive)

    @property
    def families(self) -> tuple[Family, ...]:
        options = {name: getattr(self, name) for name in ("limits", "power", "spread_link", "df")}
        return tuple(family_of(name, **options) for name in self.model.split("-"))

    @property
    def nonnegative(self) -> bool:
        """Whether negative values count as missing. A censored family puts them on its limit."""
        return all(
            family.for_nonnegative and math.isinf(family.training_distribution.limits[0])
            for family in self.families
        )

    def raised(self, value: float) -> float:
        """A value of the quantity, as the model is fitted to it."""
        return value if self.power is None else float(raised(value, self.power))

    @property
    def group_labels(self) -> tuple[Label, ...]:
        return tuple(dict.fromkeys(self.member_groups)) or ("all",)

    @property
    def centre_terms(self) -> tuple[str, ...]:
        spreads = (f"{name}_ensemble_sd" for name in self.ensemble_predictors)
        return (*term_names(self.predictors), *spreads)

    @property
    def spread_terms(self) -> tuple[str, ...]:
        return term_names(self.spread_predictors)

    @property
    def group_rows(self) -> list[str]:
        """The names of the statistics that hold the group means."""
        count = len(self.group_labels)
        return ["mean"] if count == 1 else [f"group_{i}" for i in range(count)]

    def centre_rows(self, family: Family) -> list[str]:
        predictors = (f"centre_{term}" for term in self.centre_terms)
        return [*self.group_rows, *family.links.centre_statistics, *predictors]

    def spread_rows(self, family: Family) -> list[str]:
        statistic = "log_" * family.links.log_spread + family.links.spread_statistic
        return [statistic, *(f"spread_{term}" for term in self.spread_terms)]

    @property
    def history(self) -> np.timedelta64 | None:
        """How far a window reaches back beyond lead and delay; None where it has no limit."""
        if self.window is None or self.window_unit == "runs":
            return None
        return (min(self.window, LONGEST_HISTORY_DAYS) + 1) * DAY

    @property
    def oldest_fit(self) -> np.timedelta64:
        """How long before a run its fit may have been made."""
        return (self.refit_every or DAY) - DAY

    def bounds_of_shape(self, family: Family) -> tuple[float, float]:
        """``shape_bounds`` are for the GEV's shape. Other shapes have their family's bounds."""
        shape = family.links.shape
        return shape.bounds if shape and shape.name != "shape" else self.shape_bounds

    def coefficient_count(self, family: Family) -> int:
        return family.links.size(len(self.centre_rows(family)), len(self.spread_rows(family)))

    def cases_needed(self, family: Family) -> int:
        """The fewest cases that give a fit. Shrinkage holds further coefficients in check."""
        if self.estimator:
            return self.min_cases or _FEWEST_POOLED_CASES
        count = family.links.size(1, 1) if self.shrinkage else self.coefficient_count(family)
        return self.min_cases or 2 * count + 2

    def cases_needed_to_split(self, family: Family) -> int:
        """The fewest cases of its own regime for which "auto" trains a family on those alone."""
        # On fewer cases, splitting loses more to noise than the regimes gain from their own fits.
        return 3 * self.cases_needed(family)

    def _stored(self) -> dict[str, Any]:
        values = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.compare}
        durations = (name for name, value in values.items() if isinstance(value, np.timedelta64))
        return values | {name: format_duration(values[name]) for name in durations}

    def to_attrs(self) -> dict[str, Any]:
        """As attributes that NetCDF and Zarr both hold. What is unset is left out."""
        attrs = {name: value for name, value in self._stored().items() if value is not None}
        for name in _JSON_FIELDS:
            attrs[name] = json.dumps(attrs[name])
        attrs["shape_bounds"] = list(self.shape_bounds)
        attrs["site_bias"] = int(self.site_bias)
        attrs |= {name: 1 for name in ("deterministic", "final", "blended") if attrs.pop(name)}
        if self.limits:
            attrs["limits"] = limits_attr(self.limits)
        return {name: value for name, value in attrs.items() if value != "[]"}

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any]) -> Self:
        check_format(attrs)
        if not {"model", "pooling", "groups"} <= attrs.keys():
            raise InputError(
                "The Dataset has no model specification in its attributes. Pass the result of ",
                (verb("fit"), ", with its attributes kept."),
            )
        values = {f.name: attrs.get(f.name) for f in dataclasses.fields(cls) if f.compare}
        for name in _JSON_FIELDS:
            items = json.loads(values[name] or "[]")
            values[name] = tuple(tuple(x) if isinstance(x, list) else x for x in items)
        values["limits"] = limits_from_attr(values["limits"])
        return cls(**cast(Any, values | {"site_bias": bool(values["site_bias"])}))

    def to_options(self) -> FitOptions:
        """Options that give this specification again, but for the user's fields."""
        options = {name: value for name, value in self._stored().items() if name in DEFAULTS}
        if self.adaptive and not self.final and self.window is None:
            del options["window"]
        if self.network and not self.static:
            options["refit_every"] = options["refit_every"] or "1d"
        if self.blended:
            options["preset"] = "auto"
        if self.groups == "labels":
            options["groups"] = dict(zip(self.member_labels, self.member_groups, strict=True))
        return cast(FitOptions, options)

    def has(self, option: str, value: Any) -> bool:
        """Whether ``value`` is this model's value of a plain ``option``, however it is spelt."""
        try:
            return dataclasses.replace(self, **{option: value}) == self
        except InputError:
            return False

    def with_fields(self, predictors: Predictors) -> Self:
        """The same model, with the data of its predictors for another forecast."""
        trained = [name for name, _ in self.predictor_units]

        def levels_of(name: str, field: xr.DataArray) -> list[str]:
            return [] if name in trained else level_dims(field)

        _, fields = resolve_predictors(predictors, levels_of=levels_of if self.estimator else None)
        known = {name: field for name, field in fields.items() if name in trained}
        if unknown := sorted(fields.keys() - known.keys()):
            fault = f"The model was not trained on {unknown}. Its fields are {trained}."
            # A variable that is new in a weather model's files must not stop a daily job.
            if not (self.estimator and known):
                raise InputError(f"{fault} Give only those, or train a new model.")
            warn(f"{fault} The others were left out; to use them, train a new model.")
        return dataclasses.replace(self, fields={**self.fields, **known})

    def without_fields(self) -> Self:
        """For a Dask task, which should not carry a copy of the user's data."""
        return dataclasses.replace(self, fields={}) if self.fields else self


def _count(name: str, value: Any) -> int | None:
    if value is None:
        return None
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < 1:
        raise InputError(Option(name, value), " must be a whole number of at least 1.")
    return int(value)


def _number(name: str, value: Any, above: float) -> float | None:
    if value is None:
        return None
    if isinstance(value, xr.DataArray | np.ndarray) and value.ndim == 0:
        value = float(value)
    if (
        not isinstance(value, Real)
        or isinstance(value, bool)
        or not above < float(value) < math.inf
    ):
        kind = "a positive number" if above == 0 else "a finite number"
        raise InputError(Option(name, value), f" must be {kind}.")
    return float(value)


def specify(forecast: xr.DataArray | Description, **options: Unpack[FitOptions]) -> Specification:
    """Check the user's options against the forecast, and settle what they leave open."""
    for name in options.keys() - DEFAULTS.keys():
        close = difflib.get_close_matches(name, DEFAULTS, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The options are {list(DEFAULTS)}."
        raise TypeError(f"Unknown option {name!r}. {hint}")
    description = description_of(forecast)
    cases, axes, quantity = description.cases, description.axes, description.quantity
    if description.members is None:
        _require_known_dims(description)
    values: dict[str, Any] = {**DEFAULTS, **apply_preset(cases, axes, options)}
    del values["runs"], values["preset"]

    values["deterministic"] = description.deterministic
    if description.ensemble_size > 1:
        grouped = resolve_groups(values["groups"], cast(xr.DataArray, description.members))
        values["groups"], values["member_labels"], values["member_groups"] = grouped
    elif not (isinstance(values["groups"], str) and values["groups"] == "exchangeable"):
        if description.of_moments:
            raise needs_members(Option("groups"), "Leave it out.")
        raise InputError(Option("groups"), " needs members, and this is a single forecast.")
    if isinstance(values["limits"], tuple | list):
        ends = (in_units_of(end, quantity) for end in values["limits"])
        values["limits"] = tuple(e.item() if getattr(e, "ndim", None) == 0 else e for e in ends)
    values["threshold"] = in_units_of(values["threshold"], quantity)
    fields: dict[str, xr.DataArray] = {}

    def levels_of(name: str, field: xr.DataArray) -> list[str]:
        """Where the forecast has levels too, each of them meets the field's own."""
        if any(cases.sizes[dim] > 1 for dim in level_dims(cases)):
            return []
        return [dim for dim in level_dims(field) if field.sizes[dim] > 1]

    for option in ("predictors", "spread_predictors"):
        values[option], given = resolve_predictors(
            values[option], option, cases, levels_of=levels_of if values["estimator"] else None
        )
        fields |= given
    units = {name: str(predictor.attrs.get("units", "")) for name, predictor in fields.items()}
    with_leads = "neighbouring_leads" in values["predictors"]
    if values["estimator"]:  # it has the built-in predictors among its own terms
        with_leads, values["window"] = has_neighbouring_leads(axes), options.get("window")
        values["final"] = options.get("window", 0) is None
        # Every field may serve both the centre and the spread.
        values["predictors"], values["spread_predictors"] = tuple(fields), ()
        values["ensemble_predictors"] = tuple(n for n, f in fields.items() if has_members(f))
    if values["estimator"] == "network":
        auto = options.get("preset") == "auto"
        values["blended"] = auto and str(values["model"]).lower() in ADAPTIVE_MODELS
        if not values["final"]:
            values["window"] = options.get("window", None if values["blended"] else _NETWORK_WINDOW)
            values["refit_every"] = values["refit_every"] or _NETWORK_REFIT
    if with_leads:
        values["predictor_leads"] = tuple(sorted(axes.leads.astype("m8[s]").astype(int).tolist()))
    if isinstance(values["pool_labels"], xr.DataArray):
        fields[POOL_LABELS] = values["pool_labels"]
        values["pool_labels"] = POOL_LABELS
    if values["shrinkage"] and values["shrink_to"] is None:
        apart = values["pooling"] != "regional" and description.location_count > 1
        values["shrink_to"] = "pooled" if apart else "default"

    spec = Specification(**values, predictor_units=tuple(units.items()), fields=fields)
    check_suitability(spec.model, spec.families, quantity)
    return spec


def _require_known_dims(description: Description) -> None:
    """A cube without members is a deterministic forecast, unless a dimension could hold them."""
    cases, axes = description.cases, description.axes
    # Beside a dimension that surely is a location, only recognised ones count as such.
    others = split_space(cases, [*axes.extra, *axes.location, "station"])[0]
    if not all(is_vertical(cases, dim) for dim in others):
        raise InputError(
            missing_members(cases).parts,
            " If it is a deterministic forecast, say so with ",
            (by_xarray('.expand_dims("member")'), "."),
        )
