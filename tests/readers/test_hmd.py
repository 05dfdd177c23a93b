import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import mortjax as mj
from mortjax.readers import options

pytestmark = [pytest.mark.filterwarnings("ignore::mortjax.errors.DataWarning"), pytest.mark.lowest]

TITLES = {
    "Deaths": "Deaths",
    "Exposures": "Exposure to risk",
    "Mx": "Death rates",
    "Population": "Population size",
}
AGES = ("0", "1", "2+")


def hmd_text(kind, years=(2000, 2001, 2002), country="Land", grid="period 1x1", code=""):
    base = {"Deaths": 10, "Mx": 0.01}.get(kind, 1000)
    rows = [
        f"{code} {year:>9} {age:>6} {base * (i + 1):12.2f} {base * (t + 2):12.2f} {base * (i + t + 3):12.2f}"
        for t, year in enumerate(years)
        for i, age in enumerate(AGES)
    ]
    header = f"{'PopName' if code else ''}  Year   Age   Female   Male   Total"
    return "\n".join(
        [f"{country}, {TITLES[kind]} ({grid}), \tLast modified: 01 Jan 2020", "", header, *rows, ""]
    )


def folder(path, kinds=("Deaths", "Exposures"), suffix="1x1", **how):
    path.mkdir(parents=True, exist_ok=True)
    for kind in kinds:
        (path / f"{kind}_{suffix}.txt").write_text(hmd_text(kind, **how))
    return path


def test_folder(tmp_path):
    data = mj.read_hmd(folder(tmp_path / "LND"), sex="male", ages=range(1, 3), years=(2001, 2002))
    assert data["deaths"].values.tolist() == [[30, 30], [40, 40]]
    assert data["age_width"].values.tolist() == [1, np.inf]
    assert (data["sex"], data.attrs["label"]) == ("male", "Land")


def test_populations_are_aligned_by_year(tmp_path):
    paths = [
        folder(tmp_path / "A"),
        folder(tmp_path / "B" / "STATS", years=(2002, 2003), country="Other").parent,
    ]
    data = mj.read_hmd(paths, sex=["female", "male"])
    assert data["population"].values.tolist() == ["A female", "A male", "B female", "B male"]
    np.testing.assert_array_equal(data["deaths"].sel(population="B male", age=0), [np.nan, np.nan, 20, 30])
    xr.testing.assert_equal(mj.read_hmd(tmp_path, sex=["female", "male"]), data)


@pytest.mark.parametrize(
    "layout", ["{code}/STATS/{kind}_1x1.txt", "{kind}_1x1/{code}.{kind}_1x1.txt", "bulk"]
)
def test_zip_downloads(tmp_path, layout):
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        for kind in ("Deaths", "Exposures"):
            if layout == "bulk":
                second = hmd_text(kind, code="B").split("\n", 3)[3]
                archive.writestr(f"{kind}_1x1/{kind}_1x1.txt", hmd_text(kind, code="A") + second)
            for code in "AB" if layout != "bulk" else "":
                archive.writestr(layout.format(code=code, kind=kind), hmd_text(kind))
    assert mj.read_hmd(tmp_path / "download.zip")["population"].values.tolist() == ["A", "B"]
    xr.testing.assert_equal(
        mj.read_hmd(tmp_path / "download.zip", populations="B"), mj.read_hmd(folder(tmp_path / "B"))
    )


def test_rates_with_exposures_or_alone(tmp_path):
    np.testing.assert_allclose(
        mj.read_hmd(folder(tmp_path / "A", ["Mx", "Exposures"]), sex="f")["deaths"][0], [10, 40, 90]
    )
    assert list(mj.read_hmd(folder(tmp_path / "B", ["Mx"]))) == ["rate"]


def test_january_populations_across_a_change_of_borders(tmp_path):
    (folder(tmp_path, ["Deaths"], years=(2000, 2001)) / "Population.txt").write_text(
        hmd_text("Population", years=(2000, "2001-", "2001+", 2002))
    )
    assert mj.read_hmd(tmp_path, sex="male")["exposure"].sel(age=0).values.tolist() == [2500, 4500]


def test_short_periods_are_dropped_with_a_warning(tmp_path):
    folder(tmp_path, suffix="1x5", years=("1998-1999", "2000-2004", "2005-2009", "2010-2010"))
    with pytest.warns(mj.DataWarning, match="'1998-1999', '2010'"):
        data = mj.read_hmd(tmp_path)
    assert (data["year"].values.tolist(), data["year_width"].values.tolist()) == ([2000, 2005], [5, 5])


@pytest.mark.parametrize("split", [False, True])
def test_pasted_into_excel_without_a_title(tmp_path, split):
    book = openpyxl.Workbook()
    for line in hmd_text("Deaths").splitlines()[2:]:
        book.active.append(line.split() if split else [line])
    book.save(tmp_path / "pasted.xlsx")
    data = mj.read_hmd(tmp_path / "pasted.xlsx", folder(tmp_path / "A") / "Exposures_1x1.txt")
    xr.testing.assert_equal(data, mj.read_hmd(tmp_path / "A"))


