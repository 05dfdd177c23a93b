import zipfile

import openpyxl
import pytest


@pytest.fixture
def write(tmp_path):
    """Write text, bytes, or a mapping of sheets to rows of cells, and give the path."""

    def write(content, name=None):
        path = tmp_path / (name or ("book.xlsx" if isinstance(content, dict) else "table.csv"))
        if not isinstance(content, dict):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
            return path
        book = openpyxl.Workbook(write_only=True)
        for title, rows in content.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append([None if cell == "" else cell for cell in row])
        book.save(path)
        return path

    return write


@pytest.fixture
def write_edited(write, tmp_path):
    """Write rows as an xlsx sheet, and pass the XML of each part through ``edit``."""

    def write_edited(rows, edit):
        with (
            zipfile.ZipFile(write({"Table": rows})) as plain,
            zipfile.ZipFile(tmp_path / "a.xlsx", "w") as edited,
        ):
            for part in plain.namelist():
                edited.writestr(part, edit(plain.read(part)))
        return tmp_path / "a.xlsx"

    return write_edited


@pytest.fixture
def write_ods(tmp_path):
    """Write rows of cells, and then any further XML, as an OpenDocument sheet."""

    def cell(value):
        kind = (
            'value-type="string"' if isinstance(value, str) else f'value-type="float" office:value="{value}"'
        )
        return f"<table:table-cell office:{kind}><text:p>{value}</text:p></table:table-cell>"

    def write(rows, more=""):
        body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows) + more
        spaces = " ".join(
            f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table", "text")
        )
        sheet = (
            f'<office:spreadsheet><table:table table:name="Table">{body}</table:table></office:spreadsheet>'
        )
        with zipfile.ZipFile(tmp_path / "book.ods", "w", zipfile.ZIP_DEFLATED) as book:
            book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            book.writestr("META-INF/manifest.xml", "<manifest/>")
            book.writestr(
                "content.xml",
                f"<office:document-content {spaces}><office:body>{sheet}</office:body></office:document-content>",
            )
        return tmp_path / "book.ods"

    return write
