"""What a sample of locations learns for all of them, lead by lead."""

from collections.abc import Iterable
from functools import cache

import numpy as np
from scipy import special

from gridemos.core.adaptive import links, selection
from gridemos.core.adaptive.blend import SPREAD_PRIORS, Prior, Weights, centre_priors, corrections
from gridemos.core.adaptive.design import Design
from gridemos.core.adaptive.local import LONGEST_GAP, LocalModels, Regression, Targets, penalties
from gridemos.core.adaptive.ridge import (
    Rows,
    diagonal,
    or_zero,
    packed_size,
    ratio,
    solve_ridge,
    summed_outer,
)
from gridemos.core.family import Floats

# Standardised errors are counted beyond each of these sizes, on either side.
_SIZES = np.geomspace(1.2, 9.0, 12)
# The prior on their tails: a t distribution, worth this many looks at one side.
_PRIOR_FREEDOM, _PRIOR_TRIALS = 8.0, 400.0
# From 5 on, the square of a t variable still has a variance.
_FREEDOMS = 1 / np.linspace(1 / 100, 1 / 5, 20)
# The Fisher information of a logistic distribution about its log scale.
_SCALE_INFORMATION = (3 + np.pi**2) / 9
# The fields' local penalties are judged on about this many of the sample's cells.
_CELLS_JUDGED = 128


def sum_rows(design: Design) -> Rows:
    """The rows of a record's sums, each on (lead, extra)."""
    centre, spread = len(centre_priors(design)) + 1, len(SPREAD_PRIORS) + len(design.fields) + 1
    sizes = {"centre": (packed_size(centre),), "spread": (packed_size(spread),)}
    return Rows(sizes | {"tails": (2, _SIZES.size), "field_penalties": (3, len(design.fields))})


def awaited_rows(design: Design) -> int:
    """How many rows a record needs for each cell's forecasts whose outcome is still to come."""
    return int(design.lags.max()) * (
        len(centre_priors(design)) + len(SPREAD_PRIORS) + len(design.fields) + 5
    )


def _across_leads(design: Design, sums: Floats) -> Floats:
    """Mix (..., lead, extra) over neighbouring leads, and add an axis for the locations."""
    return np.einsum("lk,...ke->...le", design.lead_weights, sums)[..., None]


def _independence(models: LocalModels) -> Floats:
    """The weight of each location: n of them, under the same weather, count as √n."""
    return np.maximum((models.cases > 0).sum(axis=-1, keepdims=True), 1) ** -0.5


def targets_of(models: LocalModels, of_fields: Floats, *, revise: bool) -> Targets:
    """One regression on the anomalies at all locations, and the distribution of their biases.

    ``of_fields`` has the pooled and the local penalties of the user's fields, which ``revise``
    brings up to date in place.
    """
    design = models.design
    own, freedom = models.error_variance()
    variance = ratio(*_across_leads(design, np.stack([own * freedom, freedom]).sum(axis=-1)))
    # Each location counts by the precision of its errors, so that a stormy one does not rule.
    weight = ratio(variance * (freedom + 5), own * freedom + 5 * variance)
    weight *= models.covariance_weight * _independence(models)
    matrix = _across_leads(design, np.einsum("k...n,...n->k...", models.covariance, weight))
    total = _across_leads(design, weight.sum(axis=-1))
    variances = ratio(matrix[diagonal(len(design.terms))], total)
    pooled, local, fields = *of_fields[:2], design.field_terms
    # Errors that are left after the regression, which the variance of the raw ones overstates.
    noise = ratio(_across_leads(design, (weight * models.typical_error**2).sum(axis=-1)), total)
    noise = np.where(noise > 0, noise * np.pi / 2, variance)
    if revise:
        penalty = penalties(design, variances, variance, pooled)
        found = selection.evidence(matrix, penalty, np.zeros(()), fields, variances[fields] / noise)
        pooled[:] = selection.revised(pooled, found, selection.threshold(design))
    slopes = solve_ridge(matrix, penalties(design, variances, variance, pooled), np.zeros(()))
    importance = np.zeros_like(local)
    if design.fields:
        importance = _revise_local(models, slopes, variance, local, revise=revise)

    share = np.minimum(models.weights[0], 1.0)
    count = share.sum(axis=-1, keepdims=True)
    sd, bias = or_zero(models.means[0, [1, -1]])
    usual_sd, mean = ratio((share * np.stack([sd, bias])).sum(axis=-1, keepdims=True), count)
    scatter = (share * (bias - mean) ** 2).sum(axis=-1, keepdims=True)
    return Targets(
        slopes=slopes,
        bias=mean,
        bias_variance=(scatter + 2 * variance) / (count + 1),
        variance=variance,
        usual_sd=usual_sd,
        cases=(cases := models.cases.sum(axis=-1, keepdims=True)),
        field_penalties=local,
        importance=importance,
        explained=selection.explained_shares(design, matrix, cases) if design.fields else local,
    )


