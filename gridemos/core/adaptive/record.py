"""The forecasts that were issued for the pool's sample, and what their outcomes have taught."""

from collections.abc import Iterable
from functools import cache

import numpy as np
from scipy import special

from gridemos.core.adaptive import links, selection
from gridemos.core.adaptive.blend import SPREAD_PRIORS, Prior, Weights, centre_priors, corrections
from gridemos.core.adaptive.design import Design
from gridemos.core.adaptive.local import LONGEST_GAP, LocalModels, Regression, Targets
from gridemos.core.adaptive.pool import across_leads, independence
from gridemos.core.adaptive.ridge import Rows, or_zero, packed_size, solve_ridge, summed_outer
from gridemos.core.family import Floats

# Standardised errors are counted beyond each of these sizes, on either side.
_SIZES = np.geomspace(1.2, 9.0, 12)
# The prior on their tails: a t distribution, worth this many looks at one side.
_PRIOR_FREEDOM, _PRIOR_TRIALS = 8.0, 400.0
# From 5 on, the square of a t variable still has a variance.
_FREEDOMS = 1 / np.linspace(1 / 100, 1 / 5, 20)
# The Fisher information of a logistic distribution about its log scale.
_SCALE_INFORMATION = (3 + np.pi**2) / 9
# The prior on the correlation of one day's error with the next, and how many cases it is worth.
_PRIOR_CORRELATION, _PRIOR_PAIRS = 0.3, 10.0
# The Fisher information of the prior, at zero, on the weight of all fields in the log scale.
_FIELDS_IN_SCALE_PENALTY = 2.0
# A penalty that leaves a term out of a regression.
_LEFT_OUT = 1e12


def _spread_terms(design: Design) -> int:
    """Those of `SPREAD_PRIORS`, each of the user's fields, and the fields' fitted sum."""
    return len(SPREAD_PRIORS) + len(design.fields) + bool(design.fields)


def sum_rows(design: Design) -> Rows:
    """The rows of a record's sums, each on (lead, extra)."""
    return Rows(
        {
            "centre": (packed_size(len(centre_priors(design)) + 1),),
            "spread": (packed_size(_spread_terms(design) + 1),),
            "tails": (2, _SIZES.size),
            "field_penalties": (3, len(design.fields)),
            "error_products": (2,),
        }
    )


def awaited_rows(design: Design) -> int:
    """The rows for each cell: its last error, and its forecasts whose outcome is still to come."""
    issued = len(centre_priors(design)) + _spread_terms(design) + 5
    return int(design.lags.max()) * issued + 1


