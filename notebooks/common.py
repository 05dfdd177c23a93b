"""What the notebooks share: their data, the quick setting, and how figures and warnings are shown."""

import io
import os
import warnings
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


def setup():
    """Say which data the notebook runs on, and keep its output small."""
    shell = get_ipython()
    shell.run_line_magic("matplotlib", "inline")
    shell.display_formatter.formatters["image/png"].for_type(Figure, _small_png)
    warnings.formatwarning = lambda message, category, *_: f"{category.__name__}: {message}\n"
    warnings.filterwarnings("ignore", "IProgress not found")  # from the tqdm that NumPyro imports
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


def _small_png(figure):
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, format="png", dpi=80, bbox_inches="tight")
    image = Image.open(full).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    image.save(small, "png", optimize=True)
    return small.getvalue()
