"""Many populations under ``batching="vmap"``: the host's share of the time, and the memory. Rows of the workloads."""

import time
from functools import partial
from typing import Any
from unittest import mock

import jax
from measure import peak_gigabytes, seconds, timed

import mortjax as mj
from mortjax.runtime import compile as runtime


def host_share(method: str, size: int, **options: Any) -> list[list[str]]:
    """The host's time is all that is not spent waiting for a compiled program."""
    data = mj.example_data(ages=(60, 59 + size), years=(2020 - size, 2019), populations=256)
    work = partial(
        mj.fit, mj.models.LeeCarter(), data, method, batching="vmap", log_likelihood=False, **options
    )
    first, waits, run = timed(work)[0], [], runtime._run

    def waited(*arguments: Any) -> Any:
        start = time.perf_counter()
        found = jax.block_until_ready(run(*arguments))
        waits.append(time.perf_counter() - start)
        return found

    with mock.patch.object(runtime, "_run", waited):
        later = timed(work)[0]
    note = f"The host takes {1 - sum(waits) / later:.0%} of the warm time, around {len(waits)} calls to the device"
    return [
        [f"256 Lee-Carter fits of {size} x {size} by `{method}`, vmap", seconds(first), seconds(later), note]
    ]


def ten_thousand() -> list[list[str]]:
    data = mj.example_data(ages=(70, 89), years=(2000, 2019), populations=10_000)
    took = timed(lambda: mj.forecast(mj.fit(mj.models.LeeCarter(), data, batching="vmap"), 10, 100))[0]
    label = "10,000 Lee-Carter fits of 20 x 20, with forecasts of 10 years and 100 draws, vmap"
    return [[label, seconds(took), "", f"{peak_gigabytes():.1f} GB, of which the forecast is 1.6"]]


CASES = {
    "batch-mle": partial(host_share, "mle", 20),
    "batch-nuts": partial(host_share, "nuts", 10, chains=2, draws=250, warmup=200),
    "ten-thousand": ten_thousand,
}
