"""XTbML, the XML format of the Society of Actuaries' collection of tables."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from mortjax.errors import DataError
from mortjax.readers import options as limits
from mortjax.readers.headers import is_blend, sex_in
from mortjax.readers.notes import caution, note
from mortjax.readers.options import Options, listing
from mortjax.readers.table import Facts, Grid
from mortjax.readers.texts import decode

# The codes and the names of ContentType for mortality from all causes.
_MORTALITY = ("1", "2", "3", "4", "57", "78", "83", "84", "85")
_OF_MORTALITY = re.compile(r"mortality|^(CSO ?/ ?CET|Group Life|Life Table)$", re.IGNORECASE)
_IMPROVEMENT, _LIFE_TABLE = "22", "57"
#: Starts the note on a table whose ultimate rates were read without being asked for.
SELECT = "it is a select table"


class Document(NamedTuple):
    """A file's fields, and the cells of each of its tables."""

    root: Element
    grid: Callable[[Element], Grid]

    @property
    def title(self) -> str:
        return text_of(self.root.find("ContentClassification/TableName"))


def is_xml(content: bytes) -> bool:
    """Whether a file is XML other than a web page."""
    head = content[:2000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").lower()
    return bool(re.match(rb"<(\?xml|!--|!doctype|(\w+:)?xtbml)", head)) and not re.search(
        rb"<(!doctype )?html", head
    )


def read(name: str, document: Document, options: Options) -> Grid:
    """The file's table of q by age, or by age and calendar year."""
    (code, kind), title = _content_type(document.root), document.title
    if is_scale(document):
        raise DataError(
            f"{name} is an improvement scale, not a table of rates: it says how fast mortality falls. Read it "
            "with read_scale, and here the base table that it applies to."
        )
    if code not in _MORTALITY and not _OF_MORTALITY.search(kind) and options.holds is None:
        raise DataError(
            f"{name} is a table of {kind or 'unstated content'!r}, not of mortality. If it does hold probabilities "
            "of dying, pass holds='q'."
        )
    table = _chosen(name, document.root.findall("Table"), options)
    about, grid = text_of(table.find("MetaData/TableDescription")), document.grid(table)
    if any(text_of(step) not in ("", "0", "1") for step in table.findall("MetaData/AxisDef/Increment")):
        raise DataError(f"{name} gives only every few ages or years. Use a table that has each of them.")
    for code_word, birthday, gap in (("ANB", "nearest", "half a year"), ("AXB", "next", "a year")):
        if re.search(rf"\b{code_word}\b|{birthday} birthday", f"{title} {about}", re.IGNORECASE):
            caution(
                name,
                f"its ages are {birthday} birthday, so each is {gap} younger than that age last birthday.",
            )
    is_large = any(re.match(r"[1-9]\d", str(value)) for value in grid.cells[1:, -1])
    survivors = is_large and (code == _LIFE_TABLE or kind == "Life Table")
    facts = Facts(
        publisher="the Society of Actuaries",
        quantity="survivors" if survivors else "q",
        scale=unit_of(name, table),
        sex=sex_of(name, title, table),
        place=title or None,
    )
    return replace(grid, facts=facts)


def is_scale(document: Document) -> bool:
    """Whether a file holds improvements. A few scales are filed under the mortality that they apply to."""
    (code, kind), named = _content_type(document.root), document.title.startswith("Scale ")
    return code == _IMPROVEMENT or named or bool(re.search(r"projection scale|improvement", kind, re.I))


def sex_of(name: str, title: str, table: Element) -> str | None:
    """A table's sex. Its title wins a conflict, since some descriptions were copied from the other sex."""
    named, described = sex_in(title), sex_in(text_of(table.find("MetaData/TableDescription")))
    if {named, described} == {"female", "male"}:
        caution(name, f"its title says {named} and its description {described}. It is read as {named}.")
        return named
    return "total" if is_blend(title) else described or named


def unit_of(name: str, table: Element) -> float:
    """What a table's values must be multiplied by."""
    power = text_of(table.find("MetaData/ScalingFactor")) or "0"
    if not re.fullmatch(r"\d(\.0*)?", power):
        raise DataError(f"{name} has the ScalingFactor {power!r}, which is no power of ten from 0 to 9.")
    return 10.0 ** -float(power)


def parse(name: str, content: bytes, encoding: str | None) -> Document:
    if len(content) > limits.MAX_XML_BYTES:
        raise DataError(
            f"{name} is over the limit of {limits.MAX_XML_BYTES / 2**20:.0f} MiB for an XML file. Save its "
            "table as CSV."
        )
    try:
        root = ElementTree.fromstring(decode(name, content, encoding).lstrip(), forbid_dtd=True)
    except DefusedXmlException:
        raise DataError(
            f"{name} declares a DTD or entities, which XTbML never needs. They are refused as unsafe."
        ) from None
    except ParseError as error:
        raise DataError(f"{name} is not well-formed XML ({error}). Download it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]  # without its namespace
    if root.tag != "XTbML":
        raise DataError(f"{name} is XML, but not XTbML. Download the table as CSV.")
    return Document(root, partial(_grid, name))


def _chosen(name: str, tables: list[Element], options: Options) -> Element:
    usable = {
        str(i): table
        for i, table in enumerate(tables, 1)
        if sorted(axes_of(table)) in (["age"], ["age", "year"])
    }
    if not usable:
        axes = listing(dict.fromkeys(axis for table in tables for axis in axes_of(table)))
        raise DataError(
            f"{name} has no table by age alone, or by age and calendar year; its axes are {axes}."
            + " It is a select table, whose rates depend on the time since entry." * ("duration" in axes)
        )
    wanted = options.sheets or list(usable)
    if len(wanted) > 1 or wanted[0] not in usable:
        each = "; ".join(
            f"{i}: {text_of(table.find('MetaData/TableDescription'))[:80]}" for i, table in usable.items()
        )
        raise DataError(
            f"{name} has these tables: {each}. Choose one by its number, as in sheet={min(usable)!r}."
        )
    if len(usable) < len(tables):
        fact = "only the ultimate rates were read, since the select rates depend on the time since entry."
        if options.sheets:
            note(name, fact)
        else:
            caution(name, f"{SELECT}, and {fact} If those are what you want, pass sheet={wanted[0]!r}.")
    return usable[wanted[0]]


def axes_of(table: Element) -> list[str]:
    return [*map(_axis_name, table.findall("MetaData/AxisDef"))]


def _axis_name(axis: Element) -> str:
    """Years that do not start with four digits are those since entry."""
    name = (text_of(axis.find("AxisName")) or axis.get("id", "")).casefold()
    if re.fullmatch(r"(calendar )?years?", name) and len(text_of(axis.find("MinScaleValue"))) in (0, 4):
        return "year"
    return "age" if name == "attained age" else name.replace("year", "duration")


def _grid(name: str, table: Element) -> Grid:
    """A header, and a row for each value. The outer axis is on ``Axis`` elements, and the inner on ``Y``."""
    header = [*axes_of(table), "value"]
    rows = (
        [outer.get("t", ""), value.get("t", ""), text_of(value)][-len(header) :]
        for outer in table.findall("Values/Axis")
        for value in outer.iter("Y")
    )
    cells = np.array([header, *rows], dtype=object)
    return Grid(name, cells, np.arange(len(cells)) + 1, delimiter=",")


def _content_type(root: Element) -> tuple[str | None, str]:
    element = root.find("ContentClassification/ContentType")
    return None if element is None else element.get("tc"), text_of(element)


def text_of(element: Element | None) -> str:
    return "" if element is None else " ".join("".join(element.itertext()).split())
