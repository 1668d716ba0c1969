"""From a table of cases to an ensemble of networks. No training starts from an earlier one."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gridemos.core.network import layers
from gridemos.core.network.blend import Scores, log_widening, weekly_scores
from gridemos.core.network.descent import Cases, descend, shapes_of
from gridemos.core.network.layers import SIZES, STORED
from gridemos.core.network.score import Quantiles, quantiles_of

#: The columns of a table of cases. The lead is in hours.
#: The first guess has a location, a scale and a shape, and the inputs follow it.
OUTCOME, LEAD, SITE, LOCATION, SCALE, SHAPE, FIRST_INPUT = range(7)
#: Each network needs some days to be judged on.
FEWEST_DAYS = 2 * SIZES["number"]
# Each network is judged on stretches of at most this many days, for weather lasts a while.
_HELD_OUT_DAYS = 28
MOST_SCORED_CASES = 2**15
# Until most dates have come round twice, the season would only tell one spell from another.
_DAYS_FOR_A_SEASON = 550
# In a blend, a site needs so many days for an embedding. A network that has seen so many sites
# has half of its weight at the others: one that knows two lakes says little about a hilltop.
_DAYS_FOR_AN_EMBEDDING, _SITES_FOR_HALF_TRUST = 20, 20


class Problem(NamedTuple):
    """What is the same for every training of one model. Values are on the model's scale."""

    model: str
    limits: tuple[float, float]
    power: float | None
    #: For "csg0", in standard deviations of the error.
    shape_bounds: tuple[float, float]
    #: Whether the first guess is a whole forecast, to be blended with, or only a location.
    blended: bool
    lead_hours: np.ndarray
    #: How many sites have an embedding.
    sites: int
    #: The positions of the season among the inputs.
    season: list[int]
    min_cases: int
    #: Such as 1 mm of rain. It gives a scale where nothing has varied.
    everyday_amount: float


class Trained(NamedTuple):
    """All is NaN where there were too few cases."""

    #: See `layers.packed`.
    weights: np.ndarray
    #: (network, axis, site). NaN for a site without cases.
    embedding: np.ndarray
    #: By lead: the weight of the network, and the number of training cases.
    by_lead: np.ndarray


class Candidate(NamedTuple):
    """A network that has yet to get its weight in the blend."""

    arrays: Trained
    #: On the cases that each of its networks was not trained on. None if there is no blend.
    held_out: Scores | None = None


def untrained(problem: Problem, inputs: int) -> Trained:
    size = sum(int(np.prod(layers.shape_of(axes, inputs))) for axes in STORED.values())
    by_lead = np.zeros((2, problem.lead_hours.size), "f4")
    by_lead[0] = 0.0 if problem.blended else np.nan
    embedding = np.full((SIZES["number"], SIZES["embedding"], problem.sites or 1), np.nan, "f4")
    return Trained(np.full(size, np.nan, "f4"), embedding, by_lead)


