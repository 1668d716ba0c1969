"""Training terms of the normal, truncated normal (TN), log-normal (LN) and their mixture.

The formulas and their sources are in ``distributions``. φ and Φ are the standard normal density
and CDF, Q = 1 − Φ, and z = (observed − location) / scale.
"""

from gridemos.core.problem import CALM
from gridemos.core.simd import jets, lanes, special
from gridemos.core.simd.jets import Jet, log_probability, vanishing_exp
from gridemos.core.simd.lanes import Lanes
from gridemos.core.solver.terms.training import Case, Training


def _normal_crps(case: Case) -> Jet:
    """scale (z (2 Φ(z) − 1) + 2 φ(z) − 1 / √π)."""
    scale = jets.sqrt(case.spread)
    inverse = 1.0 / scale.value
    z = (case.observed - case.centre.value) * inverse
    height = special.density(z)
    sign = 1.0 - 2.0 * special.upper_tail(z, height)
    by_scale = 2.0 * height - 1 / special.ROOT_PI
    bend = 2.0 * height * inverse
    value = scale.value * (z * sign + by_scale)
    return jets.chain(
        (case.centre, scale), value, (-sign, by_scale), (bend, bend * z, bend * z * z)
    )


def _normal_log_score(case: Case) -> Jet:
    """(log scale² + z² + log 2π) / 2."""
    error = case.centre - case.observed
    return 0.5 * (jets.log(case.spread) + error * error / case.spread + special.LOG_2PI)


def _tn_crps(case: Case) -> Jet:
    """scale G(z, r), with r = location / scale and G = z + 2 excess − pair.

    excess = (φ(z) − z Q(z)) / Φ(r), pair = Φ(√2 r) / (√π Φ(r)²) and rate = φ(r) / Φ(r).
    h is G / 2, which saves factors of two, and h_z, h_r and so on are its derivatives.
    """
    scale = lanes.sqrt(case.spread.value)
    inverse = 1.0 / scale
    observed = lanes.maximum(case.observed, 0.0)
    r, z = case.centre.value * inverse, (observed - case.centre.value) * inverse
    lift, mass, at_cut = special.lifted_mass(r)
    per_mass = 1.0 / mass
    rate = at_cut * per_mass
    height = special.exp(z * z - lift, -0.5, 1 / special.ROOT_2PI) * per_mass
    beyond = height * special.mills(abs(z))
    tail = lanes.where(z < 0.0, per_mass - beyond, beyond)
    excess = height - z * tail
    pair = rate * rate * special.mills(abs(r), special.ROOT_2, special.ROOT_2)
    pair = lanes.where(r < 0.0, pair, per_mass * per_mass / special.ROOT_PI - pair)

    gap = rate - pair
    rest = excess + gap
    half = 0.5 * (z - pair) + excess
    h_z, h_r, h_zr = 0.5 - tail, -rate * rest, rate * tail
    h_rr = rate * ((r + rate) * (rest + rate) + rate * (rest + gap))
    along_z, along_r = z * height + r * h_zr, z * h_zr + r * h_rr
    by_variance = inverse * (half - z * h_z - r * h_r)
    per_variance = inverse * inverse
    return jets.chain(
        (case.centre, case.spread),
        scale * (half + half) + (observed - case.observed),
        (2.0 * (h_r - h_z), by_variance),
        (
            2.0 * inverse * ((height - h_zr) + (h_rr - h_zr)),
            per_variance * (along_z - along_r),
            0.5 * per_variance * (inverse * (z * along_z + r * along_r) - by_variance),
        ),
    )


def _tn_log_score(case: Case) -> Jet:
    """The normal log score plus log Φ(location / scale). Below zero counts as zero."""
    inverse = jets.reciprocal(jets.sqrt(case.spread))
    z = (case.centre - lanes.maximum(case.observed, 0.0)) * inverse
    whole = 0.5 * (jets.log(case.spread) + z * z + special.LOG_2PI)
    return whole + jets.log_normal_mass(case.centre * inverse)


