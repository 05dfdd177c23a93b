"""Empty rows and cells cost next to nothing, and input past the limits is refused before it is held."""

import subprocess
import sys
import tracemalloc
import zipfile

import openpyxl
import pandas as pd
import pytest

import mortjax as mj
from mortjax.readers.frames import frame_grid

HEADER, ROWS = "year,age,deaths,exposure\n", ["2018,60,80,10000\n", "2018,61,90,9900\n"]
CELLS = [HEADER.strip().split(","), [2018, 60, 80, 10000], [2018, 61, 90, 9900]]


def read_in_proportion(path):
    """Read with a few copies of the text in memory at most. An object for each cell would take over 50."""
    mj.read_table(path)  # so that imports are not counted
    tracemalloc.start()
    try:
        data = mj.read_table(path)
        assert tracemalloc.get_traced_memory()[1] < 6 * path.stat().st_size + 2**21
    finally:
        tracemalloc.stop()
    return data["deaths"].values.tolist()


@pytest.mark.parametrize("empty", [",,,\n", "\n", '"","","",""\r\n'])
@pytest.mark.parametrize("at", [0, 1, 2])
def test_a_million_empty_rows(write, empty, at):
    rows = [*ROWS[:at], empty * 10**6, *ROWS[at:]]
    assert read_in_proportion(write(HEADER + "".join(rows))) == [[80, 90]]


@pytest.mark.parametrize("empty", ["NA,NA,NA,NA\n", '"12345",NA,NA,NA\n', "#N/A,#N/A,#N/A,#N/A\n"])
def test_rows_of_nothing_but_na(write, empty):
    assert read_in_proportion(write(HEADER + ROWS[0] + empty * 50_000 + ROWS[1])) == [[80, 90]]


def test_lines_keep_their_numbers_after_empty_rows(write):
    with pytest.raises(mj.DataError, match="line 1003: 'x'"):
        mj.read_table(write(HEADER + ROWS[0] + ",,,\n" * 1000 + "2018,61,x,1\n"))


@pytest.mark.parametrize("empty", [None, ""])
def test_a_data_frame_with_a_million_empty_rows(empty):
    frame = pd.DataFrame(CELLS[1:], [0, 10**6], CELLS[0], dtype=object)
    frame = frame.reindex(range(10**6 + 1), fill_value=empty)
    assert len(frame_grid(frame, "frame").cells) < 3000
    assert mj.read_table(frame)["deaths"].values.tolist() == [[80, 90]]
    frame.loc[10**6, "deaths"] = "x"
    with pytest.raises(mj.DataError, match="line 1000002: 'x'"):
        mj.read_table(frame)


def test_an_empty_row_of_a_matrix_is_a_missing_age():
    matrix = pd.DataFrame({2018: [0.01, None, 0.03], 2019: [0.01, None, 0.03]})
    assert mj.read_table(matrix, holds="rate")["rate"].isnull().values.tolist() == [[False, True, False]] * 2


def test_empty_columns(write):
    text = (HEADER + "".join(ROWS)).replace("\n", "," * 200_000 + "\n")
    assert read_in_proportion(write(text)) == [[80, 90]]


def far_corner(path, value):
    book = openpyxl.Workbook()
    for row in CELLS:
        book.active.append(row)
    book.active.cell(1_048_576, 16_384, value).number_format = "0.00"
    book.save(path)
    return path


def repeated(cell):
    row = f'<table:table-cell table:number-columns-repeated="16000" {cell}/>'
    return f'<table:table-row table:number-rows-repeated="1000000">{row}</table:table-row>'


def test_empty_cells_out_to_a_sheets_far_corner(tmp_path, write_ods):
    for path in (far_corner(tmp_path / "a.xlsx", None), write_ods(CELLS, repeated('table:style-name="a"'))):
        assert mj.read_table(path)["deaths"].values.tolist() == [[80, 90]]


CAPPED = """
import resource, sys, psutil
from mortjax import DataError, read_table
cap = psutil.Process().memory_info().vms + 3 * 2**29
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    try:
        read_table(path)
    except DataError as error:
        print(str(error).splitlines()[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_input_past_the_limits_is_refused_under_a_memory_cap(tmp_path, write, write_ods):
    def zipped(name, part, start, piece, count, base=None):
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for other in base.namelist() if base else ():
                if other != part:
                    archive.writestr(other, base.read(other))
            with archive.open(part, "w") as stream:
                for chunk in [start, *[piece * 10**6] * count]:
                    stream.write(chunk.encode())
        return tmp_path / name

    book, sheet = zipfile.ZipFile(write({"Table": CELLS})), "xl/worksheets/sheet1.xml"
    unnumbered = "<sheetData><row>" + "<c><v>1</v></c>" * 16_000 + "</row>"
    paths = [
        far_corner(tmp_path / "a.xlsx", 1),
        write_ods(CELLS, repeated('office:value-type="float" office:value="1"')),
        zipped("b.xlsx", sheet, "", " ", 600, book),
        zipped("c.xlsx", sheet, unnumbered, "<row><c><v>1</v></c></row>", 1, book),
        zipped("rows.zip", "a.csv", HEADER, "1,2,3,4\n", 20),
        zipped("ragged.zip", "a.csv", HEADER + "1," * 10**4 + "1\n", "1,2,3,4\n", 5),
        zipped("long.zip", "a.csv", HEADER, "1,2,3,4\n", 70),
    ]
    done = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True, check=True)
    assert ["over the limit" in line for line in done.stdout.splitlines()] == [True] * len(paths)
