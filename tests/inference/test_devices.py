"""Several devices, accelerators and single precision, as far as a CPU can show them."""

import os
import re
import subprocess
import sys
from dataclasses import dataclass

import jax
import numpy as np
import numpyro
import pytest
import xarray as xr

import mortjax as mj
from mortjax.models.catalogue import CATALOGUE
from mortjax.runtime.compile import compiled, recorded_calls
from tests.toys import LOADINGS, OFFSET, Walk, monte_carlo_error, walk_data

SHORT = {"chains": 1, "draws": 25, "warmup": 0}
WORK = """
import sys, warnings
import jax, numpy as np
import mortjax as mj
from mortjax.runtime.parallel import parallel_map

warnings.simplefilter("ignore", mj.ConvergenceWarning)
data = mj.example_data(ages=(70, 77), years=(2000, 2019), populations=4)
one, model = data.isel(population=0), mj.models.LeeCarter()
np.savez(
    sys.argv[1],
    populations=mj.fitted_rates(mj.fit(model, data)),
    bootstrap=mj.bootstrap(mj.fit(model, one), draws=400)["posterior"]["kappa"],
    chains=mj.fit(mj.models.IntegratedLeeCarter(), one, "nuts", draws=25, warmup=25)["posterior"]["drift"],
    used=len(set(parallel_map(lambda _: jax.numpy.zeros(()).device, range(4)))),
)
"""


@pytest.mark.slow
def test_four_devices_agree_with_one(tmp_path):
    def on(devices):
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        subprocess.run([sys.executable, "-c", WORK, tmp_path / f"{devices}.npz"], env=environment, check=True)
        with np.load(tmp_path / f"{devices}.npz") as saved:
            return dict(saved)

    one, four = on(1), on(4)
    assert (one.pop("used"), four.pop("used")) == (1, 4)
    for name, expected in one.items():
        np.testing.assert_allclose(four[name], expected, rtol=1e-9, atol=1e-12)


