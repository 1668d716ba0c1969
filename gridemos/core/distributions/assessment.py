"""Many questions about the same cases, so that a family can share the work among them."""

from collections.abc import Sequence

import numpy as np

from gridemos.core.distributions.elementwise import SLAB
from gridemos.core.family import Family, Floats


def assess(
    family: Family,
    questions: Sequence[str],
    arguments: Floats,
    observed: Floats,
    *parameters: Floats,
) -> Floats:
    """One row of answers for each question, at its threshold or level among ``arguments``.

    A question is "pit" or a formula of the family other than the density and the deviation.
    """
    arrays = np.broadcast_arrays(observed, *parameters)
    flat = [np.asarray(array, np.float64).ravel() for array in arrays]
    answers = np.empty((len(questions), flat[0].size))
    asked = list(zip(answers, questions, arguments.ravel().tolist(), strict=True))
    rest: slice | np.ndarray = slice(None)
    if family.shared_terms is not None:
        unsuited = np.empty(flat[0].size, bool)
        with np.errstate(all="ignore"):
            for start in range(0, unsuited.size, SLAB):
                slab = slice(start, start + SLAB)
                terms = family.shared_terms(*(values[slab] for values in flat))
                unsuited[slab] = terms.unsuited
                for row, question, argument in asked:
                    row[slab] = getattr(terms, question)(argument)
        rest = np.flatnonzero(unsuited)
    others = [values[rest] for values in flat]
    for row, question, argument in asked:
        row[rest] = _by_formula(family, question, argument, *others)
    return answers.reshape(len(questions), *arrays[0].shape)


def _by_formula(
    family: Family, question: str, argument: float, observed: Floats, *parameters: Floats
) -> Floats:
    leading = {"mean": (), "crps": (observed,), "pit": (observed,), "twcrps": (observed, argument)}
    formula = family.cdf if question == "pit" else getattr(family, question)
    return formula(*leading.get(question, (argument,)), *parameters)