@pytest.mark.parametrize(
    ("deaths", "exposure", "message"),
    [
        (hmd_text("Exposures"), hmd_text("Deaths"), "swapped"),
        (hmd_text("Exposures").split("\n", 1)[1], hmd_text("Deaths").split("\n", 1)[1], "swapped"),
        (hmd_text("Mx", grid="cohort 1x1"), hmd_text("Exposures"), "cohort data"),
        (hmd_text("Deaths"), hmd_text("Exposures", country="Other"), "different populations"),
        (hmd_text("Deaths")[:-20], hmd_text("Exposures"), "cut short"),
        (hmd_text("Deaths"), hmd_text("Exposures", years=("2000-2004",)), "same periods"),
    ],
)
def test_mismatched_pairs(tmp_path, deaths, exposure, message):
    (tmp_path / "a.txt").write_text(deaths)
    (tmp_path / "b.txt").write_text(exposure)
    with pytest.raises(mj.DataError, match=message):
        mj.read_hmd(tmp_path / "a.txt", tmp_path / "b.txt")


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"sex": "other"}, "Unknown sex 'other'"),
        ({"years": (1990, 2001)}, "years 2000 to 2002"),
        ({"ages": (2, 0)}, "first <= last"),
        ({"populations": "X"}, "no population 'X'"),
        ({"grid": "5x5"}, "Deaths_5x5.txt"),
    ],
)
def test_bad_choices(tmp_path, how, message):
    with pytest.raises(mj.DataError, match=message):
        mj.read_hmd(folder(tmp_path), **how)


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_UNPACKED_BYTES", "MAX_CELLS"])
def test_limits(tmp_path, monkeypatch, limit):
    with zipfile.ZipFile(tmp_path / "A.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for kind in ("Deaths", "Exposures"):
            archive.writestr(f"{kind}_1x1.txt", hmd_text(kind))
    monkeypatch.setattr(options, limit, 5)
    with pytest.raises(mj.DataError, match="over the limit"):
        mj.read_hmd(tmp_path / "A.zip")


@pytest.mark.parametrize("grid", ["5x1", "1x5", "5x5", "lexis"])
def test_australian_grids_agree(formats_dir, grid):
    def read(grid):
        return mj.read_hmd(
            *(formats_dir / f"hmd_AUS_{kind}_{grid}.txt" for kind in ("Deaths", "Exposures")), sex="f"
        )

    data, summed = read("1x1"), 2
    if grid.startswith("5"):
        data, summed = mj.group_ages(data, [0, 1, *range(5, 111, 5)]), 5
    if grid.endswith("5"):
        data, summed = mj.group_years(data, 5, start=1925), 25
    xr.testing.assert_allclose(data, read(grid), rtol=0, atol=0.005 * (summed + 1) + 1e-6)


def test_belgian_january_populations_give_nearly_the_published_exposure(formats_dir, hmd_dir):
    how = {"ages": (1, 80), "years": (1950, 2019)}
    path = formats_dir / "hmd_BEL_Population_territorial_change.txt"
    data = mj.read_hmd(hmd_dir / "BEL/Deaths_1x1.txt", path, **how)
    january = pd.read_csv(path, sep=r"\s+", skiprows=2, dtype={"Year": str, "Age": str}, na_values=".")
    january = january.pivot(index="Year", columns="Age", values="Total").loc["1950":"2020"]
    january = january[[str(age) for age in range(1, 81)]]
    starts, ends = january.drop(["2011-", "2020"]).to_numpy(), january.drop(["1950", "2011+"]).to_numpy()
    np.testing.assert_allclose(data["exposure"], (starts + ends) / 2)

    # HMD also corrects for the timing of births and deaths, but a slip of a year or an age is further off.
    published = mj.read_hmd(hmd_dir / "BEL", **how)["exposure"]
    slips = [data["exposure"].shift({dim: step}) for dim in ("year", "age") for step in (0, 1, -1)]
    assert np.argmin([abs(exposure / published - 1).median() for exposure in slips]) == 0


def test_cohort_file_without_its_title_or_name(formats_dir, tmp_path):
    (tmp_path / "rates.txt").write_text(
        (formats_dir / "hmd_AUS_cohort_cMx_1x1.txt").read_text().split("\n", 2)[2]
    )
    with pytest.raises(mj.DataError, match="cohort data"):
        mj.read_hmd(tmp_path / "rates.txt")


@pytest.mark.parametrize(
    ("pattern", "how", "variable", "first"),
    [
        ("cdc*.txt", {"sum_over": "Race", "sex": "F"}, "deaths", 5653 + 455 + 13577),
        ("cdc*.csv", {"year": "2020-2024"}, "exposure", 53001),
        ("jmd*", {"sex": "male"}, "deaths", 111733.56),
        ("long*", {"sex": "female"}, "rate", 0.027293),
        ("ons*", {"sex": "female", "populations": "EW"}, "exposure", 380400),
        ("*fltper*", {}, "rate", 0.05999),
        ("*AUS_Deaths_1x1* wide*", {"sex": "male"}, "exposure", 66958.13),
    ],
)
def test_specimens(formats_dir, pattern, how, variable, first):
    paths = [path for part in pattern.split() for path in formats_dir.glob(part)]
    assert mj.read_table(paths, **how)[variable][0, 0] == first
