"""What the network is told about a case. Training and prediction make it in the same way."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from gridemos.core.adaptive.design import LEAD_OFFSETS
from gridemos.cube.axes import STATISTIC, Axes
from gridemos.cube.layout import from_canonical
from gridemos.cube.time.instants import DAY
from gridemos.fit.member_statistics import Statistics, further_statistics
from gridemos.model.predictors import predictor_terms, term_names, year_days
from gridemos.model.specification import Specification

HOUR = np.timedelta64(1, "h")
SEASON = ("season_sine", "season_cosine")
# The roots tell a dry forecast from drizzle, which the values themselves hardly do.
_OF_MEMBERS = ("mean", "sd", "root_mean", "root_sd")
_OF_TIME = ("lead", *SEASON, "hour_sine", "hour_cosine")
_OF_LINEAR = ("linear_correction", "linear_log_scale")


class Linear(NamedTuple):
    """The forecast of the adaptive model, which a blended network corrects."""

    parameters: Sequence[xr.Variable]
    status: xr.Variable


@dataclass(frozen=True)
class Inputs:
    """Turns blocks of `variables` into the first guess and the inputs of the network."""

    names: tuple[str, ...]
    #: The rows of the statistics that follow the mean and the variance.
    rows: tuple[int, ...]
    blended: bool

    @classmethod
    def of(cls, labels: Sequence[str], spec: Specification) -> "Inputs":
        unused = ("mean", "variance", "median", *further_statistics(spec))
        rows = {i: label for i, label in enumerate(labels) if label not in unused}
        leads = term_names(("neighbouring_leads",))
        names = (
            *_OF_MEMBERS,
            *(label.removeprefix("centre_") for label in rows.values()),
            *(name for name, used in zip(leads, _offsets_used(spec), strict=True) if used),
            *_OF_TIME,
            *_OF_LINEAR * spec.blended,
        )
        return cls(names, tuple(rows), spec.blended)

    def __call__(self, table: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        """The location, scale and shape of the first guess and then the inputs, as rows."""
        result = np.empty((3 + len(self.names), *table.shape[:-1]), np.float32)
        statistics = np.moveaxis(table, -1, 0)
        mean, sd = statistics[0], np.sqrt(statistics[1])
        inputs = [mean, sd, np.sqrt(np.maximum(mean, 0)), np.sqrt(sd)]
        inputs += [*(statistics[row] for row in self.rows), *arrays]
        guess = [mean, np.nan, np.nan]
        if self.blended:
            *inputs, location, scale, freedom = inputs
            guess = [location, scale, 1 / freedom]
            inputs += [location - mean, np.log(scale)]
        for row, values in enumerate((*guess, *inputs)):
            result[row] = values
        return result


def _offsets_used(spec: Specification) -> list[bool]:
    return [abs(offset) < len(spec.predictor_leads) for offset in LEAD_OFFSETS]


def variables(
    statistics: Statistics, spec: Specification, linear: Linear | None
) -> list[xr.Variable]:
    """What `Inputs` takes beside the statistics, each on some dimensions of the cases."""
    description, axes = statistics.description, statistics.description.axes
    found = []
    if spec.predictor_leads:
        changes = predictor_terms(
            ("neighbouring_leads",),
            statistics.table.isel({STATISTIC: 0}),
            description,
            fields={},
            units={},
            trained_leads=spec.predictor_leads,
        )
        found += [each for each, used in zip(changes, _offsets_used(spec), strict=True) if used]
    days = (axes.valid_time - np.datetime64("1970-01-01")) / DAY
    angles = (2 * np.pi * (days / period % 1) for period in (year_days(axes.calendar), 1))
    waves = (wave(angle) for angle in angles for wave in (np.sin, np.cos))
    # Rounding keeps the sine of an hour that never changes from seeming to vary.
    found += [by_time(each.round(6), axes) for each in (axes.lead_time / HOUR, *waves)]
    if linear is not None:
        location, scale, *freedom = linear.parameters
        found += [location, scale, *(freedom or [xr.Variable((), np.nan)])]
    return found


def by_time(values: np.ndarray, axes: Axes) -> xr.Variable:
    """Name an array of runs × leads."""
    space = (*axes.extra, *axes.location)
    return from_canonical(values.reshape(values.shape + (1,) * len(space)), axes).squeeze(space)
