"""Training terms of the censored shifted gamma distribution, max(X − shift, 0).

X has the shape k = centre² / spread and the scale spread / centre. z and c are the observation and
the lower limit, each plus the shift and in that scale. P and T are those of `Gamma`.
"""

from gridemos.core.simd import jets, special
from gridemos.core.simd.incomplete import Gamma, gamma_ratio
from gridemos.core.simd.jets import Jet, log_probability, vanishing_exp
from gridemos.core.solver.terms.training import Case, Training


def _crps(case: Case) -> Jet:
    """scale times the CRPS of X, less ∫ P² up to c. With K = Γ(k + 1/2) / (√π Γ(k)), these are

    (z − k) (2 P(k, z) − 1) + 2 k T(k, z) − K   and
    (c − k) P(k, c)² + 2 k P(k, c) T(k, c) − K P(2 k, 2 c).
    """
    rate = case.centre / case.spread
    k, z, c = (x * rate for x in (case.centre, case.shape + case.observed, case.shape + case.lower))
    gamma = Gamma(k)
    (p_z, log_t_z), (p_c, log_t_c) = gamma.at(z), gamma.at(c)
    pair = gamma_ratio(k) * (1 / special.ROOT_PI) * (1.0 - Gamma(2.0 * k).at(2.0 * c)[0])
    score = (
        (case.shape - case.centre + case.observed) * (2.0 * p_z - 1.0)
        - (case.shape - case.centre + case.lower) * p_c * p_c
        + case.centre * (2.0 * (vanishing_exp(log_t_z) - p_c * vanishing_exp(log_t_c)) - pair)
    )
    return jets.infinite_unless(case.centre.value > 0.0, score)


def _log_score(case: Case) -> Jet:
    """−log P(k, c) at the limit. Above it, the density is k T(k, z) / (observed + shift)."""
    rate, shifted = case.centre / case.spread, case.shape + case.observed
    k = case.centre * rate
    below, log_term = Gamma(k).at(shifted * rate)
    score = jets.where(
        case.observed <= case.lower, -log_probability(below), jets.log(shifted / k) - log_term
    )
    return jets.infinite_unless(case.centre.value > 0.0, score)


CSG0 = {
    "crps": Training(_crps, censors=(True, False), unrolls=False),
    "log": Training(_log_score, censors=(True, False), unrolls=False),
}