def _revise_local(
    models: LocalModels, target: Floats, variance: Floats, local: Floats, *, revise: bool
) -> Floats:
    """Judge the locations' departures from the pooled slopes, and give the fields' importance."""
    design, fields = models.design, models.design.field_terms
    some = (..., slice(None, None, max(1, models.cases.size // _CELLS_JUDGED)))
    if models.cases.shape[-1] <= 8:
        some = (..., slice(None))
    variances, trained = models.variances()[:-1][some], (models.cases > 1)[some]
    matrix = models.covariance[some] * models.covariance_weight[some]
    scales = trained * ratio(variances[fields], np.pi / 2 * models.typical_error[some] ** 2)
    count = _across_leads(design, trained.sum(axis=-1))

    def mean(values: Floats) -> Floats:
        return ratio(_across_leads(design, or_zero(values).sum(axis=-1)), count)

    if revise:
        penalty = penalties(design, variances, variance, local)
        found = selection.evidence(matrix, penalty, target, fields, scales)
        regressions = np.maximum(count, 1) / (design.lead_weights**2).sum(axis=1)[:, None, None]
        needed = selection.threshold(design, regressions)
        local[:] = selection.revised(local, selection.Evidence(*map(mean, found)), needed)
    slopes = solve_ridge(matrix, penalties(design, variances, variance, local), target)
    return np.sqrt(np.pi / 2 * mean(slopes[fields] ** 2 * scales))


class Record:
    """The forecasts that were issued for the sample, and what their outcomes have taught.

    Each outcome adds to a quadratic approximation of the log score of a censored logistic
    distribution, taken at the forecast that was issued: Fisher scoring, one case at a time. Its
    minimum gives the weights of the centre's corrections and of the spread's terms.
    """

    def __init__(self, design: Design, sums: Floats, awaited: Floats) -> None:
        self.design = design
        views = sum_rows(design).views(sums)
        self.centre, self.spread, self.tails = views["centre"], views["spread"], views["tails"]
        self.awaited = awaited.reshape(design.lags.max(), -1, *awaited.shape[1:])
        self._priors = centre_priors(design)
        #: In the pooled centre, the local centre, and the spread.
        self.field_penalties = views["field_penalties"][..., None]
        self.field_penalties[self.field_penalties == 0] = selection.FIRST_PENALTY

    def forget(self, days: int) -> None:
        constants, days = self.design.constants, min(days, LONGEST_GAP)
        self.centre *= 0.5 ** (days / constants.blend_memory)
        self.spread *= 0.5 ** (days / constants.spread_memory)
        self.tails *= 0.5 ** (days / constants.spread_memory)

    def issued(
        self,
        models: LocalModels,
        fit: Regression,
        targets: Targets,
        weights: Weights,
        coefficients: links.Coefficients,
        terms: Floats,
    ) -> Floats:
        """What ``learn`` needs of a forecast: its derivatives in the weights, and itself."""
        design = self.design
        location, scale = links.parameters(design, coefficients, terms)
        scale = scale / weights.width
        centre = links.centre_of(design, coefficients, terms)
        gain, bends = np.ones_like(centre), []
        for name, near in links.nearness(design, coefficients, centre).items():
            gain -= (
                design.bends[name][1] * coefficients[name] / fit.typical_error * near * (near < 1)
            )
            bends.append(near * fit.typical_error)
        by_centre = np.stack([*(corrections(design, fit, targets) * gain), *bends]) / scale
        by_spread = np.stack(
            [
                np.ones_like(centre),
                *links.spread_terms(coefficients, centre, terms[1]),
                np.log(fit.recent_error),
                *links.field_anomalies(design, coefficients, terms),
            ]
        )
        # One case far outside the rest must not settle a weight for years.
        leverage = np.maximum((by_centre * by_centre).sum(axis=0) / 100, 1.0)
        return np.stack(
            [
                *by_centre,
                (by_centre * weights.centre).sum(axis=0),
                *by_spread,
                (by_spread * weights.spread).sum(axis=0),
                location,
                scale,
                fit.trust * _independence(models) / leverage,
            ]
        )

    def learn(self, issued: Floats, outcome: Floats) -> None:
        known = np.isfinite(outcome + issued.sum(axis=0)) & (issued[-1] > 0)
        if not known.any():
            return
        issued = np.where(known, issued, 0.0)
        centre, spread = np.split(issued[:-3], [len(self._priors) + 1])
        location, scale, weight = issued[-3], np.where(known, issued[-2], 1.0), issued[-1]
        low, high = ((limit - location) / scale for limit in self.design.limits)
        error = np.clip(np.where(known, (outcome - location) / scale, 0.0), low, high)

        # Derivatives of the log likelihood in location / scale and in log scale, and their
        # expected information. That about the scale is approximate under censoring.
        below, above, cdf = special.expit(low), special.expit(-high), special.expit(error)
        inside = (error > low) & (error < high)
        pull = cdf * (error > low) - (1 - cdf) * (error < high)
        stretch = np.minimum(error * pull - inside, 8.0)
        information = np.maximum((1 - below**3 - above**3) / 3, 1e-3)
        scale_information = _SCALE_INFORMATION * (1 - below - above) + 1e-3
        for limit, mass in ((low, below), (high, above)):
            scale_information += or_zero(limit * limit) * mass * (1 - mass) ** 2
        centre[-1] += pull / information
        spread[-1] += stretch / scale_information
        self.centre += summed_outer(centre, weight * information)
        self.spread += summed_outer(spread, weight * scale_information)

        # A side of the distribution only shows its tail as far as the limit lets it.
        sizes = _SIZES[:, None, None, None]
        upper, lower = (sizes < high) & (sizes > low), (-sizes > low) & (-sizes < high)
        self.tails[0] += ((upper & (error > sizes) | lower & (error < -sizes)) * weight).sum(
            axis=-1
        )
        self.tails[1] += (upper * weight + lower * weight).sum(axis=-1)

    def weights(self, *, revise: bool) -> Weights:
        design, of_fields = self.design, self.field_penalties[2]
        values, strengths = _as_arrays(self._priors.values())
        sums = _across_leads(design, self.centre)
        centre = solve_ridge(sums, design.constants.blend_penalty * strengths, values)

        values, strengths = _as_arrays([*SPREAD_PRIORS.values(), *[Prior(0.0)] * len(of_fields)])
        sums, fields = _across_leads(design, self.spread), slice(len(SPREAD_PRIORS), None)
        penalty = design.constants.spread_penalty * strengths * np.ones(sums.shape[1:])
        penalty[fields] = of_fields
        if revise:
            found = selection.evidence(sums, penalty, values, fields, np.ones(()))
            of_fields[:] = selection.revised(of_fields, found, selection.threshold(design))
            penalty[fields] = np.maximum(of_fields, design.constants.spread_penalty, out=of_fields)
        return Weights(centre, solve_ridge(sums, penalty, values), *self._width_and_tails())

    def _width_and_tails(self) -> tuple[Floats, Floats]:
        """Match the central 80% and 98% intervals of the standardised errors."""
        beyond, trials = _across_leads(self.design, self.tails)
        rates = (beyond + _PRIOR_TRIALS * _prior_rates()) / (trials + _PRIOR_TRIALS)
        inner, outer = _size_exceeded(np.log(np.minimum.accumulate(rates)), np.log([0.1, 0.01]))
        freedom = np.interp(outer / inner, _tail_ratios(), _FREEDOMS)
        if self.design.degrees_of_freedom:
            freedom[:] = self.design.degrees_of_freedom
        quantile = {
            "t": special.stdtrit(freedom, 0.9),
            "logistic": special.logit(0.9),
            "normal": special.ndtri(0.9),
        }[self.design.family]
        return inner / quantile, freedom


def _as_arrays(priors: Iterable[Prior]) -> Floats:
    return np.array(list(priors)).T[..., None, None, None]


@cache
def _prior_rates() -> Floats:
    unit = special.stdtrit(_PRIOR_FREEDOM, 0.9) / special.logit(0.9)
    return special.stdtr(_PRIOR_FREEDOM, -_SIZES * unit)[:, None, None, None]


@cache
def _tail_ratios() -> Floats:
    """For each of ``_FREEDOMS``, the 99% quantile over the 90% one."""
    return special.stdtrit(_FREEDOMS, 0.99) / special.stdtrit(_FREEDOMS, 0.9)


def _size_exceeded(log_rates: Floats, levels: Floats) -> Floats:
    """Where the falling rates of ``_SIZES`` cross each level, by linear interpolation."""
    drops = np.maximum(log_rates[:-1] - log_rates[1:], 1e-9)
    passed = np.clip((log_rates[:-1] - levels[:, None, None, None, None]) / drops, 0.0, 1.0)
    return _SIZES[0] + np.einsum("s,ls...->l...", np.diff(_SIZES), passed)
