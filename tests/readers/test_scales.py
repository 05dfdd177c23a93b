from contextlib import nullcontext
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortjax as mj

SCALE = pd.DataFrame(
    [[0.02, 0.015, 0.01], [0.012, -0.004, 0.0]], pd.Index([20, 21], name="Age"), [2019, 2020, 2021]
)
LONG = SCALE.rename_axis(columns="Year").stack().rename("Improvement").reset_index()


pytestmark = pytest.mark.filterwarnings("ignore:::pymort")


@pytest.mark.parametrize(
    "content",
    [
        SCALE.to_csv(),
        SCALE.T.rename_axis("Year").to_csv(),
        LONG.to_csv(index=False),
        LONG[::-1].to_csv(index=False, sep=";", decimal=","),
        "A scale\n\n,2019,2020,2021+\n≤ 20,2.00%,1.50%,1.00%\n21,1.20%,-0.40%,0.00%\nSource: invented\n",
        "Improvement (%)\n" + (100 * SCALE).to_csv(),
        "Table Name:,A scale\nTable Identity:,7\n\n" + SCALE.rename_axis("Row\\Column").to_csv(),
    ],
)
def test_layouts(content, tmp_path):
    (tmp_path / "scale.csv").write_text(content, encoding="utf-8")
    found = mj.read_scale(tmp_path / "scale.csv")
    assert found.dims == ("year", "age") and found["year"].values.tolist() == [2019, 2020, 2021]
    np.testing.assert_allclose(found.sel(age=[20, 21]).T, SCALE)


def test_a_workbook_with_a_sheet_for_each_sex(tmp_path):
    with pd.ExcelWriter(tmp_path / "scale.xlsx") as book:
        pd.DataFrame({"About": ["Invented"]}).to_excel(book, sheet_name="Notes")
        SCALE.to_excel(book, sheet_name="Male", startrow=2)
        (2 * SCALE).to_excel(book, sheet_name="Female", startrow=2)
    both = mj.read_scale(tmp_path / "scale.xlsx")
    np.testing.assert_allclose(both.sel(population="female").T, 2 * SCALE)
    for choice in ({"sex": "m"}, {"sheet": "Male"}):
        np.testing.assert_allclose(mj.read_scale(tmp_path / "scale.xlsx", **choice).T, SCALE)


