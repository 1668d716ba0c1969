"""Carry the coefficients of stations to places without observations, for one run and lead.

Every coefficient is kriged with the weights that suit the stations' biases, around its mean over
the stations: the regional model. What the kriging misses at the stations themselves, each left out
in turn, teaches how height and the forecast explain the rest, and how much wider to forecast.
docs/stations-to-grid.md has the method.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from gridemos.core.adaptive.design import Design
from gridemos.core.adaptive.kriging import (
    Neighbours,
    krige,
    learn_covariance,
    nearest,
    neighbours_of,
    pairs_of,
    sample_of,
)
from gridemos.core.adaptive.ridge import ratio
from gridemos.core.family import Floats

_POSITIVE = ("typical_error", "climate_sd", "usual_scale")  # kriged as logarithms
# Sd over mean absolute error, for normal errors.
_SD_PER_ABSOLUTE = 1.25
# Before the stations tell otherwise, biases vary among places by this share of the variance of the
# daily errors, and height has no effect. These priors are worth two stations, and three pairs that
# are 300 m apart.
_PRIOR_SHARE, _PRIOR_STATIONS, _PRIOR_SQUARED_CLIMB = 0.5, 2, 3 * 300.0**2
# A station whose bias lies more sds than this from the others' loses weight.
_OUTLIER = 4.0
# This many metres above the highest station, or below the lowest, add the prior's variance.
_UNSEEN_CLIMB = 1000.0
# The effect of height is first judged between each station and this many of its nearest.
_NEAR_PARTNERS = 4


class Network:
    """Stations: positions in km as (station, 3) and heights in m, both NaN where unknown."""

    def __init__(self, positions: Floats, heights: Floats) -> None:
        self.positions, self.heights = positions, np.nan_to_num(heights)
        self.has_heights = bool(np.isfinite(heights).any())
        if (lacking := np.isnan(heights)).any() and self.has_heights:
            rows = nearest(positions[lacking], positions[~lacking], 1)[1][:, 0]
            self.heights[lacking] = heights[~lacking][rows]
        self.sample = sample_of(positions)

    @cached_property
    def pairs(self) -> np.ndarray:
        return pairs_of(self.positions, self.sample)

    @cached_property
    def others(self) -> Neighbours:
        """The neighbours of the sample, each without itself."""
        rows, presence = neighbours_of(self.positions[self.sample], self.positions)
        return Neighbours(rows, presence * (rows != self.sample[:, None]))


class _Misses(NamedTuple):
    """Regressions on what an estimate of the stations' coefficients missed."""

    #: The change in each coefficient with a metre of height, which the others are net of.
    per_metre: Floats
    #: The slope of the bias on the usual forecast, and the variances of both.
    bias_slope: Floats
    mean_variance: Floats
    bias_variance: Floats
    #: The slope of the usual forecast on the run's: how much of a surprise is there every day.
    lasting: Floats
    field_variances: Floats


