"""From the user's options and a forecast to the specification of a model."""

from typing import Any, Unpack, cast

import xarray as xr

from gridemos.cube.axes import missing_members, needs_members
from gridemos.cube.cf.metadata import in_units_of
from gridemos.cube.cf.names import is_vertical, split_space
from gridemos.cube.description import Description, description_of
from gridemos.cube.remedies import by_xarray
from gridemos.errors import InputError, Option
from gridemos.model.field_names import level_dims
from gridemos.model.groups import resolve_groups
from gridemos.model.options import DEFAULTS, FitOptions, refuse_unknown
from gridemos.model.predictors import (
    has_members,
    has_neighbouring_leads,
    resolve_predictors,
)
from gridemos.model.presets import (
    ADAPTIVE_MODELS,
    apply_preset,
)
from gridemos.model.specification import Specification
from gridemos.model.suitability import check_suitability

_POOL_LABELS = "pool_labels"

_NETWORK_WINDOW, _NETWORK_REFIT = 3650, "28d"


def specify(forecast: xr.DataArray | Description, **options: Unpack[FitOptions]) -> Specification:
    """Check the user's options against the forecast, and settle what they leave open."""
    refuse_unknown(options, DEFAULTS)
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
        fields[_POOL_LABELS] = values["pool_labels"]
        values["pool_labels"] = _POOL_LABELS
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
