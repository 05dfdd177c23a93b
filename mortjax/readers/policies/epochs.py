"""The day from which a file's program counts its dates."""

import datetime
import io
import re
import zipfile
from typing import NamedTuple

from mortjax.readers.frames import frame_format
from mortjax.readers.workbooks import ZIP


class Epoch(NamedTuple):
    """Day zero, and whose it is."""

    program: str
    day: datetime.date


EXCEL = Epoch("Excel", datetime.date(1899, 12, 30))
_OWN = {"Stata": Epoch("Stata", datetime.date(1960, 1, 1)), "R data": Epoch("R", datetime.date(1970, 1, 1))}
# How xlsx, OpenDocument and xls say that a workbook counts from 1904.
_FROM_1904 = re.compile(
    rb"""date1904=["'](1|true)|null-date[^>]*["']1904-01-01|\x22\0\x02\0\x01\0\x0e\0\x02\0"""
)


def epoch_of(name: str, content: bytes) -> Epoch:
    """The epoch that a readable file states or its format implies; Excel's usual one if there is none."""
    if kind := frame_format(name, content):
        return _OWN.get(kind, EXCEL)
    if content.startswith(ZIP):
        archive = zipfile.ZipFile(io.BytesIO(content))
        parts = {"xl/workbook.xml", "content.xml"} & {*archive.namelist()}
        content = b"".join(archive.open(part).read(2**20) for part in parts)
    return Epoch("Excel", datetime.date(1904, 1, 1)) if _FROM_1904.search(content[: 2**20]) else EXCEL