class SpatialModel:
    """What the stations of one run and lead say of any place."""

    def __init__(
        self, design: Design, network: Network, fitted: Mapping[str, Floats], *, by_height: bool
    ) -> None:
        self.design, self.network = design, network
        self.heights = network.heights * by_height
        columns = self._to_krige(fitted) | {"height": self.heights}
        self.index = {name: i for i, name in enumerate(columns)}
        values = np.stack(list(columns.values()), axis=1)

        error_variance = (_SD_PER_ABSOLUTE * np.median(fitted["typical_error"])) ** 2
        self.prior = _PRIOR_SHARE * error_variance
        # A station knows its own bias only as well as its cases let it.
        self.noise = error_variance / fitted["training_cases"]
        bias = values[:, self.index["recent_bias"]]
        variance, centre = float(self.prior), np.median(bias)
        for _ in range(4):
            limit = _OUTLIER * np.sqrt(variance + self.noise)
            trust = (limit / np.maximum(np.abs(bias - centre), limit)) ** 2
            self.weights = trust / (variance + self.noise)
            centre = np.average(bias, weights=self.weights)
            clipped = np.clip(bias - centre, -limit, limit)
            variance = self._true_variance(
                np.average(clipped**2, weights=1 / (variance + self.noise))
            )
        self.regional = np.average(values, axis=0, weights=self.weights)
        self.values = values - self.regional

        # Near stations share the model's terrain, so their differences show the effect of height.
        first, second = network.pairs[:, :, :_NEAR_PARTNERS].reshape(2, -1)
        weight = np.minimum(self.weights[first], self.weights[second])
        weight /= self.weights.max() * _NEAR_PARTNERS
        climb, change = (each[first] - each[second] for each in (self.heights, clipped))
        lapse = (weight * climb) @ change / (weight @ climb**2 + _PRIOR_SQUARED_CLIMB)
        level = clipped - lapse * self.values[:, -1]
        variance = self._true_variance(np.average(level**2, weights=self.weights))
        self.covariance = learn_covariance(
            network.positions, network.pairs.reshape(2, -1), level, variance, self.noise
        )
        self.doubt = (variance + self.noise) / trust - variance

        sample = network.sample
        estimates, unknown = self._krige(network.positions[sample], network.others)
        self.usual_unknown = np.average(unknown, weights=self.weights[sample])
        self.near = self._misses(self.values[sample] - estimates, self.weights[sample])
        far = self._misses(self.values, self.weights)
        self.far = far._replace(bias_variance=max(far.bias_variance, self.near.bias_variance))

    def _to_krige(self, fitted: Mapping[str, Floats]) -> dict[str, Floats]:
        """With the intercept at each station's own usual values, where slopes do not move it."""
        columns = dict(fitted) | {name: np.log(fitted[name]) for name in _POSITIVE}
        intercept = fitted["intercept"] + (fitted["slope_mean"] - 1) * fitted["recent_mean"]
        for field in self.design.fields:
            intercept = intercept + fitted[f"slope_{field}"] * fitted[f"usual_{field}"]
        # An anomaly of exactly zero is unknown: the forecast was missing, or of another run.
        anomaly = fitted["run_anomaly"]
        self.knows_run = bool(anomaly.any())
        if self.knows_run:
            anomaly = np.where(anomaly == 0, anomaly[anomaly != 0].mean(), anomaly)
        return columns | {"intercept": intercept, "run_anomaly": anomaly}

    def _true_variance(self, seen: float) -> float:
        """The variance of biases without their noise, and drawn towards the prior."""
        count, noise = self.noise.size, np.average(self.noise, weights=self.weights)
        own = max(seen - noise, 0.2 * seen)
        return (count * own + _PRIOR_STATIONS * self.prior) / (count - 1 + _PRIOR_STATIONS)

    def _krige(self, positions: Floats, neighbours: Neighbours) -> tuple[Floats, Floats]:
        stations = self.network.positions
        return krige(self.covariance, stations, self.doubt, self.values, positions, neighbours)

    def _misses(self, errors: Floats, weights: Floats) -> _Misses:
        weights, count = weights / weights.sum(), len(weights)
        climb = errors[:, -1]
        per_metre = (weights * climb) @ errors / (weights @ climb**2 + _PRIOR_SQUARED_CLIMB / count)
        left = dict(zip(self.index, (errors - climb[:, None] * per_metre).T, strict=True))
        bias, mean = left["recent_bias"], left["recent_mean"]
        weather, mean_variance = (
            np.exp(2 * self.regional[self.index["climate_sd"]]),
            weights @ mean**2,
        )
        if self.knows_run:
            today = mean + left["run_anomaly"]
            doubt = weather / count + 0.1 * self.prior
            lasting = np.clip((weights * today) @ mean / (weights @ today**2 + doubt), 0.0, 1.0)
        else:
            lasting = mean_variance / (mean_variance + weather)
        slope = (weights * mean) @ bias / (mean_variance + weather / count)
        unexplained = weights @ bias**2 - lasting * slope**2 * mean_variance
        return _Misses(
            per_metre,
            slope,
            mean_variance,
            self._true_variance(unexplained),  # type: ignore[arg-type]
            lasting,
            np.array([weights @ left[f"usual_{field}"] ** 2 for field in self.design.fields]),
        )

    def at(self, positions: Floats, heights: Floats, neighbours: Neighbours) -> dict[str, Floats]:
        """The coefficients of these places."""
        values, unknown = self._krige(positions, neighbours)
        # From 0 among the stations to 1 beyond their reach.
        span = self.covariance.variance - self.usual_unknown
        remote = np.clip(1 - (self.covariance.variance - unknown) / (span + 1e-3 * unknown), 0, 1)
        misses = _Misses(
            *(
                np.asarray(near)[..., None] + np.asarray(far - near)[..., None] * remote
                for near, far in zip(self.near, self.far, strict=True)
            )
        )
        # Height is not extrapolated: beyond that of all stations, it only widens the forecast.
        heights = np.nan_to_num(heights) * self.heights.any()
        seen = np.clip(heights, self.heights.min(), self.heights.max())
        values = values.T + self.regional[:, None]
        values += misses.per_metre * (seen - values[-1])
        result = dict(zip(self.index, values, strict=True))
        result |= {name: np.exp(result[name]) for name in _POSITIVE}

        # Where a place's forecast differs from the stations' every day, that is no weather, and the
        # slope between stations applies to it instead of the slope between days.
        change = misses.lasting * (1 + misses.bias_slope - result["slope_mean"])
        result["intercept"] -= (result["slope_mean"] - 1) * result["recent_mean"]
        result["intercept"] -= change * (result["recent_mean"] + result["run_anomaly"])
        result["slope_mean"] += change
        # A field's lasting offset from place to place would pass for weather too.
        for field, offset in zip(self.design.fields, misses.field_variances, strict=True):
            daily = result[f"deviation_{field}"] ** 2
            result[f"deviation_{field}"] = np.sqrt(daily + offset)
            result[f"slope_{field}"] *= ratio(daily, daily + offset)
            result["intercept"] -= result[f"slope_{field}"] * result[f"usual_{field}"]

        per_metre = misses.per_metre[self.index["recent_bias"]]
        variance = misses.bias_variance + self._doubt_of_regional
        variance *= np.minimum(unknown / self.usual_unknown, 1.0)
        variance += (per_metre**2 + self.prior / _UNSEEN_CLIMB**2) * (heights - seen) ** 2
        result["usual_scale"] = np.sqrt(result["usual_scale"] ** 2 + variance / self._spread**2)
        result["climate_sd"] = np.sqrt(result["climate_sd"] ** 2 + misses.mean_variance)
        result["usual_sd"] = np.maximum(result["usual_sd"], self._least_sd)
        return result

    @cached_property
    def _doubt_of_regional(self) -> float:
        """A lone station's correction may be all its own. That of many is the region's."""
        regional = dict(zip(self.index, self.regional, strict=True))
        by_slope = (regional["slope_mean"] - 1) * np.exp(regional["climate_sd"])
        return (regional["recent_bias"] ** 2 + by_slope**2) * (2 / (1 + self.noise.size)) ** 2

    @cached_property
    def _least_sd(self) -> float:
        column = self.index["usual_sd"]
        return max(self.regional[column] + self.values[:, column].min(), 0.0)

    @cached_property
    def _spread(self) -> float:
        """The sd of the normal distribution with the 80% interval of the family at scale 1."""
        if self.design.family == "t":
            quantile = special.stdtrit(self.regional[self.index["degrees_of_freedom"]], 0.9)
        else:
            quantile = (special.logit if self.design.family == "logistic" else special.ndtri)(0.9)
        return float(quantile / special.ndtri(0.9))