def _tn_above(case: Case, x: Lanes) -> Jet:
    """∫ (1 − F)² above x, which is scale (1 − F)² G(z), with G = 2 λ − z − Q(√2 z) / (√π Q(z)²).

    λ = φ / Q is the hazard, so λ′ = λ (λ − z) and G′ = 2 λ G − 1.
    """
    scale = jets.sqrt(case.spread)
    z = (-case.centre + x) / scale
    _, tail, height = special.lifted_mass(-z.value)
    hazard = height / tail
    pair = hazard * hazard * special.mills(abs(z.value), special.ROOT_2, special.ROOT_2)
    pair = lanes.where(z.value > 0.0, pair, 1.0 / (tail * tail * special.ROOT_PI) - pair)
    g = 2.0 * hazard - z.value - pair
    slope = 2.0 * hazard * g - 1.0
    log_tail = jets.log_normal_mass(-z) - jets.log_normal_mass(case.centre / scale)
    bend = 2.0 * hazard * ((hazard - z.value) * g + slope)
    return scale * vanishing_exp(2.0 * log_tail) * jets.unary(z, g, slope, bend)


def _censored_tn_crps(case: Case) -> Jet:
    """Less ∫ (1 − F)² above the upper limit, and ∫ F² below the lower one."""
    below = jets.only_where(
        lanes.is_finite(case.lower),
        lambda: _tn_crps(case._replace(observed=case.lower)) - _tn_above(case, case.lower),
    )
    above = jets.only_where(lanes.is_finite(case.upper), lambda: _tn_above(case, case.upper))
    return _tn_crps(case) - below - above


def _censored_tn_log_score(case: Case) -> Jet:
    """With r = location / scale, the masses are (Φ(z) − Φ(−r)) / Φ(r) and Φ(−z) / Φ(r)."""
    at_upper = case.observed >= case.upper
    at_limit = at_upper | (case.observed <= case.lower)

    def of_mass() -> Jet:
        inverse = jets.reciprocal(jets.sqrt(case.spread))
        r, z = case.centre * inverse, (-case.centre + case.observed) * inverse
        # Φ(z) − Φ(−r) = Φ(r) − Φ(−z), and the pair that lies further down keeps its digits.
        larger, smaller = (
            jets.log_normal_mass(jets.where((r.value > 0.0) & ~at_upper, first, second))
            for first, second in ((z, r), (-r, -z))
        )
        between = larger + log_probability(1.0 - vanishing_exp(smaller - larger))
        return jets.log_normal_mass(r) - jets.where(at_upper, smaller, between)

    return jets.where(at_limit, 0.0, _tn_log_score(case)) + jets.only_where(at_limit, of_mass)


def _sdlog(case: Case) -> Jet:
    inverse = jets.reciprocal(case.centre)
    return jets.sqrt(jets.log1p(case.spread * (inverse * inverse)))


def _ln_crps(case: Case) -> Jet:
    """`log_normal.crps`, differentiated in the mean m and t = σ². It uses x φ(w) = m φ(w − σ).

    The chain rule from t to the links is written out, which takes half the work of `jets`.
    """
    x, m, variance = case.observed, case.centre.value, case.spread.value
    per_m = 1.0 / m
    relative = variance * (per_m * per_m)
    t = special.log1p(relative)
    sigma = lanes.sqrt(t)
    per_sigma = sigma * (1.0 / t)  # the division need not wait for the root
    ratio = lanes.maximum(x * per_m, 1e-30)
    w = special.log(ratio) * per_sigma + 0.5 * sigma
    shifted = w - sigma
    at_w = special.density(w)
    at_shifted = at_w * ratio
    at_half = (0.5 / special.ROOT_PI) / lanes.sqrt(lanes.sqrt(relative + 1.0))  # φ(σ / √2) / √2
    half_tail = at_half * special.mills(sigma, 1 / special.ROOT_2, special.ROOT_2)
    by_m = 2.0 * (half_tail - special.upper_tail(-shifted, at_shifted))
    value = x * (1.0 - 2.0 * special.upper_tail(w, at_w)) + m * by_m

    reach, bend = m * per_sigma, at_shifted * per_sigma
    by_t = reach * (at_shifted - at_half)
    by_m_t = per_sigma * (bend * w - at_half)
    by_t_t = (reach * (bend * w * shifted + 0.5 * sigma * at_half) - by_t * per_sigma) * per_sigma
    by_t_t = 0.5 * by_t_t

    t_v = 1.0 / (m * m + variance)
    share = variance * t_v
    t_m = -2.0 * share * per_m
    mixed = by_m_t + by_t_t * t_m
    by_m_m = per_m * (2.0 * bend + by_t * t_m * (2.0 * share - 3.0)) + t_m * (by_m_t + mixed)
    by_v = by_t * t_v
    score = jets.chain(
        (case.centre, case.spread),
        value,
        (by_m + by_t * t_m, by_v),
        (by_m_m, t_v * (mixed - 2.0 * m * by_v), t_v * (by_t_t * t_v - by_v)),
    )
    return jets.infinite_unless(m > 0.0, score)


