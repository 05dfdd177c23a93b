"""Formulas that failed or were never calculated, which calamine would give as blanks or zeros."""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass

from mortjax.readers.notes import caution

# OpenDocument has no type for an error. It shows a code such as #N/A or Err:502, and stores "" or even 0.
_ODS_CODE = re.compile(rb"<text:p>(?:#[^<#\d][^<]*|[A-Za-z]+.?.?:5\d\d)</text:p>")
_ODS_COMMENT = rb"<office:annotation[^<]*(?:<(?!table:|/office:annotation>)[^<]*)*</office:annotation>\s*"
_ODS_ERROR = re.compile(
    rb'<table:table-cell (?![^<>]*office:value="(?!0"))(?=[^<>]*value-type)([^<>]*)>(?=\s*(?:%b)?%b)'
    % (_ODS_COMMENT, _ODS_CODE.pattern)
)
_NO_RESULT = re.compile(rb"</f>(?:</c>|<v>0?</v>|<v ?/>)")


@dataclass
class Formulas:
    """What a workbook's sheets have shown so far."""

    failed: bool = False
    blank_or_zero: bool = False

    def watch(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """Pass on a sheet's XML, so that it is unpacked once for all checks."""
        for chunk in chunks:
            self.failed |= b' t="e"' in chunk or bool(_ODS_CODE.search(chunk))
            self.blank_or_zero |= bool(_NO_RESULT.search(chunk))
            yield chunk


def with_errors_as_text(archive: zipfile.ZipFile) -> bytes:
    """A copy of a workbook whose errors are text, and so are reported with their line."""
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as rewritten:
        for part in archive.namelist():
            xml = archive.read(part).replace(b' t="e"', b' t="str"')
            rewritten.writestr(part, _ODS_ERROR.sub(_text_cell, xml))
    return copy.getvalue()


def _text_cell(error: re.Match[bytes]) -> bytes:
    extent = re.findall(rb'table:number-[\w-]+="\d+"', error[1])
    return b'<table:table-cell office:value-type="string" %b>' % b" ".join(extent)


def warn_if_uncalculated(name: str, archive: zipfile.ZipFile) -> None:
    """Libraries that write formulas store nothing or 0 as the result, and leave the work to whoever opens the file."""
    settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    if re.search(rb'fullCalcOnLoad="(?:1|true)"', settings):
        caution(
            name,
            "it is marked to be calculated when opened, and has formulas that are read as blank or 0, which may "
            "not be their results. Open it in a spreadsheet program, recalculate every formula, and save it.",
        )
