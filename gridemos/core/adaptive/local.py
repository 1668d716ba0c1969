"""What each location, lead and time of day learns from its own cases."""

from typing import NamedTuple

import numpy as np

from gridemos.core.adaptive.design import SEASON, Design
from gridemos.core.adaptive.links import FIELD_REACH, relative_sd
from gridemos.core.adaptive.ridge import (
    Rows,
    add_outer,
    diagonal,
    or_zero,
    packed_size,
    ratio,
    solve_ridge,
)
from gridemos.core.family import Floats

# Mean absolute error over sd, for normal errors.
_ABSOLUTE_PER_SD = 0.8
# How many cases each prior is worth.
_POOLED_VARIANCE_CASES, _FITTED_ERROR_CASES, _USUAL_ERROR_CASES, _USUAL_BIAS_DAYS = 5, 8, 3, 30
# A forecast from this many cases counts half in the record of out-of-sample errors.
_HALF_TRUSTED = 10
# Each far value of the last weeks, but for one, multiplies the reach of its field by this.
_REACH_PER_FAR_VALUE = 5.0
#: For the long memories a gap counts as at most this many days, so one season can train the next.
LONGEST_GAP = 7
# As shares of an everyday amount: the least error that slopes are judged by, and that is forecast.
_LEAST_ERROR, _LEAST_TYPICAL_ERROR = 0.4, 0.1


class Targets(NamedTuple):
    """What the pool offers each of its locations, on (lead, extra, 1)."""

    slopes: Floats
    bias: Floats
    #: The variance of the bias among locations, and of the error at a location.
    bias_variance: Floats
    variance: Floats
    usual_sd: Floats
    cases: Floats
    #: For each of the user's fields: the penalty on a location's departure from the pooled slope,
    #: in cases; and `explained_shares`.
    field_penalties: Floats
    explained: Floats
    #: How all slopes change under `selection.lighter` penalties. Empty without fields.
    less_shrunk: Floats


class Regression(NamedTuple):
    """error of the ensemble mean = bias + Σ slope · anomaly, for one run."""

    bias: Floats
    slopes: Floats
    #: The run's terms less their means.
    anomalies: Floats
    #: The mean residual over each of the short memories.
    recent_biases: Floats
    #: The slope of the recent residuals on the ensemble mean, and the run's anomaly for it.
    recent_slope: Floats
    recent_anomaly: Floats
    #: The mean absolute error out of sample, and how much larger it has been of late.
    typical_error: Floats
    recent_error: Floats
    #: How much the doubt about the bias widens the forecast.
    inflation: Floats
    climate_mean: Floats
    climate_sd: Floats
    #: The weight of this forecast in the record.
    trust: Floats


def state_rows(design: Design) -> Rows:
    size = len(design.terms) + 1  # with the error of the ensemble mean
    return Rows(
        {
            "cases": (),
            # Over the long memory, and then the two short ones.
            "weights": (3,),
            "means": (3, size),
            "covariance_weight": (),
            "covariance": (packed_size(size),),
            # Of the ensemble mean with each of the others, over the longer of the short memories.
            "recent_covariance": (size,),
            "error_weights": (2,),
            "absolute_errors": (2,),
            "typical_error": (),
            "held_slopes": ((size - 1) * (design.refit_days > 1),),
            "usual_bias_weight": (),
            "usual_biases": (2,),
            # How often each of the user's fields was far from its usual value in the last weeks.
            "far_values": (len(design.fields),),
            # What the regression forecast for the runs whose outcome is still to come.
            "awaited": (int(design.lags.max()),),
        }
    )


def resumed(design: Design, state: Floats | None, cells: tuple[int, ...]) -> Floats:
    """A copy of the state to go on from. Without one, or where it is NaN, cells start afresh."""
    rows = state_rows(design)
    fresh = np.zeros((rows.size, 1, 1, 1))
    views = rows.views(fresh)
    views["means"][:] = views["awaited"][:] = np.nan
    result = np.empty((rows.size, *cells))
    result[:] = fresh if state is None else state
    if state is not None and (new := np.isnan(state[0])).any():
        np.copyto(result, fresh, where=new)
    return result


