"""Seeded round trips: a random age, period or date is written in each known way, and read back."""

import datetime
import math
import random

import numpy as np
import pytest

import mortjax as mj
from mortjax.data.dates import split_date
from mortjax.data.labels import known_sex, parse_age, parse_year, without_shared_ends

pytestmark = pytest.mark.lowest

# {a} is the first age, {z} the last, and {n} the first of the next group.
SINGLE = (
    "{a}|{a}.0|X{a}|Y{a}|age {a}|{a} years|{a} year-olds|{a}-Jährige|{a} Jahre|{a} ans|{a} años|{a} anos|{a} anni|"
    "{a} jaar|{a} år|{a} lat|Aged {a}"
)
RANGE = (
    "{a}-{z}|{a} \u2013 {z}|{a} to {z} years|Y{a}-{z}|Y{a}T{z}|AGE{a}-{z}|From {a} to {z} years|[{a},{n})|{a}_{z}|"
    "{a} bis unter {n} Jahre|{a} bis {z} Jahre|{a} to under {n} years|{a}-<{n}|De {a} à {z} ans|De {a} a {z} años|"
    "da {a} a {z} anni|{a} tot {n} jaar|{a} t/m {z} jaar|{a}-{z} år|{a} - {z}|{a} à moins de {n} ans"
)
OPEN = (
    "{a}+|{a}+ years|{a} years and over|{a} or older|{a} plus|>={a}|\u2265 {a}|Y_GE{a}|AGE{a}PLUS|{a} Jahre und mehr|"
    "{a} Jahre und älter|ab {a}|{a} ans ou plus|{a} ans et plus|{a} y más años|{a} anni e più|{a} e oltre|"
    "{a} e mais anos|{a} jaar of ouder|{a}+ år|{a} år eller eldre|{a} år og derover|{a} lat i więcej|{a} -|[{a},Inf)"
)
UNDER = (
    "<{n}|< {n} years|Under {n}|Less than {n} years|Y_LT{n}|unter {n} Jahren|Moins de {n} ans|Menos de {n} años|"
    "fino a {z} anni|jonger dan {n} jaar|<={z}|{z} and under"
)


def disguised(label, rng):
    label = rng.choice([str, str.upper, str.lower])(label).replace(" ", rng.choice([" ", "  ", "\u00a0"]))
    return rng.choice(["", " "]) + label + rng.choice(["", " ", "\t"])


@pytest.mark.parametrize("seed", range(10))
def test_ages(seed):
    rng = random.Random(seed)
    for forms in (SINGLE, RANGE, OPEN, UNDER):
        for form in forms.split("|"):
            first, width = 0 if forms is UNDER else rng.randrange(111), rng.randrange(2, 20)
            label = disguised(form.format(a=first, z=first + width - 1, n=first + width), rng)
            expected = math.nan if forms is SINGLE else math.inf if forms is OPEN else width
            np.testing.assert_equal(parse_age(label), (first, expected), label)


@pytest.mark.parametrize("seed", range(10))
def test_periods(seed):
    rng = random.Random(seed)
    for form in (
        "{a}-{z}",
        "{a} \u2013 {z}",
        "{a}/{z}",
        "{a} / {z}",
        "{a}/{s}",
        "{a}-{s}",
        "X{a}.{z}",
        "{a} to {z}",
    ):
        first, width = rng.choice([1899, 1998, rng.randrange(1750, 2100)]), rng.randrange(2, 11)
        last = first + width - 1
        assert parse_year(disguised(form.format(a=first, z=last, s=str(last)[2:]), rng)) == (first, width)
    for form in (
        "{}",
        "{}.0",
        "X{}",
        "{} (provisional)",
        "{}*",
        "{} [note 2]",
        "mid-{}",
        "31.12.{}",
        "{}-01-01",
    ):
        np.testing.assert_equal(parse_year(disguised(form.format(first), rng)), (first, math.nan))


@pytest.mark.parametrize("seed", range(10))
def test_dates(seed):
    rng = random.Random(seed)
    for form in (
        "%Y-%m-%d",
        "%Y%m%d",
        "%d/%m/%Y",
        "%d.%m.%Y",
        "%d %B %Y",
        "%A, %B %d, %Y",
        "%d%b%Y",
        "%Y-%m-%dT08:30:00Z",
    ):
        date = datetime.date(1880, 1, 1) + datetime.timedelta(rng.randrange(60_000))
        found = split_date(disguised(date.strftime(form), rng))
        assert found == (date.year, date.month, date.day, not form.startswith(("%d/", "%d.")))


@pytest.mark.parametrize("seed", range(10))
def test_shared_ends_come_off_only_where_every_range_has_one(seed):
    rng = np.random.default_rng(seed)
    widths = rng.integers(2, 11, rng.integers(2, 12)).astype(float)
    lower, order = 1900 + np.cumsum(widths) - widths, rng.permutation(np.tile(np.arange(len(widths)), 2))
    for written in (widths, widths + 1):
        np.testing.assert_array_equal(without_shared_ends(lower[order], written[order]), widths[order])


def test_random_text_is_read_or_refused_but_never_crashes():
    rng = random.Random(0)
    pieces = [*"0159-+<>=/.,[]() \u00b2", "20", "2020", "to", "under", "Y_GE", "Jahre", "jan", "inf", "e"]
    read = 0
    for _ in range(3000):
        label = "".join(rng.choices(pieces, k=rng.randrange(5)))
        for parse in (parse_age, parse_year):
            try:
                lower, width = parse(label)
            except mj.DataError:
                continue
            read += 1
            assert lower >= 0 and not width < 1
    assert read > 100


@pytest.mark.parametrize(
    "label", ["-1", "4.5", "Y_OPEN", "3 months", "under 28 days", "9-5", "Total", "1-11 months"]
)
def test_what_is_no_age_is_refused(label):
    with pytest.raises(mj.DataError):
        parse_age(label)


def test_sexes_and_months_in_other_languages():
    assert [*map(known_sex, ["männlich", "Kvinnor", "Hombres", "Insgesamt", "Men+"])] == [
        "male",
        "female",
        "male",
        "total",
        "male",
    ]
    assert [split_date(text).month for text in ("3. März 2020", "1er août 1950", "2 de enero de 1999")] == [
        3,
        8,
        1,
    ]
