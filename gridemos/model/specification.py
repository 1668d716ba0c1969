"""The specification of a model: all its options, checked once and stored with every result."""

import dataclasses
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self, cast

import numpy as np
import xarray as xr

from gridemos.core.distributions.power import raised
from gridemos.core.family import Family
from gridemos.core.registry import family_of
from gridemos.cube.cf.metadata import check_format
from gridemos.cube.time.instants import DAY, format_duration
from gridemos.errors import InputError, warn
from gridemos.model.checks import check_and_normalise
from gridemos.model.field_names import level_dims
from gridemos.model.groups import Label
from gridemos.model.limits_and_power import (
    Limits,
    limits_attr,
    limits_from_attr,
)
from gridemos.model.options import DEFAULTS, FitOptions, Predictors, verb
from gridemos.model.predictors import (
    resolve_predictors,
    term_names,
)

_FEWEST_POOLED_CASES = 4
_JSON_FIELDS = (
    "member_labels", "member_groups", "predictors", "spread_predictors", "predictor_units",
    "predictor_leads", "ensemble_predictors",
)  # fmt: skip
#: Counting further back would overflow a time in nanoseconds.
LONGEST_HISTORY_DAYS = 150 * 365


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
        check_and_normalise(self)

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
