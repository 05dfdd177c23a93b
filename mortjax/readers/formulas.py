"""Formulas that failed or were never calculated, which calamine would give as blanks or zeros."""

import io
import re
import zipfile
from collections.abc import Iterable

from mortjax.readers.notes import caution

# OpenDocument has no type for an error. It shows a code such as #N/A or Err:502, and stores "" or even 0.
_ODS_CODE = re.compile(rb"<text:p>(?:#[^<#\d][^<]*|[A-Za-z]+.?.?:5\d\d)</text:p>")
_ODS_ERROR = re.compile(
    rb'<table:table-cell (?![^<>]*office:value="(?!0"))(?=[^<>]*value-type)([^<>]*)>(?=\s*%b)'
    % _ODS_CODE.pattern
)
_NO_RESULT = re.compile(rb"</f>(?:</c>|<v>0?</v>|<v ?/>)")


def with_errors_as_text(content: bytes, chunks: Iterable[bytes]) -> bytes:
    """A zipped workbook whose errors are text, and so are reported with their line. ``chunks`` are its sheets' XML."""
    if not any(b' t="e"' in chunk or _ODS_CODE.search(chunk) for chunk in chunks):
        return content
    archive = zipfile.ZipFile(io.BytesIO(content))
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as rewritten:
        for part in archive.namelist():
            xml = archive.read(part).replace(b' t="e"', b' t="str"')
            rewritten.writestr(part, _ODS_ERROR.sub(_text_cell, xml))
    return copy.getvalue()


def _text_cell(error: re.Match[bytes]) -> bytes:
    extent = re.findall(rb'table:number-[\w-]+="\d+"', error[1])
    return b'<table:table-cell office:value-type="string" %b>' % b" ".join(extent)


def warn_if_uncalculated(name: str, archive: zipfile.ZipFile, chunks: Iterable[bytes]) -> None:
    """Libraries that write formulas store nothing or 0 as the result, and leave the work to whoever opens the file."""
    settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    if re.search(rb'fullCalcOnLoad="(?:1|true)"', settings) and any(map(_NO_RESULT.search, chunks)):
        caution(
            name,
            "it is marked to be calculated when opened, and has formulas that are read as blank or 0, which may "
            "not be their results. Open it in a spreadsheet program, recalculate every formula, and save it.",
        )