@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "method", "options"),
    [
        (mj.models.LeeCarter(), "two_stage", {}),
        (mj.models.IntegratedLeeCarter(), "moments", {}),
        pytest.param(Walk(counts=True), "mle", {}, marks=pytest.mark.lowest),
        pytest.param(
            Walk(counts=True),
            "mle",
            {"likelihood": "particle", "steps": 10, "particles": 8},
            marks=pytest.mark.slow,
        ),
        pytest.param(Walk(counts=True), "saem", {"iterations": 2, "particles": 8}, marks=pytest.mark.slow),
        pytest.param(Walk(counts=True), "nuts", SHORT, marks=pytest.mark.slow),
        pytest.param(Walk(counts=True), "pmmh", SHORT | {"particles": 8}, marks=pytest.mark.slow),
        pytest.param(
            mj.models.StateSpaceLeeCarter(volatility="period", cohort=True),
            "gibbs",
            SHORT,
            marks=[pytest.mark.slow, pytest.mark.reproduction],
        ),
        pytest.param(mj.models.StateSpaceLeeCarter(), "gibbs", SHORT, marks=pytest.mark.slow),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_compiled_function_exports_for_accelerators_with_no_host_callback(model, method, options):
    with recorded_calls() as calls:
        fit = mj.fit(model, walk_data(), method, precision="float32", **options)
        mj.forecast(fit, 2, draws=2, precision="float32")
    assert_exports(calls)


def assert_exports(calls):
    latest = {(call[0], str(call[2].get("options"))): call for call in calls}
    assert len(latest) >= 2
    with jax.enable_x64(False):
        for function, arrays, statics in latest.values():
            leaves, structure = jax.tree.flatten(arrays)

            def flat(*leaves, function=function, structure=structure, statics=statics):
                return jax.tree.leaves(function(*structure.unflatten(leaves), **statics))

            exported = jax.export.export(jax.jit(flat), platforms=["cuda", "tpu"])(*leaves)
            assert not re.search(
                r"custom_call @\w*callback|stablehlo\.(send|recv|outfeed)|[<x]f64>", exported.mlir_module()
            )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ConvergenceWarning")
@pytest.mark.parametrize(
    ("method", "options"), [("mle", {}), ("nuts", {"chains": 2, "draws": 200, "warmup": 125})]
)
def test_a_batch_in_float32_exports_and_has_the_estimates_of_float64(method, options):
    data = xr.concat([walk_data(seed=seed) for seed in range(2)], "population", data_vars="all")
    with recorded_calls() as calls:
        single = mj.fit(Walk(), data, method, precision="float32", batching="vmap", **options)
    assert sum("in_turn" in statics for *_, statics in calls) >= 3
    assert_exports(calls)
    double = mj.fit(Walk(), data, method, **options)
    found, expected = (fit["posterior"]["drift"] for fit in (single, double))
    if method == "mle":
        allowed = 0.1 * double["standard_errors"]["drift"]
    else:
        allowed = 4 * np.hypot(monte_carlo_error(found), monte_carlo_error(expected))
    assert (abs(found.mean(("chain", "draw")) - expected.mean(("chain", "draw"))) < allowed).all()


@dataclass(frozen=True)
class Scaled(Walk):
    """It does arithmetic on a NumPy constant of its own."""

    copies: bool = False

    def define(self, cells):
        level = numpyro.sample("level", numpyro.distributions.Normal(1.0, 0.1))
        offset = level * (np.array(OFFSET) if self.copies else OFFSET)
        walk = mj.models.random_walk(0.0, 0.1)
        mj.models.latent_path("kappa", walk, mj.models.Poisson(cells.counts, offset, LOADINGS))


@pytest.fixture
def held():
    """A user's traced function, for which JAX keeps the toy models' constants in float64."""
    jax.clear_caches()
    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(lambda x: x * LOADINGS + OFFSET)(1.0)
    yield jaxpr


def test_a_constant_that_jax_holds_in_the_other_precision_gets_advice_that_works(held):
    copying = mj.log_density(Scaled(copies=True), walk_data())
    with jax.enable_x64(False):
        assert np.isfinite(compiled(lambda position: copying(position))(copying.start))
        plain = mj.log_density(Scaled(), walk_data())
        try:
            found = compiled(lambda position: plain(position))(plain.start)
        except ValueError as error:
            assert "np.array(constant)" in str(error)
        else:  # a later JAX may convert again
            assert found.dtype == np.float32


def test_a_models_constants_take_each_precision_in_turn(held):
    fits = [mj.fit(Walk(counts=True), walk_data(), "mle", precision="float64")]
    with recorded_calls() as calls:
        fits.append(mj.fit(Walk(counts=True), walk_data(), "mle", precision="float32"))
    assert_exports(calls[-2:] + calls[:1])
    double, single = (fit["posterior"]["drift"] for fit in fits)
    assert (double.dtype, single.dtype) == (np.float64, np.float32)
    np.testing.assert_allclose(single, double, atol=0.1 * fits[0]["standard_errors"]["drift"].item())


def test_the_users_choice_of_random_generator_changes_no_forecast(small):
    def rates():
        return mj.forecast(mj.fit(mj.models.LeeCarter(), small), 13, 7)["predictions"]["rate"]

    with jax.default_prng_impl("rbg"):
        found = rates()
    assert found.equals(rates())


@pytest.fixture(scope="module")
def americans(hmd_dir):
    return mj.read_hmd(hmd_dir / "USA", sex="male", ages=(0, 100), years=(1960, 2019))


@pytest.mark.parametrize("method", ["two_stage", pytest.param("mle", marks=pytest.mark.slow)])
def test_float32_gives_the_rates_of_float64(americans, method):
    single, double = (
        mj.fit(mj.models.LeeCarter(), americans, method, precision=p) for p in ("float32", "float64")
    )
    assert single["posterior"]["kappa"].dtype == np.float32
    np.testing.assert_allclose(mj.fitted_rates(single), mj.fitted_rates(double), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mortjax.ModelWarning")
@pytest.mark.parametrize("country", ["USA", "DNK"])
@pytest.mark.parametrize("name", [name for name, model in CATALOGUE.items() if "float32" in model.precisions])
def test_every_model_has_the_rates_of_float64_in_float32(hmd_dir, name, country):
    model = CATALOGUE[name]
    ages = (0, 100) if name in ("dysm", "smooth-trend", "lexis-state-space") else (55, 89)
    source = [hmd_dir / one for one in (country, "SWE", "NLD")] if model.joint else hmd_dir / country
    data = mj.read_hmd(source, sex="male", ages=ages, years=(1990, 2019))
    method = "mle" if model.methods[0] == "nuts" else None
    single, double = (mj.fit(model, data, method, precision=p) for p in ("float32", "float64"))
    np.testing.assert_allclose(mj.fitted_rates(single), mj.fitted_rates(double), rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lee-carter", "lcsv-h", "dysm"])
def test_nuts_converges_in_float32(hmd_dir, americans, name):
    model, data = CATALOGUE.get(name), americans
    if name == "lcsv-h":
        model = mj.models.StateSpaceLeeCarter(heteroscedastic=True, volatility="period")
        danes = mj.read_hmd(hmd_dir / "DNK", sex="male", ages=(0, 99), years=(1835, 2010))
        data = mj.group_ages(danes, [0, 1, *range(5, 100, 5)])
    elif name == "dysm":
        data = americans.sel(year=slice(1980, 1999))
    fit = mj.fit(model, data, "nuts", precision="float32", log_likelihood=False)
    assert mj.criteria(fit)["converged"]
    if name == "lee-carter":
        expected = mj.fitted_rates(mj.fit(model, data))[0, 0]
        np.testing.assert_allclose(mj.fitted_rates(fit).mean(["chain", "draw"]), expected, rtol=2e-3)
