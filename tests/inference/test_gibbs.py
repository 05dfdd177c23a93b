from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from jax.flatten_util import ravel_pytree

import mortjax as mj
from mortjax.inference.engines.gibbs import MOST_MOVES, Chain, sweep
from mortjax.modelling.draws import Draws
from mortjax.modelling.handlers import Run, given
from mortjax.models import RootInverseGamma, StateSpaceLeeCarter
from tests.compiling import quickly
from tests.models.test_state_space import simulated
from tests.toys import monte_carlo_error

COMMON = {
    "alpha": dist.Normal(-4.0, 0.3),
    "beta": dist.Normal(0.2, 0.1),
    "drift": dist.Normal(-0.1, 0.2),
    "sigma_obs": RootInverseGamma(6.0, 5.0),
}
KAPPA = {"sigma_kappa": RootInverseGamma(6.0, 2.0)}
VARIANTS = {
    "LC-H": StateSpaceLeeCarter(heteroscedastic=True, priors=COMMON | KAPPA),
    "LCSV-H": StateSpaceLeeCarter(
        heteroscedastic=True,
        volatility="period",
        priors=COMMON
        | {
            "transition_volatility": dist.TruncatedNormal(0.5, 0.3, low=-1.0, high=1.0),
            "intercept_volatility": dist.Normal(0.0, 0.3),
            "sigma_volatility": RootInverseGamma(6.0, 2.0),
            "initial_log_volatility": dist.Normal(0.0, 0.5),
        },
    ),
    "LC3-H2": StateSpaceLeeCarter(
        heteroscedastic=True,
        cohort=True,
        volatility="observation",
        priors=COMMON | KAPPA | {"sigma_gamma": RootInverseGamma(6.0, 1.0)},
    ),
}


def statistics(draw):
    """One element of everything, squashed so that all moments exist, and the squares of those."""
    last = jnp.stack([leaf.ravel()[-1] for leaf in jax.tree.leaves(draw)])
    return jnp.append(jnp.arcsinh(last), jnp.arcsinh(last) ** 2)


def from_prior(model, cells, key):
    keys = list(jax.random.split(key, 20))
    run = Run(model, cells, lambda site: site["fn"].sample(keys.pop()), lambda s: s.extend(keys.pop(), None))
    return Draws(run.values, run.latent)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["LC-H", "LCSV-H", "LC3-H2"])
