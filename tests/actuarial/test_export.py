import numpy as np
import openpyxl
import pandas as pd
import pytest

import mortjax as mj

NAMES = ["=1+1", "<script>a/b:[c]</script>"]


@pytest.fixture(scope="module")
def out():
    data = mj.example_data(ages=(70, 77), years=(2000, 2019), populations=NAMES)
    return mj.forecast(mj.fit(mj.models.LeeCarter(), data, weights={2010: 0}), 5, draws=200)


def q(out, level):
    return (1 - np.exp(-out["predictions"]["rate"])).quantile(level, ("chain", "draw"))


def test_csv(out, tmp_path):
    mj.export(out, tmp_path / "table.csv", quantiles=[0.005])
    table = pd.read_csv(tmp_path / "table.csv")
    assert table["population"].unique().tolist() == ["'=1+1", NAMES[1]] and table["age"].max() == 110
    for column, level in (("q", 0.5), ("q_0.005", 0.005)):
        np.testing.assert_allclose(table[column][table["age"] <= 77], q(out, level).values.ravel(), rtol=1e-6)
    stated = " ".join(table["assumptions"].dropna())
    assert all(text in stated for text in ("LeeCarter", "years 2000-2019", "left out: 2010", "200 draws"))


def test_a_workbook_by_cohort_keeps_names_as_text(out, tmp_path):
    mj.export(out, tmp_path / "table.xlsx", kind="cohort")
    book = openpyxl.load_workbook(tmp_path / "table.xlsx")
    assert book.sheetnames[:3] == ["Assumptions", "1_1 best", "1_1 0.025"] and len(book.sheetnames) == 7
    assert [book.worksheets[i]["A1"].value for i in (1, 4)] == NAMES
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)
    cohort = pd.read_excel(tmp_path / "table.xlsx", "1_1 0.975", header=2, index_col=0)[1948].dropna()
    assert cohort.index.tolist() == [72, 73, 74, 75, 76]
    np.testing.assert_allclose(cohort, np.diag(q(out, 0.975)[0], 2))


def test_a_valuation_system_would_get_our_annuity(tmp_path):
    data = mj.group_years(mj.group_ages(mj.example_data(ages=(60, 94)), range(60, 95, 5)), 5)
    mj.export(data, tmp_path / "table.xlsx")
    table = pd.read_excel(tmp_path / "table.xlsx", "Best estimate", header=2, index_col=0)
    dying = np.pad(table[2017].loc[65:], (0, 100), "edge")
    value = 1 + np.cumprod((1 - dying) / 1.02).sum()
    assert mj.annuity(data, 65, 0.02, kind="period", year=2015) == pytest.approx(value)


def test_refusals(out, tmp_path):
    with pytest.raises(ValueError, match=r"\.xlsx"):
        mj.export(out, tmp_path / "table.xls")
    with pytest.raises(ValueError, match="between 0 and 1"):
        mj.export(out, tmp_path / "table.csv", quantiles=[99.5])
    with pytest.raises(ValueError, match="one draw"):
        mj.export(out["predictions"]["rate"].isel(draw=[0]), tmp_path / "table.csv", quantiles=[0.9])
    assert not list(tmp_path.iterdir())
