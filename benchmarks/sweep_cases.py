"""The data of the sweep: nations over recent years, the pandemic and all years, pension funds, and small regions."""

import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

import mortjax as mj

#: This setting takes its countries from the folder whose data run through the pandemic.
PANDEMIC = "pandemic years"
SETTINGS = ("last 30 years", PANDEMIC, "all years", "fund", "20 regions")
SEXES = ["female", "male"]
#: These are meant for pension ages alone.
OLD_AGE_MODELS = ("cbd", "m6", "m7", "m8")
ALL_AGES, PENSION_AGES = (0, 100), (60, 95)
FUND_DEATHS, FUND_YEARS, REGIONS = 500, 20, 20


def thinned(data: xr.Dataset, seed: list[int], level: float = 1.0) -> xr.Dataset:
    """A population of about 500 deaths a year, whose rates are ``level`` times those of ``data``."""
    share = FUND_DEATHS / data["deaths"].sum("age").mean("year")
    mean = (data["deaths"] * share * level).transpose(*data["deaths"].dims)
    drawn = np.random.default_rng(seed).poisson(mean.fillna(0).values).astype(float)
    return data.assign(deaths=mean.copy(data=drawn).where(mean.notnull()), exposure=data["exposure"] * share)


def cases(folder: Path, setting: str, name: str, joint: bool) -> Iterator[tuple[str, xr.Dataset, xr.Dataset]]:
    """A label, the data to fit, and the national data by which the forecast is judged.

    A multi-population model takes the two sexes together, or twenty regions of one sex.
    """
    small = setting in ("fund", "20 regions")
    if setting == "20 regions" and not joint:
        return
    ages = PENSION_AGES if small or name in OLD_AGE_MODELS else ALL_AGES
    for country in sorted(path for path in folder.iterdir() if path.is_dir()):
        for sex in [SEXES] if joint and setting != "20 regions" else SEXES:
            label = f"{country.name}-{sex if isinstance(sex, str) else 'both'}"
            nation, seed = mj.read_hmd(country, sex=sex, ages=ages), zlib.crc32(label.encode())
            if setting != "all years":
                nation = nation.isel(year=slice(-(FUND_YEARS if small else 30), None))
            if setting == "20 regions":
                levels = np.linspace(0.9, 1.1, REGIONS)
                regions = [thinned(nation, [seed, i], level) for i, level in enumerate(levels)]
                names = [f"region {i + 1}" for i in range(REGIONS)]
                data = xr.concat(regions, "population", data_vars="all").assign_coords(population=names)
                yield label, data, nation
            else:
                yield label, thinned(nation, [seed]) if small else nation, nation
