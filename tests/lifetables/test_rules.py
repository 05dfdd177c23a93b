import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mortjax.lifetables import rules


@pytest.mark.parametrize("infant", rules.INFANT_RULES)
@pytest.mark.parametrize("ages", [np.arange(8), np.array([0, 1, 5, 10, 15]), np.arange(60, 80, 5)])
def test_distribution_of_deaths_inverts_to_its_rates(ages, infant):
    rng = np.random.default_rng(0)
    rates = np.exp(rng.uniform(-8, 1, (200, len(ages))))
    rates[:, 0] = rng.uniform(0.001, 0.3, 200)
    setup = rules.Rules(ages, np.append(np.diff(ages), np.inf), rng.integers(0, 2, 200), infant)
    deaths = rules.death_distribution(rates, setup)
    np.testing.assert_allclose(deaths.sum(axis=1), 1)
    np.testing.assert_allclose(rules.rates_from_distribution(deaths, setup, last_rate=rates[:, -1]), rates)


def test_jax_agrees_with_numpy_and_has_gradients():
    setup = rules.Rules(np.arange(4), np.array([1, 1, 1, np.inf]), rules.male_share("male"))
    rates = np.array([0.01, 0.0, 3.0, 0.5])
    with jax.enable_x64():
        value, gradient = jax.jit(jax.value_and_grad(lambda m: rules.columns(m, setup, jnp).Lx.sum()))(rates)
    assert float(value) == pytest.approx(rules.columns(rates, setup).Lx.sum())
    assert (np.asarray(gradient) < 0).all()
