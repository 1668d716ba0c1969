"""The closing summary: what was fitted, what was not and why, what was masked and written."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import numpy as np
import xarray as xr

from gridemos.cli import summary_counts
from gridemos.cli.failures import NoResultError
from gridemos.cli.inputs import Cube, is_small
from gridemos.core.fitting import Status
from gridemos.cube.cf.names import Labelled
from gridemos.fit.coefficients import coefficient_names
from gridemos.model.specification import Specification
from gridemos.predict.parameters import Outcome

Row = tuple[str, str]

MEMBERS, OBSERVATIONS, PREDICTED = "members", "observations", "status"
_NO_FIT = {status.name.lower() for status in Status if status >= Status.TOO_FEW_CASES}
_NO_PREDICTION = {outcome.name.lower() for outcome in Outcome if outcome >= Outcome.TOO_FEW_CASES}
_FINDING_COEFFICIENTS = (
    "Check that the coefficients are for these leads and locations, and were not issued after "
    "these runs."
)


class Summary:
    """Gathers lazy ``counts``, and puts them into words once they are computed."""

    def __init__(self) -> None:
        self.counts: dict[str, Any] = {}
        self._meanings: dict[str, list[str]] = {}
        self._spec: Specification | None = None
        self._stations: tuple[int, int, int] | None = None

    @classmethod
    def of_held(
        cls, forecast: Cube | None, observed: Cube | None, result: xr.Dataset | None = None
    ) -> Self:
        """For work that is already done. Large input is not read again just to be counted."""
        summary = cls()
        if result is not None:
            summary.add_result(result)
        if forecast and is_small(forecast.raw):
            summary.add_members(forecast)
        if observed and is_small(observed.raw):
            summary.add_observations(observed, None)
        if forecast and observed:
            summary.add_stations(observed, forecast.data)
        return summary

    def add_result(self, result: xr.Dataset) -> None:
        """Count the status flags of coefficients or of a prediction."""
        self._spec = spec = Specification.from_attrs(result.attrs)
        fits = [coefficient_names(spec, family).status for family in spec.families]
        for name in (name for name in (*fits, PREDICTED) if name in result):
            self.counts[name] = summary_counts.flag_counts(result[name])
            self._meanings[name] = result[name].attrs["flag_meanings"].split()

    def add_members(self, forecast: Cube, runs: np.ndarray | None = None) -> None:
        self.counts[MEMBERS] = summary_counts.masked_members(forecast, self._spec, runs)

    def add_observations(
        self, observed: Cube, forecast: Labelled | None, runs: np.ndarray | None = None
    ) -> None:
        self.counts[OBSERVATIONS] = summary_counts.masked_observations(
            observed, self._spec, forecast, runs
        )

    def add_stations(self, observed: Cube, forecast: Labelled) -> None:
        self._stations = summary_counts.matched_stations(observed.data, forecast)

    def require_some_result(self, counts: Mapping[str, Any], consequence: str) -> None:
        """Raise if every fit failed, or every prediction."""
        fits = [name for name in self._meanings if name != PREDICTED]
        predictions = [PREDICTED] if PREDICTED in self._meanings else []
        remedies = {"too_few_cases": self._more_cases(), "no_coefficients": _FINDING_COEFFICIENTS}
        for verb, names in (("fitted", fits), ("predicted", predictions)):
            split = [self._split(name, counts[name]) for name in names]
            if any(good for good, _ in split) or not any(bad for _, bad in split):
                continue
            reasons = split[0][1]
            remedy = remedies.get(max(reasons, key=reasons.__getitem__), "")
            raise NoResultError(
                f"Nothing could be {verb} ({_reasons(reasons)}). {consequence} {remedy}"
            )

    def text(self, counts: Mapping[str, Any], written: Iterable[object] = ()) -> str:
        rows = [*self._model_rows(), *self._status_rows(counts), *self._input_rows(counts)]
        return as_lines([*rows, *(("wrote", str(path)) for path in written)])

    def _more_cases(self) -> str:
        """How to get more training cases, without naming what is done already."""
        ways = ["more runs with observations"]
        if self._spec and self._spec.pooling != "regional":
            ways.append("--pooling regional")
        if not (self._spec and self._spec.window):
            return f"Try {' or '.join(ways)}."
        return (
            f"Each run trains on the earlier runs of its time of day. Try {', '.join(ways)} or a "
            "longer --window. gridemos fit --window none trains on all runs together."
        )

    def _split(self, name: str, counts: np.ndarray) -> tuple[dict[str, int], dict[str, int]]:
        """The flags that occur with a result, and those that stand for none."""
        found = {m: int(n) for m, n in zip(self._meanings[name], counts, strict=True) if n}
        failed = _NO_PREDICTION if name == PREDICTED else _NO_FIT
        good = {meaning: n for meaning, n in found.items() if meaning not in failed}
        return good, {meaning: n for meaning, n in found.items() if meaning in failed}

    def _model_rows(self) -> Iterator[Row]:
        if spec := self._spec:
            window = f"window of {spec.window} {spec.window_unit}" if spec.window else "no window"
            switch = "" if spec.threshold is None else f" switching at {spec.threshold:g}"
            yield "model", f"{spec.model}{switch}, {window}, {spec.pooling} pooling"
            if further := _further_options(spec):
                yield "with", ", ".join(further)

    def _status_rows(self, counts: Mapping[str, Any]) -> Iterator[Row]:
        for name in self._meanings:
            good, bad = self._split(name, counts[name])
            done, failed = sum(good.values()), sum(bad.values())
            verb, things = ("predicted", "cases") if name == PREDICTED else ("fitted", "cells")
            if name != PREDICTED and self._spec and len(self._spec.families) > 1:
                things += f" for {name.removesuffix('_status')}"
            good.pop(verb, None)
            remarks = f" ({_reasons(good)})" if good else ""
            yield verb, f"{done:,} of {done + failed:,} {things}{remarks}"
            if failed:
                yield f"not {verb}", f"{failed:,} ({_reasons(bad)})"

    def _input_rows(self, counts: Mapping[str, Any]) -> Iterator[Row]:
        for name in (name for name in (MEMBERS, OBSERVATIONS) if name in counts):
            masked, total = map(int, counts[name])
            yield name, f"{masked:,} of {total:,} values masked as implausible"
        if self._stations:
            common, forecast, observed = self._stations
            yield (
                "stations",
                f"{common:,} matched; unmatched: {forecast - common:,} of the forecast, "
                f"{max(observed - common, 0):,} of the observations",
            )


def as_lines(rows: Iterable[Row]) -> str:
    return "\n".join(f"{name:<15}{text}" for name, text in rows)


def _further_options(spec: Specification) -> list[str]:
    """What a preset or a store may have added to the paper's model."""
    options = {
        f"{len(set(spec.member_groups))} groups of members": spec.groups != "exchangeable",
        f"half-life of {spec.half_life or 0:g} days": spec.half_life,
        f"shrinkage of {spec.shrinkage:g} ({spec.shrink_to})": spec.shrinkage,
        "site bias": spec.site_bias,
        f"predictors {' + '.join(spec.predictors)}": spec.predictors,
        f"spread predictors {' + '.join(spec.spread_predictors)}": spec.spread_predictors,
    }
    return [words for words, used in options.items() if used]


def _reasons(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{meaning.replace('_', ' ')}: {n:,}" for meaning, n in counts.items())
