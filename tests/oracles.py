"""Slow, plain calculations of epsilon that share no code with the accountant."""

import numpy as np
from scipy import integrate, optimize, special, stats


def solve(losses, masses, delta):
    """The epsilon of a finite loss distribution."""

    def excess(epsilon):
        above = losses > epsilon
        return masses[above] @ -np.expm1(epsilon - losses[above]) - delta

    return 0.0 if excess(0) <= 0 else optimize.brentq(excess, 0, losses.max(), xtol=1e-14)


def pair_losses(clients, gamma, k):
    """Every (M, A, B) of the dominating pair."""
    losses, masses = [], []
    p = 1 / (k + 1)
    sizes = _support(clients - 1, gamma) + 1
    log_factorial = special.gammaln(np.arange(sizes[-1] + 1) + 1)
    for size in sizes:
        weight = stats.binom.pmf(size - 1, clients - 1, gamma)
        if weight < 1e-18:
            continue
        a, b = np.indices((size + 1, size + 1)).reshape(2, -1)
        a, b = a[a + b <= size], b[a + b <= size]
        rest = size - a - b
        ways = log_factorial[size] - log_factorial[a] - log_factorial[b] - log_factorial[rest]
        uniform = np.exp(ways + (a + b) * np.log(p) + special.xlogy(rest, 1 - 2 * p))
        first = gamma + (1 - gamma) * (k + 1) * a / size
        second = gamma + (1 - gamma) * (k + 1) * b / size
        losses.append(np.log(first / second))
        masses.append(weight * uniform * first)
    losses, masses = np.concatenate(losses), np.concatenate(masses)
    return losses[masses > 1e-25], masses[masses > 1e-25]


def spread_losses(clients, gamma, spread):
    """Every (M, A) of the pair with M x spread fair signs."""
    losses, masses = [], []
    for others in _support(clients - 1, gamma):
        signs = (others + 1) * spread
        positive = _support(signs, 0.5)
        lean = (1 - gamma) * (2 * positive - signs) / signs
        weight = stats.binom.pmf(others, clients - 1, gamma)
        losses.append(np.log1p(lean) - np.log1p(-lean))
        masses.append(weight * stats.binom.pmf(positive, signs, 0.5) * (1 + lean))
    losses, masses = np.concatenate(losses), np.concatenate(masses)
    return losses[masses > 1e-25], masses[masses > 1e-25]


def _losses(clients, gamma, k, spread):
    return pair_losses(clients, gamma, k) if spread == 1 else spread_losses(clients, gamma, spread)


def pair_epsilon_bounds(clients, gamma, k, reports, delta, points=2**21, spread=1):
    """Bracket the true epsilon by rounding every loss down, and up, on a very fine grid."""
    losses, masses = _losses(clients, gamma, k, spread)
    losses, masses = losses[masses > 1e-20], masses[masses > 1e-20]
    step = np.ptp(losses) * reports / (points - 2 * reports)
    index = np.floor(losses / step).astype(int)
    single = np.bincount(index - index.min(), masses)
    composed = np.fft.irfft(np.fft.rfft(single, points) ** reports, points)
    lower = solve((np.arange(points) + index.min() * reports) * step, composed, delta)
    return lower, lower + reports * step


def local_epsilon(gamma, k, reports, delta):
    """One client: each report's loss is +L, -L or 0, so the total is L times a difference."""
    other = gamma / (k + 1)
    own = 1 - gamma + other
    step = np.log(own / other)
    chance = 1.0 if k == 1 else own + other
    informative = _support(reports, chance)
    masses = np.zeros(2 * reports + 1)
    for count, weight in zip(
        informative, stats.binom.pmf(informative, reports, chance), strict=True
    ):
        against = _support(count, other / chance)
        masses[reports + count - 2 * against] += weight * stats.binom.pmf(
            against, count, other / chance
        )
    losses = np.arange(-reports, reports + 1) * step
    return solve(losses[masses > 0], masses[masses > 0], delta)


def _support(trials, chance):
    reach = 13 * np.sqrt(trials * chance * (1 - chance)) + 60
    middle = trials * chance
    return np.arange(max(0, int(middle - reach)), min(trials, int(middle + reach)) + 1)


def gaussian_limit(clients, gamma, k, reports, delta):
    """With a large blanket the loss is Gaussian, of variance 2 (k+1) (1-gamma)^2 / M a report."""
    mu = np.sqrt(reports * 2 * (k + 1) * (1 - gamma) ** 2 / (1 + (clients - 1) * gamma))

    def excess(epsilon):
        second = np.exp(epsilon + special.log_ndtr(-epsilon / mu - mu / 2))
        return special.ndtr(-epsilon / mu + mu / 2) - second - delta

    return 0.0 if excess(0) <= 0 else optimize.brentq(excess, 0, mu * mu + 40 * mu, xtol=1e-14)


def many_reports_epsilon(clients, gamma, k, reports, delta, spread=1):
    """Invert the pair's Laplace transform, which decays quickly after many reports.

    delta(eps) is the integral of E[exp(z S)] exp(-z eps) / (z (z + 1)) up any line Re z > 0.
    """
    losses, masses = _losses(clients, gamma, k, spread)
    masses = masses / masses.sum()

    def tilted(real):
        weights = special.softmax(np.log(masses) + real * losses)
        mean = weights @ losses
        return weights, mean, weights @ (losses - mean) ** 2

    def log_delta(real):
        """At the epsilon for which this line passes near the saddle point."""
        weights, mean, variance = tilted(real)
        heights = np.linspace(0, 12 / np.sqrt(reports * variance), 120)
        waves = np.array([weights @ np.exp(1j * h * (losses - mean)) for h in heights]) ** reports
        line = real + 1j * heights
        integral = integrate.trapezoid((waves / (line * (line + 1))).real, heights) / np.pi
        log_moment = special.logsumexp(real * losses, b=masses)
        return reports * (log_moment - real * mean) + np.log(integral)

    scale = 1 / np.sqrt(reports * tilted(0)[2])
    real = optimize.brentq(lambda x: log_delta(x) - np.log(delta), scale, 12 * scale, rtol=1e-6)
    return reports * tilted(real)[1]
