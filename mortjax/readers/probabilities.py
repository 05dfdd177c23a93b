"""Death rates from a life table's probabilities or survivors, at a constant force within each age group."""

from dataclasses import replace

import numpy as np

from mortjax.data.validation import FORCE
from mortjax.errors import DataError
from mortjax.readers.block import Block
from mortjax.readers.layout import as_text
from mortjax.readers.notes import caution, note


def as_rates(block: Block) -> Block:
    """A block of "q" or "survivors" as rates; any other as it is."""
    if block.quantity not in ("q", "survivors"):
        return block
    widths = block.age_widths
    grouped = (widths[np.isfinite(widths)] > 1).any()
    if block.quantity == "survivors":
        survival = _survival(block)
        note(block.source, "survivors l(x) became rates as ln(l(x) / l(x+n)) / n; the last age has none.")
    else:
        survival = 1 - _checked(block)
        note(
            block.source,
            "probabilities of dying q became rates as -ln(1 - q)" + (" / n." if grouped else "."),
        )
        if grouped:
            caution(
                block.source, "each q is taken to be of dying within its whole age group, not within a year."
            )
    if (survival[:, np.isfinite(widths)] == 0).any():
        note(
            block.source,
            "cells in which all die (q = 1) have no finite rate. Fits leave them out, and life tables end there.",
        )
    # All die in an open group, so a q below 1 there is for one year, if the others are.
    years = np.where(np.isfinite(widths), widths, np.nan if grouped else 1)
    rates = abs(np.log(np.where(survival > 0, survival, np.nan))) / years
    return replace(block, quantity="rate", values=rates, kind=FORCE, final_age=_final_age(block, survival))


def unit_advice(block: Block) -> str:
    """The layout that undoes the likeliest unit of rates or probabilities that are too large."""
    quantity = "q" if block.kind == FORCE else block.quantity
    usual = np.minimum(0.0003 + 0.008 * np.exp(0.095 * (block.ages - 60)), 0.7) + 0.01 * (block.ages == 0)
    # Sums lean on the oldest ages, where populations differ least.
    level = np.nansum(block.values) / (usual * ~np.isnan(block.values)).sum()
    unit = 100_000 if level > 15_000 else 100 if 30 < level < 200 and np.nanmax(block.values) <= 100 else 1000
    old = np.nan_to_num(block.values / usual)[:, block.ages >= 60]
    if old.any() and np.median(old[old != 0]) > 450_000:  # or the old would die at 4.5 times the usual rates
        unit = 1_000_000
    return f"If they are per {unit:,}, pass layout='{as_text([{'scale': {quantity: 1 / unit}}])}'."


def _final_age(block: Block, survival: np.ndarray) -> float:
    """The age from which a cell without a rate is one in which all die, or have died; infinite if none is."""
    closed = np.isfinite(block.age_widths)
    ended = np.logical_or.accumulate((survival == 0) & closed, axis=1)
    unknown = np.isnan(survival) & ~ended & closed & ~np.isnan(survival).all(1, keepdims=True)
    ages = block.ages[ended.any(0) & (block.ages > block.ages[unknown.any(0)].max(initial=-1))]
    return float(ages[0]) if len(ages) else np.inf


def _checked(block: Block) -> np.ndarray:
    if (bad := (block.values < 0) | (block.values > 1)).any():
        row, column = np.argwhere(bad)[0]
        raise DataError(
            f"{block.source} has a probability of dying of {block.values[row, column]:g} at age "
            f"{block.ages[column]} in {block.years[row]}, outside 0 to 1. "
            + (unit_advice(block) if block.values[row, column] > 1 else "Correct it, or leave it blank.")
        )
    return block.values


def _survival(block: Block) -> np.ndarray:
    alive = np.where(block.values > 0, block.values, np.nan)
    follows = block.ages[:-1] + block.age_widths[:-1] == block.ages[1:]
    survival = np.where(follows, block.values[:, 1:] / alive[:, :-1], np.nan)
    if (rising := survival > 1).any():
        row, column = np.argwhere(rising)[0]
        raise DataError(
            f"The survivors in {block.source} rise after age {block.ages[column]} in {block.years[row]}, which "
            "those of a life table cannot do. If they are head counts, name the column with "
            "columns={'exposure': ...} and say when they were counted with exposure_kind=."
        )
    return np.column_stack([survival, np.full(len(survival), np.nan)])
