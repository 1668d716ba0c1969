"""Where the recommended forecast is still off, in plain words.

A fault is named only if it is both significant and large enough to matter, since among dozens of
leads and seasons some would pass a test by chance.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from gridemos.report.recommendation import joined, with_units
from gridemos.report.study_tables import SEASON_NAMES, lead_labels
from gridemos.tuning.study import CLIMATOLOGY, RAW
from gridemos.verification.comparisons.table import threshold_labels

#: How far the whole confidence interval must lie from the ideal: as a share of the CRPS for the
#: bias, and as a share of the cases for the coverage.
_BIAS, _COVERAGE = 0.1, 0.01
#: Events must be this many times too frequent or too rare, and by so many standard errors.
_FREQUENCY_RATIO, _FREQUENCY_ERRORS = 1.25, 4.0
#: Probabilities above this are checked apart, since the many low ones would drown them.
_LIKELY = 0.5
_MOST_LISTED = 4


def findings(study: xr.Dataset) -> list[str]:
    """One sentence for each fault of the recommended forecast. It needs scores by season."""
    own = study.sel(forecast=study.attrs["recommended"])
    found = [*_biases(own), *_intervals(own), *_events(own), *_rivals(study)]
    if own["bias_lower"].isnull():
        return [*found, "There are too few days to test its bias and its intervals."]
    return found or [
        "No fault stands out in its bias, its intervals or its probabilities of high values, at "
        "any lead or in any season."
    ]


def references(study: xr.Dataset) -> dict[str, str]:
    """The forecasts that calibration should beat, by name and in words."""
    words = {RAW: "the raw ensemble", CLIMATOLOGY: "climatology"}
    return {name: words[name] for name in words if name in study["forecast"].values}


def _scores(own: xr.Dataset, suffix: str, *names: str) -> list[np.ndarray]:
    return [own[f"{name}{suffix}"].values for name in names]


def _parts(own: xr.Dataset) -> Iterator[str]:
    """The suffixes of the scores over all cases, by lead and by season."""
    yield ""
    for suffix in ("_by_lead", "_by_season"):
        if f"bias_lower{suffix}" in own and own[f"bias{suffix}"].size > 1:
            yield suffix


def _where(own: xr.Dataset, suffix: str, chosen: np.ndarray) -> str:
    if not suffix:
        return "overall"
    if suffix == "_by_season":
        return "in " + joined([SEASON_NAMES[name] for name in own["season"].values[chosen]])
    leads = np.array(lead_labels(own["crps_by_lead"]))[chosen].tolist()
    if chosen.all():
        return "at every lead"
    if len(leads) > _MOST_LISTED:
        return f"at {len(leads)} of the {chosen.size} leads, between {leads[0]} and {leads[-1]}"
    return f"at the lead{'s' * (len(leads) > 1)} of {joined(leads)}"


def _biases(own: xr.Dataset) -> Iterator[str]:
    for sign, word in ((1, "high"), (-1, "low")):
        places = []
        for suffix in _parts(own):
            bias, lower, upper, crps = _scores(
                own, suffix, "bias", "bias_lower", "bias_upper", "crps"
            )
            if (off := np.minimum(sign * lower, sign * upper) > _BIAS * crps).any():
                size = with_units(
                    own,
                    np.format_float_positional(
                        np.abs(bias[off]).max(), 2, fractional=False, trim="-"
                    ),
                )
                places.append(
                    f"{_where(own, suffix, off)} (by {'up to ' * int(off.sum() > 1)}{size})"
                )
        if places:
            yield f"Its mean is too {word} {'; '.join(places)}."


def _intervals(own: xr.Dataset) -> Iterator[str]:
    nominal = own["coverage"].attrs["nominal_coverage"]
    for sign, word, extreme in ((-1, "narrow", "as few as"), (1, "wide", "as many as")):
        places = []
        for suffix in _parts(own):
            held, lower, upper = _scores(
                own, suffix, "coverage", "coverage_lower", "coverage_upper"
            )
            if (
                off := np.minimum(sign * (lower - nominal), sign * (upper - nominal)) > _COVERAGE
            ).any():
                share = f"{f'{extreme} ' * int(off.sum() > 1)}{sign * (sign * held[off]).max():.0%}"
                places.append(f"{_where(own, suffix, off)} (it holds {share})")
        if places:
            yield (
                f"Its interval for {nominal:.0%} of the observations is too {word} "
                f"{'; '.join(places)}."
            )


def _events(own: xr.Dataset) -> Iterator[str]:
    if "observed_frequency" not in own:
        return
    cases = own["probability_share"] * own["cases"]
    sums = [cases * own[name] for name in ("forecast_probability", "observed_frequency")]
    likely = own["probability_bin"] > _LIKELY
    parts = {"": True, f" when it gives them over {_LIKELY:.0%}": likely}
    for at, label in enumerate(threshold_labels(own["threshold"])):
        level = dict.fromkeys(own["threshold"].dims, at)
        for when, bins in parts.items():
            expected, seen, total = (
                float(each.where(bins).isel(level).sum()) for each in (*sums, cases)
            )
            fewer, more = sorted((expected, seen))
            if more > _FREQUENCY_RATIO * fewer and more - fewer > _FREQUENCY_ERRORS * np.sqrt(more):
                yield (
                    f"It {'overstates' if expected > seen else 'understates'} the chance of values "
                    f"above {with_units(own, label)}{when}: {expected / total:.1%} on average, "
                    f"where they came in {seen / total:.1%} of the cases."
                )
                break


def _rivals(study: xr.Dataset) -> Iterator[str]:
    own = study.sel(forecast=study.attrs["recommended"])
    level = 1 - study["crps_difference_lower"].attrs["confidence"]
    for name, words in references(study).items():
        rival = study.sel(forecast=name)
        for suffix in _parts(own):
            theirs, p_value = _scores(rival, suffix, "crps", "crps_difference_p_value")
            behind = own[f"crps{suffix}"].values > theirs
            if (worse := behind & (p_value < level)).any():
                yield f"It is worse than {words} {_where(own, suffix, worse)}."
            if name == CLIMATOLOGY and suffix != "_by_season" and (alike := p_value >= level).any():
                yield f"It cannot be told from climatology {_where(own, suffix, alike)}."
    if "crps_by_location" in study and RAW in references(study):
        crps, raw = own["crps_by_location"], study["crps_by_location"].sel(forecast=RAW)
        if worse_at := int((crps > raw).sum()):
            yield (
                f"Its CRPS is above that of the raw ensemble at {worse_at:,} of "
                f"{int(crps.count()):,} locations, which may be chance at any one of them."
            )
