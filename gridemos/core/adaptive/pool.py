"""The regression that a sample of locations shares, lead by lead, and its choice of fields."""

import numpy as np

from gridemos.core.adaptive import selection
from gridemos.core.adaptive.design import Design
from gridemos.core.adaptive.links import Coefficients
from gridemos.core.adaptive.local import LocalModels, Targets, penalties
from gridemos.core.adaptive.ridge import diagonal, or_zero, ratio, solve_ridge
from gridemos.core.family import Floats

# The fields' local penalties are judged on about this many of the sample's cells.
_CELLS_JUDGED = 128
# In the variance of the pooled residuals, the errors out of sample count as so many cases.
_OUT_OF_SAMPLE_CASES = 10


def across_leads(design: Design, sums: Floats) -> Floats:
    """Mix (..., lead, extra) over neighbouring leads, and add an axis for the locations."""
    return np.einsum("lk,...ke->...le", design.lead_weights, sums)[..., None]


def independence(models: LocalModels) -> Floats:
    """The weight of each location: n of them, under the same weather, count as √n."""
    return np.maximum((models.cases > 0).sum(axis=-1, keepdims=True), 1) ** -0.5


def targets_of(
    models: LocalModels, of_fields: Floats, persistence: Floats, *, revise: bool
) -> Targets:
    """One regression on the anomalies at all locations, and the distribution of their biases.

    ``of_fields`` has the pooled and the local penalties of the user's fields, which ``revise``
    brings up to date in place. So many cases as ``persistence`` tell as much as an independent one.
    """
    design = models.design
    own, freedom = models.error_variance()
    variance = ratio(*across_leads(design, np.stack([own * freedom, freedom]).sum(axis=-1)))
    # Each location counts by the precision of its errors, so that a stormy one does not rule.
    weight = ratio(variance * (freedom + 5), own * freedom + 5 * variance)
    weight *= models.covariance_weight * independence(models)
    matrix = across_leads(design, np.einsum("k...n,...n->k...", models.covariance, weight))
    total = across_leads(design, weight.sum(axis=-1))
    variances = ratio(matrix[diagonal(len(design.terms))], total)
    pooled, local = of_fields[:2]

    def solved(field_penalties: Floats) -> Floats:
        penalty = penalties(design, variances, variance, field_penalties)
        return solve_ridge(matrix, penalty, np.zeros(()))

    if revise:
        # What is left after the regression, which the variance of the raw errors overstates.
        typical = across_leads(design, (weight * models.typical_error**2).sum(axis=-1))
        guess = np.where(typical > 0, ratio(typical, total) * np.pi / 2, variance)
        residuals = matrix[-1] - sum(solved(pooled) * matrix[-len(variances) - 1 : -1])
        noise = (residuals + _OUT_OF_SAMPLE_CASES * guess) / (total + _OUT_OF_SAMPLE_CASES)
        fields, penalty = design.field_terms, penalties(design, variances, variance, pooled)
        scales = variances[fields] / (noise * persistence)
        found = selection.evidence(matrix, penalty, np.zeros(()), fields, scales)
        pooled[:] = selection.revised(pooled, found, selection.threshold(design))
    slopes = solved(pooled)
    less_shrunk = slopes[:0]
    if design.fields:
        less_shrunk = solved(selection.lighter(design, pooled, total)) - slopes
    if revise:
        local[:] = _revised_local(models, slopes, variance, local, persistence)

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
        less_shrunk=less_shrunk,
        explained=selection.explained_shares(design, matrix, cases) if design.fields else local,
    )


def _revised_local(
    models: LocalModels, target: Floats, variance: Floats, local: Floats, persistence: Floats
) -> Floats:
    """The next penalties on the locations' departures from the pooled slopes."""
    design, fields = models.design, models.design.field_terms
    some = (..., slice(None, None, max(1, models.cases.size // _CELLS_JUDGED)))
    if models.cases.shape[-1] <= 8:
        some = (..., slice(None))
    variances, trained = models.variances()[:-1][some], (models.cases > 1)[some]
    matrix = models.covariance[some] * models.covariance_weight[some]
    noise = np.pi / 2 * models.typical_error[some] ** 2 * persistence
    penalty = penalties(design, variances, variance, local)
    found = selection.evidence(
        matrix, penalty, target, fields, trained * ratio(variances[fields], noise)
    )
    count = across_leads(design, trained.sum(axis=-1))
    means = (ratio(across_leads(design, or_zero(each).sum(axis=-1)), count) for each in found)
    regressions = np.maximum(count, 1) / (design.lead_weights**2).sum(axis=1)[:, None, None]
    needed = selection.threshold(design, regressions)
    return selection.revised(local, selection.Evidence(*means), needed)


def importance(models: LocalModels, coefficients: Coefficients) -> Floats:
    """How far one sd of each field moves the centre, in typical errors: the RMS over locations."""
    slopes = np.array([coefficients[f"slope_{name}"] for name in models.design.fields])
    moves = or_zero(slopes * models.deviations() / coefficients["typical_error"])
    trained = (models.cases > 1).sum(axis=-1, keepdims=True)
    return np.sqrt(ratio((moves * moves).sum(axis=-1, keepdims=True), trained))