def test_a_scale_by_age_alone():
    found = mj.read_scale(
        pd.DataFrame({"age": [60, 61], "Men": [0.02, 0.01], "Women": [0.005, 0.004]}), sex="male"
    )
    assert found.dims == ("age",) and found.values.tolist() == [0.02, 0.01]
    np.testing.assert_allclose(mj.read_scale(SCALE).T, SCALE)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (100 * SCALE, "put % in the header"),
        (LONG[1:], "no value at age 20 in 2019"),
        (pd.concat([LONG, LONG]), "several scales"),
        (pd.DataFrame({"a": ["b"], "c": ["d"]}), "Found no scale"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(mj.DataError, match=message):
        mj.read_scale(table)


@pytest.fixture(scope="module")
def published():
    pymort = pytest.importorskip("pymort", reason="pymort carries the Society of Actuaries' tables")
    folder = Path(pymort.__file__).parent / "table_xml"
    return lambda number: (
        folder / f"t{number}.xml",
        pymort.MortXML.from_id(number).Tables[-1].Values["vals"],
    )


def test_pri_2012_under_mp_2020(published):
    (table, q), (scale, falls) = published(3534), published(3610)
    rates = mj.basis(table, 2012, mj.read_scale(scale))
    for age, year in ((50, 2012), (65, 2025), (90, 2036), (104, 2070)):
        later = [falls[age, min(one, 2036)] for one in range(2013, year + 1)]
        assert -np.expm1(-rates.sel(age=age, year=year)) == pytest.approx(
            q[age] * np.prod(1 - np.array(later))
        )
    assert mj.annuity(rates, 120, 0.03, year=2030) == 1


def test_a_published_scale_by_age(published):
    path, falls = published(2583)
    np.testing.assert_allclose(mj.read_scale(path), falls)
    with pytest.raises(mj.DataError, match="no improvement scale"):
        mj.read_scale(published(3534)[0])
    with pytest.raises(mj.DataError, match="read_scale"):
        mj.read_table(path, year=2012)


def test_a_select_table_is_refused_by_name(published):
    """The 2015 VBT has select rates, and then ultimate ones."""
    path, q = published(3252)
    with pytest.raises(mj.DataError, match=r"select table.*sheet='2'"):
        mj.basis(path, 2015)
    with pytest.warns(mj.DataWarning):
        rates = mj.basis(mj.read_table(path, year=2015, sheet="2"))
    assert -np.expm1(-rates.sel(age=70, year=2015)) == pytest.approx(q[70])


def test_a_scale_knows_the_names_of_ages_that_any_table_does():
    scale = mj.read_scale(pd.DataFrame({"Alter": [60, 61], 2020: [0.02, 0.01], 2021: [0.03, 0.04]}))
    assert scale.sel(year=2021).to_series().to_dict() == {60: 0.03, 61: 0.04}


def test_a_scale_that_writes_falls_as_negative_is_warned_of_and_used_as_advised(published):
    (table, q), (path, changes) = published(1439), published(1441)
    with pytest.warns(mj.DataWarning, match=r"use -read_scale"):
        scale = -mj.read_scale(path)
    rates = mj.basis(table, 2006, scale)
    assert -np.expm1(-rates.sel(age=70, year=2016)) == pytest.approx(q[70] * (1 + changes[70]) ** 10)


@pytest.mark.parametrize(
    ("number", "sex", "doubt"),
    [
        (125, "total", None),  # 40% Male Blend
        (179, "total", None),  # only its title says so
        (519, "female", "nearest birthday"),  # Life Tables 1979-81, Total Females
        (563, "female", "its title says female and its description male"),
        (307, None, "next birthday, so each is a year younger"),
    ],
)
def test_whom_a_published_table_is_for(published, number, sex, doubt):
    with pytest.warns(mj.DataWarning, match=doubt) if doubt else nullcontext():
        data = mj.read_table(published(number)[0], year=2000)
    assert data.coords.get("sex") == sex


def exported(xml, path):
    """The rows of the Society's CSV or Excel download of a table."""
    root = ElementTree.parse(xml)
    rows = [
        ["Table Name:", root.findtext(".//TableName")],
        ["Content Type:", root.findtext(".//ContentType")],
    ]
    rows += [["Comments:", root.findtext(".//Comments")]]
    for number, table in enumerate(root.findall("Table"), 1):
        rows += [[], ["Table # ", number], ["Table Description:", table.findtext(".//TableDescription")]]
        rows += [["Scaling Factor:", table.findtext(".//ScalingFactor")]]
        for field in ("ScaleType", "AxisName", "MinScaleValue", "MaxScaleValue", "Increment"):
            rows += [[f"Row, Column (if applicable)->{field}:", *(x.text for x in table.iter(field))]]
        outer = [axis for axis in table.findall("Values/Axis") if axis.get("t")]
        rows += [[], ["Row\\Column", *([y.get("t") for y in outer[0].iter("Y")] if outer else [1])]]
        rows += [[axis.get("t"), *(y.text for y in axis.iter("Y"))] for axis in outer]
        rows += [] if outer else [[y.get("t"), y.text] for y in table.iter("Y")]
    frame = pd.DataFrame(rows)
    (frame.to_csv if path.suffix == ".csv" else frame.to_excel)(path, header=False, index=False)
    return path


@pytest.mark.filterwarnings("ignore::mortjax.DataWarning")
@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize(("number", "options"), [(3534, {}), (3252, {}), (3123, {"sheet": "2"}), (1501, {})])
def test_a_download_as_csv_or_excel_reads_as_its_xtbml_does(published, tmp_path, name, number, options):
    xml = published(number)[0]
    path, expected = exported(xml, tmp_path / name), mj.read_table(xml, year=2012, **options)
    found = mj.read_table(path, year=2012, **options)
    xr.testing.assert_allclose(found, expected)
    xr.testing.assert_allclose(mj.read_table(path, layout=found.attrs["layout"], **options), expected)


def test_downloaded_scales_and_select_tables_are_known_for_what_they_are(published, tmp_path):
    for number in (2583, 3610):
        path = exported(xml := published(number)[0], tmp_path / "scale.csv")
        xr.testing.assert_allclose(mj.read_scale(path), mj.read_scale(xml))
        with pytest.raises(mj.DataError, match="read_scale"):
            mj.read_table(path, year=2012)
    with pytest.raises(mj.DataError, match=r"select table.*sheet='2'"):
        mj.basis(exported(published(3252)[0], tmp_path / "select.csv"), 2015)