def test_geweke_a_sweep_and_fresh_data_keep_the_joint_distribution(name, small):
    model, chains, length, references = VARIANTS[name], 1500, 10, 15_000
    with jax.enable_x64(True):
        cells = model.cells(small.isel(age=slice(3), year=slice(-8, None)))

        def cycle(chain, key):
            first, second = jax.random.split(key)
            system = given(model, cells, chain.draw.values).system.given(chain.draw.latent.log_volatility)
            log_rates = system.observation.site(chain.draw.latent.path)[0].sample(first)[1:]
            fresh = replace(cells, counts=cells.counts._replace(log_rate=log_rates))
            chain = sweep(second, chain, fresh, 0.0, model, 6)[0]
            return chain, statistics(chain.draw)

        def follow(row):
            start, key = row
            chain = Chain(start, jnp.full(MOST_MOVES, -1.5))
            return jax.lax.scan(cycle, chain, jax.random.split(jax.random.fold_in(key, 99), length))[1]

        def simulate(keys):
            drawn = jax.lax.map(lambda key: from_prior(model, cells, key), keys)
            starts = jax.tree.map(lambda leaf: leaf[:chains], (drawn, keys))
            return jax.vmap(statistics)(drawn), jax.lax.map(follow, starts)

        keys = jax.random.split(jax.random.key(0), chains + references)
        prior, followed = map(np.asarray, quickly(simulate, light=False)(keys))

    # Each chain starts from the joint distribution, so a right sampler changes no mean, however it mixes.
    changes = followed[:, -1] - prior[:chains]
    assert (changes != 0).mean(0).min() > 0.9  # the chains move, though a Metropolis step may be refused
    paired = changes.mean(0) / changes.std(0) * np.sqrt(chains)
    # What mixes fast forgets its start, so its mean along a chain is better set against many other prior draws.
    means, others = followed.mean(1), prior[chains:]
    pooled = (means.mean(0) - others.mean(0)) / np.sqrt(means.var(0) / chains + others.var(0) / references)
    worst = np.abs([paired, pooled]).max()
    print(f"The largest change is {worst:.1f} standard errors.")
    assert worst < 4


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
def test_each_ridge_move_is_reversible_and_has_the_jacobian_of_its_derivative(name, small):
    """A Jacobian that is off by one coordinate among many can bias the draws too little for Geweke's test."""
    model, distance = VARIANTS[name], 0.3
    with jax.enable_x64(True):
        cells = model.cells(small.isel(age=slice(3), year=slice(-8, None)))
        vector, unravel = ravel_pytree(quickly(lambda key: from_prior(model, cells, key))(jax.random.key(0)))
        # The path repeats a cohort's effect at each age, and the copies are one coordinate.
        point, first, copies = np.unique(vector, return_index=True, return_inverse=True)

        def apply(point, distance, move):
            draw = unravel(point[copies])
            changed, latent, log_jacobian = move(distance, *draw)
            moved = ravel_pytree(Draws(draw.values | changed, latent))[0][first]
            return moved, (moved, log_jacobian)

        for move in model.sweep(cells).moves:
            differentiate = quickly(jax.jacfwd(partial(apply, move=move), has_aux=True))
            derivative, (moved, log_jacobian) = differentiate(point, distance)
            expected = np.linalg.slogdet(derivative)[1]
            assert float(log_jacobian) == pytest.approx(expected, abs=1e-9), move.__name__
            back = differentiate(np.asarray(moved), -distance)[1][0]
            np.testing.assert_allclose(back, point, atol=1e-9, err_msg=move.__name__)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("volatility", "thin"),
    [(None, 3), pytest.param("period", 10, marks=pytest.mark.reproduction)],
    ids=["LC-H", "LCSV-H"],
)
def test_gibbs_and_nuts_give_one_posterior(volatility, thin):
    model = StateSpaceLeeCarter(heteroscedastic=True, volatility=volatility)
    data = simulated(model)[0]
    a = mj.fit(model, data, "gibbs", thin=thin)["posterior"]
    b = mj.fit(model, data, "nuts", target_accept=0.99 if volatility else 0.85)["posterior"]
    gaps = {}
    for name in a.data_vars:
        for power in (1, 2):
            x, y = (xr.DataArray(np.arcsinh(p[name]) ** power) for p in (a, b))
            gap = abs(x.mean(["chain", "draw"]) - y.mean(["chain", "draw"]))
            error = np.hypot(monte_carlo_error(x), monte_carlo_error(y)).fillna(0)
            gaps[name, power] = (
                (gap / (error + 1e-10)).max(skipna=False).item()
            )  # a pinned value has no error
    worst = max(gaps, key=gaps.get)
    print(f"The largest gap is {gaps[worst]:.1f} standard errors, in {worst}.")
    assert all(gap <= 4.5 for gap in gaps.values())


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (
            {"drift": dist.StudentT(3.0)},
            "'drift' under a StudentT prior, which is not conjugate.*method='nuts'",
        ),
        ({"sigma_obs": dist.HalfNormal(1.0)}, "'sigma_obs' under a HalfNormal prior.*RootInverseGamma"),
    ],
)
def test_a_prior_that_is_not_conjugate_is_refused_with_the_reason(small, priors, message):
    with pytest.raises(ValueError, match=message):
        mj.fit(StateSpaceLeeCarter(priors=priors), small, "gibbs")