def penalties(
    design: Design, variances: Floats, error_variance: Floats, of_fields: Floats | None = None
) -> Floats:
    """The ridge penalty of each term. It scales with the data, so units do not matter."""
    constants = design.constants
    penalty = constants.term_penalty * variances
    error_variance = np.maximum(error_variance, (_LEAST_ERROR * design.everyday_amount) ** 2)
    for i, name in enumerate(design.terms[: len(variances)]):
        if name == "mean":
            penalty[i] = constants.mean_penalty * variances[i]
        if name in SEASON:
            penalty[i] = constants.season_penalty * (1 if name in SEASON[:2] else 3)
        elif name not in design.fields:
            penalty[i] += error_variance / constants.slope_sd**2
    if of_fields is not None:
        penalty[design.field_terms] = of_fields * variances[design.field_terms]
    return penalty


class LocalModels:
    """Exponentially weighted ridge regressions, kept as running means and covariances."""

    def __init__(self, design: Design, state: Floats) -> None:
        self.design = design
        views = state_rows(design).views(state)
        self.cases, self.weights, self.means = views["cases"], views["weights"], views["means"]
        self.covariance, self.covariance_weight = views["covariance"], views["covariance_weight"]
        self.error_weights, self.absolute_errors = views["error_weights"], views["absolute_errors"]
        self.usual_bias_weight, self.usual_biases = (
            views["usual_bias_weight"],
            views["usual_biases"],
        )
        self.recent_covariance = views["recent_covariance"]
        self.held_slopes, self.far_values = views["held_slopes"], views["far_values"]
        self.typical_error, self.awaited = views["typical_error"], views["awaited"]

    def forget(self, days: int) -> None:
        constants = self.design.constants
        memories = self.design.half_life, *constants.bias_memories, *constants.error_memories
        factors = 0.5 ** (days / np.array(memories))[:, None, None, None]
        factors[0] = 0.5 ** (min(days, LONGEST_GAP) / self.design.half_life)
        self.weights *= factors[:3]
        self.far_values *= factors[2]
        self.error_weights *= factors[3:]
        self.covariance_weight *= factors[0]
        self.usual_bias_weight *= factors[0]

    def learn(self, terms: Floats, outcome: Floats, forecast: Floats) -> None:
        """Take in one case a cell. ``forecast`` is what the regression had said of it."""
        error = outcome - terms[0]
        known = np.isfinite(error)
        residual = np.abs(outcome - forecast)
        weight = known * self._weigh_and_record(residual, terms[1])
        self.cases += known

        case = np.concatenate([terms, error[None]])
        if self.design.fields:
            self._limit_fields(case[self.design.field_terms], known)
        change = case - self.means
        if not np.isfinite(change.sum()):
            np.copyto(self.means, case, where=np.isnan(self.means) & known)
            change = or_zero(change)
        # West's (1979) update of a weighted mean and covariance.
        self.weights += weight
        self.covariance_weight += weight
        shares, gain = ratio(weight, self.weights), ratio(weight, self.covariance_weight)
        add_outer(self.covariance, 1 - gain, gain * (1 - shares[0]), change[0])
        self.recent_covariance += shares[2] * change[2, 0] * change[2]
        self.recent_covariance *= 1 - shares[2]
        change *= shares[:, None]
        self.means += change

    def _limit_fields(self, values: Floats, known: np.ndarray) -> None:
        """Cut off a wild value in place, or it would flatten its field's slope for years.

        Far values that recur are weather, such as the first storms of spring, and are let in.
        """
        usual, reach = self.means[0, self.design.field_terms], FIELD_REACH * self.deviations()
        # The sd of a few cases may be far too small.
        reach *= 1 + (10 / np.maximum(self.cases - 2, 0)) ** 2
        far = known & (np.abs(values - usual) > reach) & (reach > 0)
        reach *= _REACH_PER_FAR_VALUE ** np.maximum(self.far_values - 1, 0.0)
        np.copyto(values, np.clip(values, usual - reach, usual + reach), where=far)
        self.far_values += far

    def _weigh_and_record(self, residual: Floats, sd: Floats) -> Floats:
        """Note the absolute error. Cases that were uncertain, or far out, get less weight."""
        typical, limit = self.typical_error, self.design.constants.outlier
        scored = np.isfinite(residual)
        seasoned = scored & (self.cases > 1) & (typical > 1e-5 * np.abs(self.means[0, 0]) + 1e-15)
        relative = np.clip(relative_sd(sd, self.means[0, 1], typical), 0.2, 5.0)
        expected = typical * relative**0.4
        weight = np.minimum(1.0, limit * expected / residual)
        if self.design.mass_at_limits:  # after a dry spell, any rain looks like an outlier
            weight = np.maximum(weight, 0.2)
        else:
            residual = np.where(seasoned, np.minimum(residual, 4 * limit * expected), residual)
        trust = scored * self._trust()
        self.error_weights += trust
        residual = or_zero(residual) * np.sqrt(self.cases / (self.cases + 1))
        self.absolute_errors += ratio(trust, self.error_weights) * (residual - self.absolute_errors)
        return np.where(seasoned, weight * (typical / expected) ** 2, 1.0)

    def _trust(self) -> Floats:
        return self.cases / (self.cases + _HALF_TRUSTED)

    def variances(self) -> Floats:
        """Of each term, and last of the error of the ensemble mean."""
        return self.covariance[diagonal(self.means.shape[1])]

    def deviations(self) -> Floats:
        """The standard deviation of each of the user's fields."""
        return np.sqrt(self.covariance[diagonal(self.means.shape[1])[self.design.field_terms]])

    def error_variance(self) -> tuple[Floats, Floats]:
        """The variance of the ensemble mean's error, and how many cases it is worth.

        Its prior, worth two cases, takes the spread of the ensemble and its bias as guides.
        """
        means, cases = or_zero(self.means[0, [1, -1]]), self.covariance_weight
        guess, worth = (means * means).sum(axis=0) / 2, np.minimum(2 * cases, 2.0)
        freedom = np.maximum(cases - 1, 0.0) + worth
        worth = worth / np.maximum(cases / 4, 1.0)
        return ratio(cases * self.covariance[-1] + worth * guess, freedom), freedom

    def regress(self, terms: Floats, targets: Targets, *, refit: bool) -> Regression:
        """Solve for today's slopes, drawn towards the pool's."""
        design = self.design
        own, freedom = self.error_variance()
        borrowed = _POOLED_VARIANCE_CASES * (targets.cases > 0)
        variance = ratio(own * freedom + borrowed * targets.variance, freedom + borrowed)
        # A positive scale, even where nothing has ever varied.
        variance = np.maximum(variance, (1e-6 * or_zero(self.means[0, 0])) ** 2 + 1e-40)
        variances = self.variances()
        slopes = self.held_slopes
        if refit:
            penalty = penalties(design, variances[:-1], variance, targets.field_penalties)
            penalty /= np.maximum(self.covariance_weight, 1e-6)
            slopes = solve_ridge(self.covariance, penalty, targets.slopes) * (self.cases > 0)
            self.held_slopes[:] = slopes[: len(self.held_slopes)]

        worth = self.error_weights
        fitted = _FITTED_ERROR_CASES * _ABSOLUTE_PER_SD * np.sqrt(variance)
        typical = (worth[1] * self.absolute_errors[1] + fitted) / (worth[1] + _FITTED_ERROR_CASES)
        typical = np.maximum(typical, _LEAST_TYPICAL_ERROR * design.everyday_amount)
        recent = worth[0] * self.absolute_errors[0] / typical + _USUAL_ERROR_CASES
        recent /= worth[0] + _USUAL_ERROR_CASES
        self.typical_error[:] = typical * np.maximum(recent, 1.0)
        biases = self._recent_biases(slopes)
        if self._restart_where_changed(biases / typical):
            biases = self._recent_biases(slopes)

        # The normal-normal posterior of the location's bias. Its prior widens where the location
        # plainly is an exception.
        means = or_zero(self.means[0, [0, -1]])
        excess = (means[1] - targets.bias) ** 2 - 4 * ratio(variance, self.weights[0])
        prior = ratio(variance, np.maximum(targets.bias_variance, excess)) * (targets.cases > 0)
        evidence = np.maximum(self.weights[0] + np.minimum(prior, 1e3), 1e-2)
        bias = means[1] + (1 - self.weights[0] / evidence) * (targets.bias - means[1])
        climate = variances[0] + variances[-1] + 2 * self.covariance[-len(variances)]
        anomalies, reach = or_zero(terms - self.means[0, :-1]), FIELD_REACH * self.deviations()
        anomalies[design.field_terms] = np.clip(anomalies[design.field_terms], -reach, reach)
        return Regression(
            bias=bias,
            slopes=slopes,
            anomalies=anomalies,
            recent_biases=biases,
            recent_slope=self._recent_slope(slopes, variance),
            recent_anomaly=or_zero(terms[0] - self.means[2, 0]),
            typical_error=typical,
            recent_error=recent,
            inflation=np.sqrt(1 + 1 / np.maximum(evidence, 0.1)),
            climate_mean=means[0] + means[1],
            climate_sd=np.sqrt(np.maximum(climate, 0.0) + typical * typical),
            trust=self._trust(),
        )

    def _recent_biases(self, slopes: Floats) -> Floats:
        """The mean residual of today's regression on the recent cases."""
        shifts = self.means[1:] - self.means[0]
        if not np.isfinite(shifts.sum()):
            shifts = or_zero(shifts)
        residuals = shifts[:, -1]
        for i, slope in enumerate(slopes):
            residuals -= slope * shifts[:, i]
        return residuals * self.weights[1:] / (self.weights[1:] + 1)

    def _recent_slope(self, slopes: Floats, variance: Floats) -> Floats:
        covariance, weight = self.recent_covariance, self.weights[2]
        with_residual = covariance[-1] - sum(slopes * covariance[:-1])
        penalty = penalties(self.design, covariance[:1], variance)[0]
        return ratio(weight * with_residual, weight * covariance[0] + penalty)

    def _restart_where_changed(self, biases: Floats) -> bool:
        """Let the recent means replace the long ones, where their bias is far beyond the usual."""
        constants = self.design.constants
        # Before any are known, the usual biases are those of errors with some persistence.
        expected = (1.2 / np.array(constants.bias_memories))[:, None, None, None]
        usual = self.usual_bias_weight * self.usual_biases + _USUAL_BIAS_DAYS * expected
        usual /= self.usual_bias_weight + _USUAL_BIAS_DAYS
        squares = biases * biases
        counted = self.weights[1] > 2
        self.usual_bias_weight += counted
        capped = np.minimum(squares, 4 * usual)
        self.usual_biases += ratio(counted, self.usual_bias_weight) * (capped - self.usual_biases)

        # Rain comes in spells that look like a change.
        threshold = constants.change * (2 if self.design.mass_at_limits else 1)
        strengths = np.clip(np.sqrt(squares / usual) - threshold, 0.0, 1.0)
        if not strengths.any():
            return False
        for memory, strength in enumerate(strengths, 1):
            for longer in {0, 2} - {memory}:
                self.means[longer] += strength * (self.means[memory] - self.means[longer])
                shrunk = ratio(self.weights[memory], self.weights[longer])
                self.weights[longer] *= np.minimum(shrunk, 1.0) ** strength
            self.weights *= 0.5**strength
            self.covariance_weight *= 0.05**strength
            self.error_weights[1] *= 0.2**strength
        return True
