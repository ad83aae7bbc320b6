"""Prices and Greeks of a European call on the minimum of two assets (Stulz, 1982), over several strikes."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad
from scipy.stats import norm

import jax_bvn as bvn

jax.config.update("jax_enable_x64", True)
RATE, YEARS = 0.03, 1.0
SPOTS, VOLS, RHO = np.array([100.0, 105.0]), np.array([0.2, 0.3]), 0.5
STRIKES = np.linspace(80, 130, 6)


def deltas_and_exercise(spots, vols, rho, strike):
    """Return the closed-form deltas, and the risk-neutral probability of exercise."""
    sd = vols * jnp.sqrt(YEARS)
    ratio_sd = jnp.sqrt(sd @ sd - 2 * rho * sd.prod())
    above_strike = (jnp.log(spots / strike) + RATE * YEARS) / sd + sd / 2
    below_other = jnp.log(spots[::-1] / spots) / ratio_sd - ratio_sd / 2
    deltas = bvn.cdf(above_strike, below_other, (rho * sd[::-1] - sd) / ratio_sd)
    return deltas, bvn.cdf(*(above_strike - sd), rho)


def price(spots, vols, rho, strike):
    deltas, exercise = deltas_and_exercise(spots, vols, rho, strike)
    return spots @ deltas - strike * jnp.exp(-RATE * YEARS) * exercise


def over_strikes(function):
    return jax.jit(jax.vmap(function, (None, None, None, 0)))(SPOTS, VOLS, RHO, STRIKES)


prices, (deltas, vegas, correlation_risks) = over_strikes(jax.value_and_grad(price, (0, 1, 2)))
gammas = over_strikes(jax.hessian(price))

print("strike   price  delta 1  delta 2  gamma 11   vega 1   vega 2     ∂/∂ρ")
for row in zip(STRIKES, prices, *deltas.T, gammas[:, 0, 0], *vegas.T, correlation_risks, strict=True):
    print("{:6.0f} {:7.3f} {:8.4f} {:8.4f} {:9.5f} {:8.3f} {:8.3f} {:8.3f}".format(*row))


def price_by_quadrature(strike):
    """Integrate over the first asset. Given it, the payoff is a spread of two calls on the second."""
    (sd1, sd2), drifts = VOLS * np.sqrt(YEARS), np.log(SPOTS) + (RATE - VOLS**2 / 2) * YEARS
    sd = sd2 * np.sqrt(1 - RHO**2)

    def call(mean, level):
        d = (mean - np.log(level)) / sd
        return np.exp(mean + sd**2 / 2) * norm.cdf(d + sd) - level * norm.cdf(d)

    def payoff(z):
        mean = drifts[1] + RHO * sd2 * z
        return norm.pdf(z) * (call(mean, strike) - call(mean, np.exp(drifts[0] + sd1 * z)))

    return np.exp(-RATE * YEARS) * quad(payoff, (np.log(strike) - drifts[0]) / sd1, 12)[0]


np.testing.assert_allclose(prices, [price_by_quadrature(strike) for strike in STRIKES], rtol=1e-9)
np.testing.assert_allclose(deltas, over_strikes(deltas_and_exercise)[0], rtol=1e-12)
# In the Black-Scholes model, the sensitivity to ρ is the cross gamma times σ₁·σ₂·S₁·S₂·T.
np.testing.assert_allclose(
    correlation_risks, gammas[:, 0, 1] * VOLS.prod() * SPOTS.prod() * YEARS, rtol=1e-10
)