def lead_index(lead_hours: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """The position of each of ``hours`` among the rising ``lead_hours``, despite rounding."""
    return np.searchsorted((lead_hours[1:] + lead_hours[:-1]) / 2, hours)


def train(
    problem: Problem, table: np.ndarray, day: np.ndarray, random: np.random.Generator
) -> Candidate:
    """Train on ``table``, (case, column). ``day`` is the valid day of each case."""
    table, day = _usable(problem, table, day)
    result = untrained(problem, table.shape[1] - FIRST_INPUT)
    if len(table) < problem.min_cases or np.unique(day).size < FEWEST_DAYS:
        return Candidate(result)

    raw = np.ascontiguousarray(table[:, FIRST_INPUT:].T)
    scaling = _scaling(raw)
    scaling["input_sd"][problem.season] *= np.ptp(day) >= _DAYS_FOR_A_SEASON
    outcome, location = table[:, OUTCOME], table[:, LOCATION]
    error = outcome - np.clip(location, *problem.limits)
    least = max(0.1 * problem.everyday_amount, 1e-6 * float(np.abs(outcome).max()), 1e-20)
    unit = max(float(np.sqrt(np.mean(np.square(error, dtype="f8")))), least)
    site = table[:, SITE].astype("i4") + 1
    days = np.bincount(np.unique(site.astype("i8") << 32 | day - day.min()) >> 32)
    sites = np.count_nonzero(days)
    embedded = problem.sites > 0 and days[site] >= _DAYS_FOR_AN_EMBEDDING * problem.blended
    cases = Cases(
        inputs=layers.standardised(scaling, raw).T,
        site=site * embedded,
        outcome=outcome,
        location=location,
        scale=table[:, SCALE] if problem.blended else np.full(len(table), unit, "f4"),
        shape=np.nan_to_num(table[:, SHAPE]) if problem.blended else table[:, SHAPE],
    )
    family, fold = _family(problem, unit), _folds(day)
    held_out = [np.flatnonzero(fold == number) for number in range(SIZES["number"])]
    weights = descend(cases, held_out, family, unit, random)

    seen = np.setdiff1d(cases.site, 0)
    result.embedding[..., seen - 1] = weights["embedding"][:, seen].mT
    weights |= scaling | {
        "error_sd": np.array(unit),
        "shape": shapes_of(np, weights, family).mean(),
        "trust_elsewhere": np.array(sites / (sites + _SITES_FOR_HALF_TRUST)),
    }
    lead = lead_index(problem.lead_hours, table[:, LEAD])
    result.by_lead[1] = np.bincount(lead, minlength=problem.lead_hours.size)
    scores = None
    if problem.blended:
        some = random.permutation(len(table))[:MOST_SCORED_CASES]
        embedding = weights["embedding"][:, cases.site[some]].mT
        every = layers.outputs_of_many(weights, raw[:, some], embedding)
        judged = Cases(*(column[some] for column in cases))
        outputs = every[fold[some], :, np.arange(some.size)].T
        widening = log_widening(judged, outputs, family)
        outputs[1] += widening
        weights["bias_3"][:, 1] += widening
        scores = weekly_scores(
            judged, outputs, family, problem.power, day[some], lead[some], problem.lead_hours.size
        )
    result.weights[:] = layers.packed(weights)
    result.by_lead[0, result.by_lead[1] > 0] = 1.0
    return Candidate(result, scores)


def scores_as_issued(
    problem: Problem, network: Trained, table: np.ndarray, day: np.ndarray
) -> Scores | None:
    """How a blend with ``network`` fares on the cases of ``table``, which came after its own."""
    table, day = _usable(problem, table, day)
    weights = layers.unpacked(network.weights, table.shape[1] - FIRST_INPUT)
    if not len(table) or np.isnan(weights["error_sd"]):
        return None
    site = table[:, SITE].astype(np.intp) * (problem.sites > 0)
    embedding = network.embedding[..., site]
    raw = np.ascontiguousarray(table[:, FIRST_INPUT:].T)
    outputs = layers.outputs_of_many(weights, raw, embedding).mean(axis=0)
    outputs *= np.where(np.isnan(embedding[0, 0]), weights["trust_elsewhere"], 1)
    outcome, location, scale, shape = table[:, [OUTCOME, LOCATION, SCALE, SHAPE]].T
    cases = Cases(raw.T, site, outcome, location, scale, np.nan_to_num(shape))
    family, lead = _family(problem, 1.0), lead_index(problem.lead_hours, table[:, LEAD])
    return weekly_scores(cases, outputs, family, problem.power, day, lead, problem.lead_hours.size)


def explained_shares(problem: Problem, table: np.ndarray, inputs: Iterable[int]) -> np.ndarray:
    """The share of the error variance that each input removes, beside the guess and site biases."""
    shares = []
    for position in inputs:
        values = table[:, [SITE, LOCATION, OUTCOME, FIRST_INPUT + position]].astype("f8")
        site, *columns = values[np.isfinite(values).all(axis=1)].T
        index, counts = np.unique(site, return_inverse=True, return_counts=True)[1:]
        if site.size - counts.size < problem.min_cases:
            shares.append(0.0)
            continue
        anomalies = np.stack([x - (np.bincount(index, x) / counts)[index] for x in columns], 1)
        guess, rest = anomalies[:, :1], anomalies[:, 1:]
        error, field = (rest - guess @ np.linalg.lstsq(guess, rest)[0]).T
        # What rounding leaves of a field that is constant, or is the guess, explains nothing.
        varies = field @ field > 1e-10 * (columns[-1] @ columns[-1]) and error @ error > 0
        shares.append((error @ field) ** 2 / (error @ error * (field @ field)) if varies else 0.0)
    return np.array(shares)


def _usable(problem: Problem, table: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    guess = [LOCATION, SCALE] if problem.blended else [LOCATION]
    usable = np.isfinite(table[:, [OUTCOME, *guess]]).all(axis=1)
    return table[usable], day[usable]


def _family(problem: Problem, unit: float) -> Quantiles:
    low, high = (bound * (unit if problem.model == "csg0" else 1) for bound in problem.shape_bounds)
    return quantiles_of(problem.model, problem.limits, (low, high))


def _scaling(inputs: np.ndarray) -> dict[str, np.ndarray]:
    """The mean and sd of each input. One that varies only by rounding gets an sd of zero."""
    mean, sd = np.zeros((2, len(inputs)), "f4")
    for i, row in enumerate(inputs):
        if (known := row[np.isfinite(row)].astype("f8")).size:
            # A few wild values must not squeeze all the others together.
            low, high = np.quantile(known, [0.001, 0.999], method="nearest")
            known = np.clip(known, low, high)
            mean[i], sd[i] = known.mean(), known.std()
    return {"input_mean": mean, "input_sd": sd * (sd > 1e-6 * np.abs(mean))}


def _folds(day: np.ndarray) -> np.ndarray:
    """Which network is not trained on each case: stretches of days go to each in turn."""
    days, position = np.unique(day, return_inverse=True)
    networks = SIZES["number"]
    stretches = networks * -(-days.size // (networks * _HELD_OUT_DAYS))
    return position * stretches // days.size % networks