class Record:
    """Learns the weights of the model's parts from their errors out of sample.

    Each outcome adds to a quadratic approximation of the log score of a censored logistic
    distribution, taken at the forecast that was issued: Fisher scoring, one case at a time. Its
    minimum gives the weights of the centre's corrections and of the spread's terms.
    """

    def __init__(self, design: Design, sums: Floats, awaited: Floats) -> None:
        self.design = design
        views = sum_rows(design).views(sums)
        self.centre, self.spread, self.tails = views["centre"], views["spread"], views["tails"]
        self.error_products = views["error_products"]
        self.last_error = np.nan_to_num(awaited[0], copy=False)  # NaN at a new location
        self.awaited = awaited[1:].reshape(design.lags.max(), -1, *awaited.shape[1:])
        self._priors = centre_priors(design)
        #: In the pooled centre, the local centre, and the spread.
        self.field_penalties = views["field_penalties"][..., None]
        self.field_penalties[self.field_penalties == 0] = selection.FIRST_PENALTY
        # The fields' slopes in today's log scale, before their sum is weighted.
        self._unweighted = np.zeros_like(self.field_penalties[2])

    def forget(self, days: int) -> None:
        constants, days = self.design.constants, min(days, LONGEST_GAP)
        self.centre *= 0.5 ** (days / constants.blend_memory)
        self.spread *= 0.5 ** (days / constants.spread_memory)
        self.tails *= 0.5 ** (days / constants.spread_memory)
        self.error_products *= 0.5 ** (days / constants.spread_memory)

    def persistence(self) -> Floats:
        """How many cases tell as much as one independent case would.

        It is (1 + ρ) / (1 − ρ), where ρ is the correlation of successive errors. Most terms last
        for days, and would seem to explain errors that last as well.
        """
        products, squares = across_leads(self.design, self.error_products)
        correlation = (products + _PRIOR_PAIRS * _PRIOR_CORRELATION) / (squares + _PRIOR_PAIRS)
        correlation = np.clip(correlation, 0.0, 0.8)
        return (1 + correlation) / (1 - correlation)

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
        fields = links.fields_of(design, coefficients, terms)
        location, scale = links.parameters(design, coefficients, terms, fields)
        scale = scale / weights.width
        centre = links.centre_of(design, coefficients, terms, fields)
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
                *fields.spread_terms,
            ]
        )
        fitted_sum = np.clip(sum(self._unweighted * fields.spread_terms), -1, 1)
        # Forecasts from fewer cases than fields say little about the later ones.
        trust = fit.trust / (1 + len(design.fields) / (targets.cases + 1))
        # One case far outside the rest must not settle a weight for years.
        leverage = np.maximum((by_centre * by_centre).sum(axis=0) / 100, 1.0)
        return np.stack(
            [
                *by_centre,
                (by_centre * weights.centre).sum(axis=0),
                *by_spread,
                *[fitted_sum] * bool(design.fields),
                (by_spread * weights.spread).sum(axis=0),
                location,
                scale,
                trust * independence(models) / leverage,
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
        size, last = pull * np.sqrt(3), self.last_error  # with a variance of one
        pairs = np.stack([size * last, (size * size + last * last) / 2])
        self.error_products += (pairs * (weight * (last != 0))).sum(axis=-1)
        np.copyto(last, size, where=known)

        # A side of the distribution only shows its tail as far as the limit lets it.
        sizes = _SIZES[:, None, None, None]
        upper, lower = (sizes < high) & (sizes > low), (-sizes > low) & (-sizes < high)
        self.tails[0] += ((upper & (error > sizes) | lower & (error < -sizes)) * weight).sum(
            axis=-1
        )
        self.tails[1] += (upper * weight + lower * weight).sum(axis=-1)

    def weights(self, persistence: Floats, *, revise: bool) -> Weights:
        design = self.design
        values, strengths = _as_arrays(self._priors.values())
        penalty = design.constants.blend_penalty * strengths * persistence
        centre = solve_ridge(across_leads(design, self.centre), penalty, values)
        spread = self._spread_weights(persistence, revise=revise)
        return Weights(centre, spread, *self._width_and_tails())

    def _spread_weights(self, persistence: Floats, *, revise: bool) -> Floats:
        """Fit the fields' slopes, then weigh their sum by what it has done for issued forecasts."""
        design, of_fields = self.design, self.field_penalties[2]
        further = [Prior(0.0)] * (_spread_terms(design) - len(SPREAD_PRIORS))
        values, strengths = _as_arrays([*SPREAD_PRIORS.values(), *further])
        sums, fields = across_leads(design, self.spread), slice(len(SPREAD_PRIORS), -1)
        penalty = design.constants.spread_penalty * strengths * persistence
        if not design.fields:
            return solve_ridge(sums, penalty, values)
        penalty[fields], penalty[-1] = of_fields, _LEFT_OUT
        if revise:
            found = selection.evidence(sums, penalty, values, fields, 1 / persistence)
            of_fields[:] = selection.revised(of_fields, found, selection.threshold(design))
            np.maximum(of_fields, design.constants.spread_penalty, out=of_fields)
        penalty[fields] = selection.lighter(design, of_fields, sums[0], of_scale=True)
        self._unweighted = solve_ridge(sums, penalty, values)[fields]
        penalty[fields], penalty[-1] = _LEFT_OUT, _FIELDS_IN_SCALE_PENALTY * persistence
        weights = solve_ridge(sums, penalty, values)
        weights[fields] = self._unweighted * np.clip(weights[-1], 0.0, 1.5)
        return weights[:-1]

    def _width_and_tails(self) -> tuple[Floats, Floats]:
        """Match the central 80% and 98% intervals of the standardised errors."""
        beyond, trials = across_leads(self.design, self.tails)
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
