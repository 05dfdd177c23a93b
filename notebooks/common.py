"""What the notebooks share: their data and jobs, the quick setting, and how figures and warnings are shown."""

import io
import json
import os
import tempfile
import tomllib
import warnings
from functools import partial
from pathlib import Path

from IPython import get_ipython
from matplotlib.figure import Figure
from PIL import Image

import mortjax as mj

HMD = os.environ.get("MORTJAX_HMD_DIR")
#: Fewer models and shorter runs: enough to check that a notebook works, and too little for its findings.
QUICK = os.environ.get("MORTJAX_QUICK") == "1"
DRAWS = ("chain", "draw")
FIRST_SIMULATED_YEAR = 1900
JOBS = Path(__file__).parent / "jobs"

# NumPyro imports tqdm, which warns, and a notebook may import a model before it calls `setup`.
warnings.filterwarnings("ignore", "IProgress not found")


def setup(dpi=80, colours=128):
    """Say which data the notebook runs on, and keep its output small. Many figures need fewer dots and colours."""
    shell = get_ipython()
    shell.run_line_magic("matplotlib", "inline")
    shell.display_formatter.formatters["image/png"].for_type(Figure, partial(_small_png, dpi, colours))
    warnings.formatwarning = lambda message, category, *_: f"{category.__name__}: {message}\n"
    if HMD:
        print(
            "Data: HMD. Human Mortality Database. Max Planck Institute for Demographic Research (Germany),\n"
            "University of California, Berkeley (USA), and French Institute for Demographic Studies\n"
            "(France). www.mortality.org. CC BY 4.0."
        )
    else:
        print(
            "Data: SIMULATED, so the findings in the text do not apply. For real data, set MORTJAX_HMD_DIR\n"
            "to a folder with SWE/Deaths_1x1.txt, SWE/Exposures_1x1.txt and so on, from www.mortality.org."
        )
    if QUICK:
        print("Quick setting: fewer models, and runs too short to converge.")


def load(countries, *, sex, ages, years):
    """Read an HMD country, or a list of them. Without HMD, simulate as many."""
    one = isinstance(countries, str)
    if HMD:
        folders = Path(HMD, countries) if one else [Path(HMD, country) for country in countries]
        return mj.read_hmd(folders, sex=sex, ages=ages, years=years)
    years = (max(years[0], FIRST_SIMULATED_YEAR), years[1])
    return mj.example_data(sex=sex, ages=ages, years=years, populations=None if one else len(countries))


def job_fits(name, quick=None):
    """Run or resume ``jobs/NAME.toml``, which fits one population, and give the fit of each of its models.

    The results stay in the job's ``out`` folder. Without HMD, or under the quick setting, a changed copy of the
    job runs in a temporary folder instead. The quick setting keeps the models named in ``quick``, or all of them.
    """
    path = JOBS / f"{name}.toml"
    job = tomllib.loads(path.read_text(encoding="utf-8"))
    if HMD and not QUICK:
        return _run(path, JOBS.parent / job["out"])
    if not HMD:
        del job["data"]["source"]
        job["data"]["years"][0] = max(job["data"]["years"][0], FIRST_SIMULATED_YEAR)
    if QUICK:
        job["models"] = {key: job["models"][key] for key in quick or job["models"]}
        for model in job["models"].values():
            if "draws" in model.get("fit", ()):
                model["fit"] |= {"draws": 50, "warmup": 50}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, path.name)
        path.write_text("\n".join(_toml_pairs(job)), encoding="utf-8")
        return _run(path, Path(folder))


def _run(path, out):
    parts = mj.run_job(path, out=out)
    for part in parts.itertuples():
        if part.status == "failed":
            raise RuntimeError(f"{part.model} failed in {path.name}: {part.problem}")
    return {part.model: mj.load(out / part.folder / "fit.nc") for part in parts.itertuples()}


def _toml_pairs(table):
    for key, value in table.items():
        text = "{" + ", ".join(_toml_pairs(value)) + "}" if isinstance(value, dict) else json.dumps(value)
        yield f"{json.dumps(key)} = {text}"


def _small_png(dpi, colours, figure):
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, format="png", dpi=dpi, bbox_inches="tight")
    image = Image.open(full).convert("RGB").quantize(colours, Image.Quantize.MAXCOVERAGE)
    image.save(small, "png", optimize=True)
    return small.getvalue()
