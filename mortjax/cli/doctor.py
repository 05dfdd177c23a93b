"""``mortjax doctor``: what this installation runs on, and whether it gives the CPU's answer there."""

from importlib.metadata import version
from typing import Any

import click

from mortjax import __version__
from mortjax.cli.process import reported, start_quickly

#: The largest relative difference in a fitted rate that each precision should leave.
_TOLERANCES = {"float64": 1e-6, "float32": 1e-2}


@click.command()
def doctor() -> None:
    """Print the devices, the precision and the cache, and check one small fit against the CPU.

    The exit status is 1 if no precision on the device gives the CPU's answer.
    """
    with reported():
        start_quickly()
        import jax

        from mortjax.runtime.disk_cache import cache_folder

        libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpyro", "arviz"))
        device, settings = jax.devices()[0], jax.config.values
        cache = settings["jax_enable_compilation_cache"] and (
            settings["jax_compilation_cache_dir"] or cache_folder()
        )
        click.echo(f"mortjax {__version__}, with {libraries}")
        click.echo(f"Devices: {len(jax.devices())} of kind {device.device_kind}")
        if device.platform == "cpu":
            click.echo("No accelerator was found. For one, install the extra 'cuda' or 'tpu'.")
        click.echo("Precision: float64, unless a call passes precision='float32'")
        click.echo(f"Compilation cache: {cache or 'off'}")
        if not any(_compare(device).values()):
            raise SystemExit(1)


def _compare(device: object) -> dict[str, bool]:
    """Whether a batch fitted on ``device`` agrees, in each precision, with fits one by one on the CPU."""
    import jax

    import mortjax as mj

    data = mj.example_data(ages=(70, 77), years=(2000, 2019), populations=2)

    def rates(on: object, precision: str, batching: str) -> Any:
        with jax.default_device(on):
            fit = mj.fit(mj.models.LeeCarter(), data, "mle", precision=precision, batching=batching)
            return mj.fitted_rates(fit)

    reference, agreed = rates(jax.devices("cpu")[0], "float64", "threads"), {}
    for precision, tolerance in _TOLERANCES.items():
        try:
            gap = float(abs(rates(device, precision, "vmap") / reference - 1).max())
        except (RuntimeError, ArithmeticError) as error:
            agreed[precision], verdict = False, f"failed: {error}"
        else:
            agreed[precision] = gap < tolerance
            verdict = (
                f"{'agrees with' if agreed[precision] else 'DIFFERS from'} the CPU, to {gap:.1g} in the rates"
            )
        click.echo(f"A small fit in {precision} on the device {verdict}")
    return agreed
