"""The tables of a study's report, as text."""

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.cf.names import find_time_names
from gridemos.cube.time.instants import as_durations, format_duration
from gridemos.report.markup import BETTER_MARK, WORSE_MARK
from gridemos.report.recommendation import standings
from gridemos.tuning.candidates import is_switching, model_label
from gridemos.verification.comparisons.table import decimals, number, threshold_labels

SEASON_NAMES = {
    "DJF": "December to February",
    "MAM": "March to May",
    "JJA": "June to August",
    "SON": "September to November",
}
_NEGLIGIBLE = 1e-9


def _column(values: xr.DataArray, places: int, sign: str = "") -> list[str]:
    return [number(value, places, sign) for value in values.values]


def _p_values(values: xr.DataArray) -> list[str]:
    return ["< 0.001" if value < 0.001 else number(value, 3) for value in values.values]


def _as_text(frame: pd.DataFrame, places: int, sign: str = "") -> pd.DataFrame:
    return frame.map(lambda value: number(value, places, sign))


def differences(study: xr.Dataset) -> pd.DataFrame:
    """Each forecast's settings, and how far its CRPS lies from the recommended one's."""
    places, standing = decimals(study["crps"].values) + 1, standings(study)
    ends = [_column(study[f"crps_difference_{end}"], places, "+") for end in ("lower", "upper")]
    level = 100 * study["crps_difference_lower"].attrs["confidence"]
    columns = {
        "Window": _column(study["chosen_window"], 0),
        "Threshold": ["-" if np.isnan(t) else f"{t:g}" for t in study["chosen_threshold"].values],
        "CRPS difference": _column(study["crps_difference"], places, "+"),
        f"{level:g}% interval": [
            f"{a} to {b}" if a != "-" else a for a, b in zip(*ends, strict=True)
        ],
        "p-value": _p_values(study["crps_difference_p_value"]),
        "Verdict": [standing.get(name, "recommended") for name in study["forecast"].values],
    }
    frame = pd.DataFrame(columns, study.get_index("forecast"))
    frame.loc[study.attrs["recommended"], list(columns)[2:5]] = "-"
    return frame


def calibration(study: xr.Dataset) -> pd.DataFrame:
    """Tests of uniformity, the probability of negative values and the share of each regime."""
    columns = {
        "Reliability index": _column(study["reliability_index"], 3),
        "KS": _column(study["ks_statistic"], 4),
        "KS p": _p_values(study["ks_p_value"]),
    }
    if "spread_skill_ratio" in study:
        columns["Spread / RMSE"] = _column(study["spread_skill_ratio"], 2)
        columns["Miscalibration %"] = _column(100 * study["crps_reliability"] / study["crps"], 1)
    if "negative_probability" in study and (study["max_negative_probability"] > _NEGLIGIBLE).any():
        columns["Mean P(<0) %"] = _column(100 * study["negative_probability"], 3)
        columns["Max P(<0) %"] = _column(100 * study["max_negative_probability"], 2)
    if "regime_share" in study:
        columns["Upper regime %"] = _column(100 * study["regime_share"].isel(regime=1), 1)
    return pd.DataFrame(columns, study.get_index("forecast"))


def tuning(study: xr.Dataset) -> pd.DataFrame:
    """The CRPS of every candidate, one column a window."""
    crps = study["tuning_crps"].transpose(..., "tuning_window")
    rows = {}
    for at in np.ndindex(crps.shape[:-1]):
        own = {
            str(dim).removeprefix("tuning_"): crps[dim].values[i]
            for dim, i in zip(crps.dims, at, strict=False)
        }
        model = own.pop("model")
        if not is_switching(model):
            own.pop("threshold", None)
        rows[", ".join([model_label(model), *(f"{k} {v}" for k, v in own.items())])] = crps.values[
            at
        ]
    frame = pd.DataFrame.from_dict(rows, "index", columns=crps["tuning_window"].values)
    return _as_text(frame, decimals(crps.values))


def skill(study: xr.Dataset) -> pd.DataFrame:
    """The twCRPSS in percent, one column a threshold."""
    curve = study["twcrpss_curve"].transpose("forecast", ...)
    labels = threshold_labels(curve["skill_threshold"])
    return _as_text(pd.DataFrame(100 * curve.values, study.get_index("forecast"), labels), 1, "+")


def by_lead(study: xr.Dataset) -> pd.DataFrame:
    """The CRPS, one row a lead."""
    crps = study["crps_by_lead"].transpose(..., "forecast")
    frame = pd.DataFrame(crps.values, lead_labels(crps), study.get_index("forecast"))
    return _as_text(frame, decimals(crps.values))


def lead_labels(scores: xr.DataArray) -> list[str]:
    """The leads of scores that have no other dimension but ``forecast``, as text."""
    if lead := find_time_names(scores).lead:
        return list(map(format_duration, as_durations(scores[lead])))
    return [str(label) for dim in scores.dims if dim != "forecast" for label in scores[dim].values]


def scorecard(study: xr.Dataset, reference: str) -> pd.DataFrame:
    """The recommended model's CRPS skill by lead and season, marked where it is significant.

    A cell with too few days to be tested is blank.
    """
    level = 1 - study["crps_difference_lower"].attrs["confidence"]

    def cells(suffix: str) -> np.ndarray:
        crps = study[f"crps{suffix}"]
        own, other = (crps.sel(forecast=name) for name in (study.attrs["recommended"], reference))
        skill = 100 * (1 - own / other.where(other > 0)).values
        p_value = study[f"crps_difference_p_value{suffix}"].sel(forecast=reference).values
        real = p_value < level
        marks = np.where(real, np.where(skill > 0, f" {BETTER_MARK}", f" {WORSE_MARK}"), "")
        text = np.char.add(np.vectorize(number)(skill, 1, "+"), marks)
        return np.where(np.isnan(p_value), "", text)

    rows = {}
    if "crps_by_lead_and_season" in study:
        by_lead = np.column_stack([cells("_by_lead_and_season"), cells("_by_lead")])
        rows = dict(zip(lead_labels(study["crps_by_lead"]), by_lead, strict=True))
    rows["All"] = np.append(cells("_by_season"), cells(""))
    frame = pd.DataFrame.from_dict(rows, "index", columns=[*study["season"].values, "All"])
    return frame.iloc[:, :1] if study.sizes["season"] == 1 else frame
