"""A comparison laid out as the paper's table."""

import math
from html import escape

import dask
import numpy as np
import pandas as pd
import xarray as xr

from gridemos.verification.cautions import losses, masked_members
from gridemos.verification.score_options import range_coverage
from gridemos.verification.summaries.significance import MIN_DAYS

JOINT_SCORES = {"energy_score": "Energy", "variogram_score": "Variogram"}
_MOST_ROWS = 80
_NEEDED = ("crps", "mae", "rmse", "coverage", "width", "crpss", "crps_difference", "cases")


class Comparison(xr.Dataset):
    """A Dataset along ``forecast`` that prints as a table of its main scores."""

    __slots__ = ()

    @classmethod
    def of(cls, scores: xr.Dataset) -> "Comparison":
        return cls(scores.data_vars.variables, scores.coords, scores.attrs)

    def _is_table(self) -> bool:
        return (
            all(name in self for name in _NEEDED)
            and "forecast" in self.dims
            and 0 < self["crps"].size <= _MOST_ROWS
            and all(set(self[name].dims) <= set(self["crps"].dims) for name in _NEEDED)
            and ("twcrps" not in self or "threshold" in self.coords)
        )

    def __repr__(self) -> str:
        if not self._is_table():
            return super().__repr__()
        if dask.is_dask_collection(self):
            return f"Not computed yet. Call .compute() to see the table.\n{super().__repr__()}"
        return f"{score_table(self).to_string()}\n{caption(self)}"

    def _repr_html_(self) -> str:
        if not self._is_table() or dask.is_dask_collection(self):
            return super()._repr_html_()
        table = score_table(self).to_html(border=0)
        return f"{table}<p>{escape(caption(self))}</p>{super()._repr_html_()}"


def score_table(scores: xr.Dataset, *, differences: bool = True) -> pd.DataFrame:
    """The main scores of a comparison as text, one row a forecast and point of a kept dimension."""
    crps = scores["crps"].transpose(..., "forecast")
    places = decimals(crps.values)

    def column(values: xr.DataArray, digits: int, sign: str = "") -> list[str]:
        return [number(v, digits, sign) for v in values.variable.set_dims(crps.sizes).values.flat]

    columns = {"CRPS": column(crps, places)}
    if "twcrps" in scores:
        for at, label in enumerate(threshold_labels(scores["threshold"])):
            level = scores["twcrps"].isel(dict.fromkeys(scores["threshold"].dims, at))
            columns[f"twCRPS {label}"] = column(level, decimals(level.values, 2, places))
    columns |= {
        "MAE": column(scores["mae"], places),
        "RMSE": column(scores["rmse"], places),
        "Cover %": column(100 * scores["coverage"], 2),
        "Width": column(scores["width"], max(places - 1, 0)),
        "CRPSS %": column(100 * scores["crpss"], 1, "+"),
    }
    # The plain CRPS favours the larger of two ensembles. A study's are only its references.
    sizes = {size for _, size in _by_forecast(scores, "members") if size}
    if "fair_crps" in scores and len(sizes) > 1 and "recommended" not in scores.attrs:
        columns["Fair CRPS"] = column(scores["fair_crps"], places)
    for score, title in JOINT_SCORES.items():
        if score in scores:
            columns[title] = column(scores[score], decimals(scores[score].values))
    if differences and "crps_difference_lower" in scores:
        ends = [column(scores[f"crps_difference_{end}"], places, "+") for end in ("lower", "upper")]
        columns["CRPS difference"] = [f"{low} to {high}" for low, high in zip(*ends, strict=True)]
    if scores["cases"].ndim:
        columns["Cases"] = column(scores["cases"], 0)
    if "lost_cases" in scores and scores["lost_cases"].any():
        columns["Lost"] = column(scores["lost_cases"], 0)
    table = pd.DataFrame(columns, index=crps.to_series().index)
    if "CRPS difference" in table:
        unknown = crps.to_series().index.get_level_values("forecast") == _reference(scores)
        table.loc[unknown | (table["CRPS difference"] == "- to -"), "CRPS difference"] = "-"
    return table.rename_axis(None) if crps.ndim == 1 else table


def threshold_labels(thresholds: xr.DataArray) -> list[str]:
    """Thresholds as text, with as many figures as tell them apart, and at least four."""
    values = thresholds.values.ravel()
    if "differs" in thresholds.attrs.get("comment", ""):
        return ["local"]
    for figures in range(4, 18):
        labels = [
            np.format_float_positional(v, figures, fractional=False, trim="-") for v in values
        ]
        if len(set(labels)) == np.unique(values).size:
            break
    return labels


def caption(scores: xr.Dataset, *, differences: bool = True) -> str:
    """What the table's numbers refer to."""
    units = scores["crps"].attrs.get("units")
    parts = [f"{int(scores['cases'].sum()):,} common cases" + (f", in {units}." if units else ".")]
    if nominal := scores["coverage"].attrs.get("nominal_coverage"):
        parts.append(f"Cover and width are those of the central {nominal:.2%} interval.")
        parts += [
            f"{name} has only {size} members, whose range is a {range_coverage(size):.2%} interval."
            for name, size in _by_forecast(scores, "members")
            if size and range_coverage(size) < nominal - 1e-9
        ]
    if reference := scores["crpss"].attrs.get("reference"):
        parts.append(f"CRPSS is against {reference}.")
    lower = scores.get("crps_difference_lower")
    if differences and lower is not None and "confidence" in lower.attrs:
        level = 100 * lower.attrs["confidence"]
        parts.append(
            f"Differences are {level:g}% intervals against {_reference(scores)}."
            if lower.notnull().any()
            else f"Intervals for the differences need at least {MIN_DAYS} days."
        )
    return "\n".join([*parts, *what_was_left_out(scores)])


def what_was_left_out(scores: xr.Dataset) -> list[str]:
    """A sentence for each forecast that lost cases or members, or has runs that others lack."""
    lines = [loss.sentence for loss in losses(scores)]
    for name, runs in _by_forecast(scores, "unmatched_runs"):
        if runs:
            lines.append(f"{name} has runs that another forecast lacks, left unscored: {runs:,}.")
    return [*lines, *masked_members(scores)]


def _by_forecast(scores: xr.Dataset, coordinate: str) -> list[tuple[str, int]]:
    if coordinate not in scores.coords:
        return []
    names, values = (scores[key].values.ravel().tolist() for key in ("forecast", coordinate))
    return list(zip(names, values, strict=True))


def _reference(scores: xr.Dataset) -> str | None:
    return scores["crps_difference"].attrs.get("reference")


def decimals(values: np.ndarray, figures: int = 4, least: int = 0) -> int:
    """Enough decimal places to give the largest of ``values`` so many significant figures."""
    largest = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    wanted = figures - 1 - math.floor(math.log10(largest)) if largest else figures - 1
    return min(max(wanted, least), 8)


def number(value: float, places: int, sign: str = "") -> str:
    """``value`` as text, or a dash where it is missing."""
    return "-" if np.isnan(value) else f"{value:{sign}z,.{places}f}"
