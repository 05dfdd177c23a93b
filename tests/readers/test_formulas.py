"""A formula without a result never passes for a blank or for no deaths."""

from pathlib import Path

import numpy as np
import pytest
import python_calamine

import mortjax as mj

pytestmark = [pytest.mark.lowest, pytest.mark.filterwarnings("error::mortjax.errors.DataWarning")]

ROWS = [["year", "age", "deaths", "exposure"], [2019, 60, 80, 10000]]
ZERO = 'office:value-type="float" office:value="0"'
COMMENT = '<office:annotation office:display="false">\n<text:p>{}</text:p></office:annotation>'


def last_row(attributes, shown, exposure=True, comment=""):
    def number(value):
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    content = f"{comment and COMMENT.format(comment)}<text:p>{shown}</text:p>"
    odd = f'<table:table-cell table:formula="of:=[.A9]" {attributes}>{content}</table:table-cell>'
    return f"<table:table-row>{number(2019)}{number(61)}{odd}{number(9950) * exposure}</table:table-row>"


def test_an_error_in_xlsx_is_named(write):
    with pytest.raises(mj.DataError, match=r"line 3: '#DIV/0!' under 'mx'"):
        mj.read_table(write({"2019": [["age", "mx"], [60, 0.01], [61, "#DIV/0!"]]}))


@pytest.mark.skipif(not hasattr(python_calamine, "CellError"), reason="this calamine drops errors")
def test_an_error_in_xls_is_named():
    # Three invented rows, with =1/0 for the deaths at 61, as LibreOffice saves them.
    with pytest.raises(mj.DataError, match=r"line 3: '#DIV/0!' under 'deaths'"):
        mj.read_table(Path(__file__).with_name("failed_formula.xls"))


@pytest.mark.parametrize("code", ["#DIV/0!", "#NAME?", "#¡VALOR!", "Err:502", "Fehler:522"])
@pytest.mark.parametrize(
    "stored", [ZERO, 'office:value-type="string" office:string-value=""', 'office:value-type="error"']
)
@pytest.mark.parametrize("comment", ["", "Check this"])
def test_an_error_in_ods_is_named_however_it_is_stored(write_ods, stored, code, comment):
    with pytest.raises(mj.DataError) as caught:
        mj.read_table(write_ods(ROWS, last_row(stored, code, comment=comment)))
    assert f"line 3: '{code}' under 'deaths'" in str(caught.value)


def test_errors_stated_to_be_missing_keep_their_columns(write_ods):
    path = write_ods(ROWS, last_row(f'table:number-columns-repeated="2" {ZERO}', "#REF!", exposure=False))
    with pytest.raises(mj.DataError, match=r"61 +#REF! +#REF!"):
        mj.read_table(path)
    data = mj.read_table(path, layout={"missing": ["#REF!"]})
    np.testing.assert_array_equal(data["deaths"].values.ravel(), [80, np.nan])


@pytest.mark.parametrize(("value", "shown"), [(0, "0"), (0, "-"), (0, "###"), (0, "#0"), (88, "# 88")])
def test_a_number_in_ods_is_read_however_it_is_shown(write_ods, value, shown):
    path = write_ods(ROWS, last_row(f'office:value-type="float" office:value="{value}"', shown))
    assert mj.read_table(path)["deaths"].values.ravel().tolist() == [80, value]


def test_a_zero_in_ods_is_read_though_its_comment_is_an_error_code(write_ods):
    path = write_ods(ROWS, last_row(ZERO, "0", comment="#N/A"))
    assert mj.read_table(path)["deaths"].values.ravel().tolist() == [80, 0]


@pytest.fixture
def with_formula(write_edited):
    def with_formula(result, marked):
        def edit(xml):
            xml = xml.replace(b"<v>12345</v>", b"<f>SUM(F1:F2)</f>" + result.encode())
            return xml if marked else xml.replace(b'fullCalcOnLoad="1"', b"")

        return write_edited([*ROWS, [2019, 61, 12345, 9950]], edit)

    return with_formula


@pytest.mark.parametrize("result", ["<v>0</v>", "<v />", "<v></v>", ""])
def test_a_formula_that_was_never_calculated_is_warned_of(with_formula, result):
    with pytest.warns(mj.DataWarning, match="recalculate every formula"):
        mj.read_table(with_formula(result, marked=True))


@pytest.mark.parametrize(("value", "marked"), [(88, True), (88, False), (0, False)])
def test_a_calculated_formula_is_read_by_its_result(with_formula, value, marked):
    assert mj.read_table(with_formula(f"<v>{value}</v>", marked))["deaths"].values.ravel().tolist() == [
        80,
        value,
    ]
