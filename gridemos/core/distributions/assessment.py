"""Several formulas on the same cases at once, so that they can share intermediate terms."""

from collections.abc import Sequence

import numpy as np

from gridemos.core.distributions.distribution import Distribution
from gridemos.core.distributions.elementwise import BATCH, Floats


def assess(
    distribution: Distribution,
    questions: Sequence[str],
    arguments: Floats,
    observed: Floats,
    *parameters: Floats,
) -> Floats:
    """One row of answers for each question, at its threshold or level among ``arguments``.

    A question is "pit" or a formula of the distribution other than the density and the deviation.
    """
    arrays = np.broadcast_arrays(observed, *parameters)
    flat = [np.asarray(array, np.float64).ravel() for array in arrays]
    answers = np.empty((len(questions), flat[0].size))
    asked = list(zip(answers, questions, arguments.ravel().tolist(), strict=True))
    rest: slice | np.ndarray = slice(None)
    if distribution.shared_terms is not None:
        unsuited = np.empty(flat[0].size, bool)
        with np.errstate(all="ignore"):
            for start in range(0, unsuited.size, BATCH):
                batch = slice(start, start + BATCH)
                terms = distribution.shared_terms(*(values[batch] for values in flat))
                unsuited[batch] = terms.unsuited
                for row, question, argument in asked:
                    row[batch] = getattr(terms, question)(argument)
        rest = np.flatnonzero(unsuited)
    others = [values[rest] for values in flat]
    for row, question, argument in asked:
        row[rest] = _by_formula(distribution, question, argument, *others)
    return answers.reshape(len(questions), *arrays[0].shape)


def _by_formula(
    distribution: Distribution,
    question: str,
    argument: float,
    observed: Floats,
    *parameters: Floats,
) -> Floats:
    leading = {"mean": (), "crps": (observed,), "pit": (observed,), "twcrps": (observed, argument)}
    formula = distribution.cdf if question == "pit" else getattr(distribution, question)
    return formula(*leading.get(question, (argument,)), *parameters)