def _on_log_scale(case: Case, log_x: Lanes) -> tuple[Jet, Jet]:
    """The standardised log x, and the log score of its normal distribution."""
    sdlog = _sdlog(case)
    w = (-jets.log(case.centre) + log_x) / sdlog + 0.5 * sdlog
    return w, jets.log(sdlog) + 0.5 * (w * w + special.LOG_2PI)


def _ln_log_score(case: Case) -> Jet:
    """The density is zero at zero, so a calm scores the mean density below the calm limit."""
    limit = CALM * case.level
    log_x = special.log(lanes.maximum(case.observed, limit))
    w, measured = _on_log_scale(case, log_x)
    score = jets.where(case.observed < limit, -jets.log_normal_mass(w), measured) + log_x
    return jets.infinite_unless(case.centre.value > 0.0, score)


def _mixture_log_score(case: Case) -> Jet:
    """−log(ω TN density + (1 − ω) LN density), where the weight ω is the shape."""
    second = case._replace(centre=case.second[0], spread=case.second[1])
    log_x = special.log(lanes.maximum(case.observed, 1e-30))
    tn = _tn_log_score(case) - jets.log(case.shape)
    ln = _on_log_scale(second, log_x)[1] + log_x - jets.log(1.0 - case.shape)
    # The larger density is taken out of the sum, so that neither underflows.
    gap = (ln - tn).value
    score = jets.where(gap > 0.0, tn, ln) - jets.log1p(
        vanishing_exp((tn - ln) * lanes.where(gap > 0.0, 1.0, -1.0))
    )
    return jets.infinite_unless(
        second.centre.value > 0.0, jets.where(case.observed > 0.0, score, tn)
    )


def _mixture_crps(case: Case) -> Jet:
    """ω CRPS(TN) + (1 − ω) CRPS(LN) − ω (1 − ω) ∫ (F − G)², for the two CDFs F and G.

    That integral is what TN loses to LN in the mean CRPS over LN's own values. LN's mean is
    m (2 Φ(σ / √2) − 1). TN's is found by quadrature in log x, on either side of TN's location,
    where its score bends most.
    """
    second = case._replace(centre=case.second[0], spread=case.second[1])
    sdlog = _sdlog(second)
    sigma = sdlog.value
    meanlog = special.log(second.centre.value) - 0.5 * sigma * sigma
    reach = lanes.by_precision(5.0, 6.5)
    bend = (special.log(lanes.maximum(case.centre.value, 1e-30)) - meanlog) / sigma
    bend = lanes.clip(bend, -3.0, 3.0)

    def integrand(node: Lanes) -> Jet:
        total = Jet(0.0)
        for width in (-reach - bend, sigma + reach - bend):
            log_x = meanlog + sigma * (bend + width * node)
            density = jets.exp(-_on_log_scale(second, log_x)[1]) * (abs(width) * sigma)
            total += _tn_crps(case._replace(observed=special.exp(log_x))) * density
        return total

    own = second.centre * (2.0 * jets.exp(jets.log_normal_mass(sdlog * (1 / special.ROOT_2))) - 1.0)
    distance = jets.integral(integrand, (14, 28)) - own
    return case.shape * _tn_crps(case) + (1.0 - case.shape) * (
        _ln_crps(second) - case.shape * distance
    )


MIXTURE = {
    "crps": Training(_mixture_crps, unrolls=False),
    "log": Training(_mixture_log_score, unrolls=False),
}
NORMAL = {
    "crps": Training(_normal_crps, shifts=True),
    "log": Training(_normal_log_score, shifts=True),
}
TN = {"crps": Training(_tn_crps), "log": Training(_tn_log_score)}
CENSORED_TN = {
    "crps": Training(_censored_tn_crps, censors=(True, True), unrolls=False),
    "log": Training(_censored_tn_log_score, censors=(True, True), unrolls=False),
}
LN = {"crps": Training(_ln_crps), "log": Training(_ln_log_score)}
