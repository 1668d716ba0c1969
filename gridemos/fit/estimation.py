"""Estimate the coefficients and site biases of one block: every lead, level and family.

Arrays are (row, run or target, lead, extra dims, location dims).
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridemos.core.family import Family
from gridemos.core.fitting import Cases, Prior, Regime, fit_windows, window_means
from gridemos.cube.layout import Array
from gridemos.fit.coefficients import coefficients_of, packed_rows
from gridemos.fit.pooling import poolings
from gridemos.fit.windows import Schedule
from gridemos.model.predictors import known_deviation
from gridemos.model.specification import Specification

# Several leads are fitted in one call, up to this many cases, for each call has a fixed cost.
_CASES_A_CALL = 2**18
# Pseudo-cases for each unit of ``shrinkage``. A few cases fix the bias and the slope well, and
# those differ most between sites. Further predictors, spread and shape are what overfits.
_PULL = {"intercept": 0.05, "group": 0.3, "centre": 8.0, "spread": 8.0, "shape": 8.0}
# The spread is drawn less hard to a pooled fit, whose errors are those of other sites.
_PULL_TO_POOLED = _PULL | {"spread": 0.6}
# Under shrinkage a site's bias counts as if this many more cases had shown no error.
_BIAS_PSEUDO_CASES = 2.0


class _Batch(NamedTuple):
    """Some leads at one level. Their runs, and their targets, follow each other lead by lead."""

    leads: slice
    level: tuple[int, ...]

    def of(self, array: Array) -> np.ndarray:
        """As (row, run or target, location), with the locations contiguous."""
        part = array[:, :, self.leads, *self.level].swapaxes(1, 2)
        part = part.reshape(len(part), part.shape[1] * part.shape[2], -1)
        contiguous = part.shape[2] == 1 or part.strides[2] == part.itemsize
        return part if contiguous else np.ascontiguousarray(part)


@dataclass(frozen=True)
class _Estimation:
    spec: Specification
    statistics: tuple[str, ...]
    n_location_dims: int

    def _locations(self, table: np.ndarray) -> tuple[int, ...]:
        return table.shape[table.ndim - self.n_location_dims :]

    def _batches(self, table: np.ndarray) -> Iterator[_Batch]:
        step = max(1, _CASES_A_CALL // (table.shape[1] * math.prod(self._locations(table))))
        for level in np.ndindex(table.shape[3 : table.ndim - self.n_location_dims]):
            for lead in range(0, table.shape[2], step):
                yield _Batch(slice(lead, lead + step), level)

    def _empty_result(
        self, rows: int, schedule: Schedule, table: np.ndarray, locations: tuple[int, ...]
    ) -> np.ndarray:
        """An array for the results, laid out lead by lead so that each batch of it is a view."""
        cells = table.shape[2 : table.ndim - self.n_location_dims]
        return np.empty((rows, cells[0], schedule.n_targets, *cells[1:], *locations)).swapaxes(1, 2)


class BiasEstimation(_Estimation):
    """Each location's mean error over each window; NaN where it has no case."""

    def __call__(
        self, schedule: Schedule, geometry: None, table: np.ndarray, observed: np.ndarray
    ) -> np.ndarray:
        result = self._empty_result(1, schedule, table, self._locations(table))
        for batch in self._batches(table):
            error = batch.of(table)[self.statistics.index("mean")] - batch.of(observed)
            bias, weight = window_means(error, schedule.windows(batch.leads))
            if self.spec.shrinkage:
                bias = bias * weight / (weight + _BIAS_PSEUDO_CASES)
            batch.of(result)[:] = bias
        return result


@dataclass(frozen=True)
class CoefficientEstimation(_Estimation):
    """The coefficients, score, case count and status of each family, packed along the rows."""

    #: An everyday amount of the quantity, for windows that are too dry to show one.
    typical: float

    def __call__(
        self,
        schedule: Schedule,
        geometry: np.ndarray | None,
        table: np.ndarray,
        observed: np.ndarray,
        *by_target: np.ndarray,
    ) -> np.ndarray:
        spec, locations = self.spec, self._locations(table)
        layout = packed_rows(spec)
        result = self._empty_result(layout[-1].stop, schedule, table, self._fitted_shape(locations))
        for batch in self._batches(table):
            windows, found = schedule.windows(batch.leads), batch.of(result)
            rows, (truth,) = batch.of(table), batch.of(observed)
            given = [batch.of(array) for array in by_target]
            bias = np.nan_to_num(given.pop(0)[0]) if spec.site_bias else None
            mean = rows[self.statistics.index("mean")]
            for part, pools, pool_of_location in poolings(
                spec, geometry, locations, windows, mean, truth
            ):
                some = dataclasses.replace(
                    windows,
                    start=windows.start[part],
                    stop=windows.stop[part],
                    issue_time=windows.issue_time[part],
                )
                for index, (family, packed) in enumerate(zip(spec.families, layout, strict=True)):
                    fits = fit_windows(
                        family,
                        spec.score or family.default_score,
                        self._cases(family, rows, truth),
                        some,
                        pools,
                        min_cases=spec.cases_needed(family),
                        min_split_cases=spec.cases_needed_to_split(family),
                        shape_bounds=spec.bounds_of_shape(family),
                        regime=self._regime(upper=index == 1),
                        bias=None if bias is None else bias[part],
                        prior=_prior(spec, family, given[0][packed, part] if given else None),
                        typical=self.typical,
                    )
                    values = (*fits.coefficients, fits.score, fits.cases, fits.status)
                    for row, value in enumerate(values, packed.start):
                        found[row, part] = value[:, pool_of_location]
        return result

    def _fitted_shape(self, locations: tuple[int, ...]) -> tuple[int, ...]:
        if self.spec.pooling == "regional":
            return (1,) * len(locations)
        halo = (self.spec.pool_size or 1) - 1 if self.spec.pooling == "neighbourhood" else 0
        return tuple(size - halo for size in locations)

    def _cases(self, family: Family, rows: np.ndarray, observed: np.ndarray) -> Cases:
        return Cases(
            observed=observed,
            table=rows,
            centre_rows=tuple(map(self.statistics.index, self.spec.centre_rows(family))),
            spread_rows=tuple(map(self.statistics.index, self.spec.spread_rows(family))),
            n_groups=len(self.spec.group_labels),
        )

    def _regime(self, *, upper: bool) -> Regime | None:
        spec = self.spec
        if spec.threshold is None:
            return None
        return Regime(
            self.statistics.index("median"),
            spec.raised(spec.threshold),
            upper,
            spec.regime_training,
        )


def _prior(spec: Specification, family: Family, pooled: np.ndarray | None) -> Prior | None:
    """The prior of a fit. ``pooled`` is the packed regional fit, (row, window, 1), if any."""
    if not spec.shrinkage:
        return None
    table, pull = coefficients_of(spec, family), _PULL if pooled is None else _PULL_TO_POOLED
    if pooled is not None:
        pooled = np.ascontiguousarray(pooled[: len(table)].transpose(1, 2, 0))
    known = {f"centre_{term}": known_deviation(term) for term in spec.centre_terms}
    strength = [spec.shrinkage * pull[each.kind] for each in table]
    return Prior(strength, pooled, [known.get(each.row or "", 0.0) for each in table])
