"""Each publisher's layout: a small imitation with invented numbers, and the real file where it is at hand."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import mortjax as mj
from mortjax.cli import main
from mortjax.readers import options
from tests.manual import ROOT

pytestmark = [pytest.mark.filterwarnings("ignore::mortjax.errors.DataWarning"), pytest.mark.lowest]


@pytest.fixture
def file(tmp_path):
    def write(name, content, encoding="utf-8"):
        (tmp_path / name).write_text(content, encoding=encoding)
        return tmp_path / name

    return write


def cell(data, **at):
    return data.sel(at).to_array().values.tolist()


def grid(data):
    """The first year, the number of years, the number of ages, and the age that is open."""
    return (
        data["year"][0],
        data.sizes["year"],
        data.sizes["age"],
        data["age"][np.isinf(data["age_width"])].values.tolist(),
    )


def test_eurostat_tsv(file):
    def tsv(keys, rows):
        lines = [f"freq,unit,{keys},geo\\TIME_PERIOD\t2019 \t2020 \t2021 "]
        for age, values in rows.items():
            key = {"sex": "F", "age": age}
            lines += [
                f"A,NR,{','.join(key[k] for k in keys.split(','))},{geo}\t{values}"
                for geo in ("XA", "EU27_2020")
            ]
        return "\n".join(lines)

    deaths = {
        "TOTAL": "9 \t9 \t9 ",
        "UNK": "0 \t0 \t0 ",
        "Y1": "2 \t3 bep\t4 ",
        "Y2": "5.0 \t: b\t7 ",
        "Y_LT1": "1 \t1 \t1 ",
        "Y_OPEN": "20 \t26 p\t22 ",
    }
    people = dict.fromkeys(deaths, "100 \t200 e\t400 ")
    paths = file("estat_demo_magec.tsv", tsv("sex,age", deaths)), file("b.tsv", tsv("age,sex", people))
    with pytest.warns(mj.DataWarning, match="Y_OPEN start below age 3"):
        data = mj.read_table(*paths, populations="XA")
    np.testing.assert_array_equal(data["deaths"], [[1, 2, 5, 20], [1, 3, np.nan, np.nan]])
    assert (data["exposure"].sel(age=0).values.tolist(), data["sex"]) == ([150, 300], "female")
    with pytest.raises(mj.DataError, match="age reached"):
        mj.read_table(file("demo_mager.tsv", tsv("sex,age", deaths)), paths[1])


def test_eurostat_life_table_in_older_sdmx(file):
    values = {"DEATHRATE": 0.02, "LIFEXP": 20, "PROBDEATH": 0.0198, "PYLIVED": 9e4, "SURVIVORS": 9e4}
    rows = [
        f"ESTAT:DEMO_MLIFETABLE(1.0),A:Annual,{code}:Text,M:Males,Y{age}:{age} years,XA:Land,2020,{value},"
        for code, value in values.items()
        for age in (60, 61)
    ]
    data = mj.read_table(
        file("a.csv", "\n".join(["DATAFLOW,freq,indic_de,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG", *rows]))
    )
    assert (data["rate"].values.tolist(), data["sex"], data.attrs["label"]) == ([[0.02, 0.02]], "male", "XA")


def test_eurostat_specimens(formats_dir):
    data = mj.read_table(sorted(formats_dir.glob("eurostat*.tsv")))
    assert (data["population"].values.tolist(), data["sex"]) == (["RO", "SE", "UK"], "total")
    assert grid(data) == (1960, 65, 2, [100])
    assert cell(data, population="SE", year=2019, age=99) == [650, 1628.5]
    assert cell(data, population="RO", year=2022, age=100) == [618, 1444.5]
    for place, year, age in (
        ("UK", 2007, 99),
        ("RO", 2000, 100),
        ("SE", 1990, 100),
        ("SE", 1991, 100),
        ("UK", 2011, 100),
    ):
        assert np.isnan(cell(data, population=place, year=year, age=age)).all()


def test_eurostat_sdmx_specimen(formats_dir):
    path = formats_dir / "eurostat_demo_pjangroup_sdmx.csv"
    with pytest.raises(mj.DataError, match="matching deaths"):
        mj.read_table(path)
    keys = [["PL", "RO", "SE"], range(1998, 2025), [*range(100), "100+"]]
    data = mj.read_table(
        pd.DataFrame({"deaths": 1}, pd.MultiIndex.from_product(keys, names=["geo", "year", "age"])), path
    )
    assert grid(data) == (1998, 26, 18, [85])
    assert cell(data, population="PL", year=2021, age=65) == [5, 2471798]
    assert cell(data, population="SE", year=2019, age=85) == [16, 261931]
    assert cell(data, population="RO", year=2010, age=0) == [5, 1050792]


def test_un_rates(file):
    rows = [f"1\tA, B\t{age}\t0.03\t0.02\t0.01" for age in (0, 1, *range(5, 101, 5), 100)]
    path = file(
        "wpp2017_mxF.txt", "\n".join(["country_code\tcountry\tage\t2005-2010\t2010-2015\t2015-2020", *rows])
    )
    with pytest.warns(mj.DataWarning, match=r"from 2015 are the UN's projections.*years=\(2005, 2014\)"):
        data = mj.read_table(path)
    assert (grid(data), data["sex"], data.attrs["label"]) == ((2005, 3, 22, [100]), "female", "A, B")
    assert "projections" not in mj.read_table(path, years=(2005, 2014)).attrs["notes"]


def test_un_counts_are_in_thousands(file):
    def table(name, middle, values):
        rows = [
            f"1,Land,{year},{year + middle},{age},{values}" for year in (2020, 2021) for age in ("0-4", "5+")
        ]
        return "\n".join([f"LocID,Location,Time,MidPeriod,AgeGrp,{name}Male,{name}Female,{name}Total", *rows])

    paths = [
        file("a.csv", table("Death", 0.5, "0.25,0.5,0.75")),
        file("b.csv", table("Pop", 0.5, "10.5,20,30.5")),
    ]
    assert cell(mj.read_table(paths), year=2020, age=5) == [750, 30500]
    assert cell(mj.read_table(paths, sex="male"), year=2021, age=0) == [250, 10500]


def test_un_specimens(formats_dir):
    data = mj.read_table(formats_dir / "un_wpp2019_mxM.txt")
    assert (grid(data), data["sex"], data.sizes["population"]) == ((1950, 30, 22, [100]), "male", 10)
    assert (data["year_width"] == 5).all() and "from 2020 are the UN's projections" in data.attrs["notes"]
    for place, year, age, rate in (
        ("Japan", 1950, 65, 0.048042),
        ("Nigeria", 2015, 1, 0.01099),
        ("Sweden", 2010, 100, 0.51418623),
    ):
        assert cell(data, population=place, year=year, age=age) == [rate]

    data = mj.read_table(formats_dir / "un_wpp2024_life_table_abridged.csv.gz", sex=["female", "male"])
    assert grid(data.dropna("year")) == (2019, 3, 22, [100]) and (data["year_width"] == 1).all()
    for place, year, age, rate in (
        ("Japan female", 2023, 65, 0.005049),
        ("Japan female", 2023, 100, 0.412558),
        ("Nigeria male", 2019, 0, 0.086961),
    ):
        assert cell(data, population=place, year=year, age=age) == pytest.approx([rate], abs=5e-7)


def test_social_security_probabilities(file):
    path = file(
        "DeathProbsE_F_Hist_TR2024.csv", "Used in the 2024 Trustees Report\nYear,0,1,2\n2020,0.1,0.2,1\n"
    )
    data = mj.read_table(path)
    np.testing.assert_allclose(data["rate"], [[-np.log(0.9), -np.log(0.8), np.nan]])
    assert data["sex"] == "female"


def test_social_security_specimen(formats_dir):
    data = mj.read_table(formats_dir / "ssa_period_life_table_male_TR2020.csv")
    assert (list(data), grid(data), data["sex"]) == (["rate"], (1960, 58, 120, []), "male")
    for year, age, q in (
        (2017, 65, 0.016013),
        (2000, 90, 0.192574),
        (1960, 0, 0.029374),
        (2017, 119, 0.895041),
    ):
        assert cell(data, year=year, age=age) == pytest.approx([-np.log(1 - q)])


def test_destatis(file):
    deaths = "GENESIS-Tabelle: 12613-0003\nGestorbene: Deutschland;;;\n;;2020;2021\n" + "".join(
        f"{sex};{age};{values}\n"
        for sex in ("männlich", "weiblich", "Insgesamt")
        for age, values in (
            ("unter 1 Jahr", "1990;2010"),
            ("1-Jährige", "-;2"),
            ("2 Jahre und mehr", "5;6"),
            ("Insgesamt", "1;1"),
        )
    )
    flat = (
        "Statistik_Code;Zeit_Code;Zeit;1_Merkmal_Label;1_Auspraegung_Code;1_Auspraegung_Label;"
        "BEVSTD__Bevoelkerungsstand__Anzahl\n"
        + "".join(
            f"12411;STAG;31.12.{year};Altersjahre;ALT;{age};{10_000 * (year - 2018)}\n"
            for year in (2019, 2020, 2021)
            for age in ("unter 1 Jahr", "1 Jahr und mehr", "Insgesamt")
        )
    )
    paths = [file("a.csv", deaths, "latin-1"), file("b.csv", flat)]
    data = mj.read_table(paths)
    assert data.to_array().values.tolist() == [[[1990, 5], [2010, 8]], [[15_000] * 2, [25_000] * 2]]
    with pytest.raises(mj.DataError, match=r"b\.csv has no data for sex='male'"):
        mj.read_table(paths, sex="male")


def test_destatis_specimens(formats_dir):
    with pytest.warns(mj.DataWarning, match=r"only West Germany.*years=\(1991, None\)"):
        data = mj.read_table(sorted(formats_dir.glob("destatis*")))
    assert (grid(data), data["sex"]) == ((1971, 52, 86, [85]), "total")
    assert cell(data, year=2020, age=65) == [12120, 1028177.5]
    assert cell(data, year=2022, age=0) == [2345, 764517]
    assert cell(data, year=2022, age=85) == [434135, 2679115]


def test_statistics_canada(file):
    def table(rows):
        header = "REF_DATE,GEO,Age at time of death,Sex,Element,UOM,SCALAR_FACTOR,VALUE\n"
        start = '2018/2020,"Land, place of residence"'
        lines = [
            f'{start},"Age at time of death, {age} years",Males,{element},{unit},units,{value}'
            for element, unit, value in rows
            for age in (60, 61)
        ]
        return header + "\n".join(lines)

    life = [
        ("Number of deaths between age x and x+1 (dx)", "Number", 900),
        ("Margin of error of the death probability (m.e.(qx))", "Probability", 0.001),
        ("Death probability between age x and x+1 (qx)", "Probability", 0.01),
        ("Life expectancy (in years) at age x (ex)", "Years", 22),
    ]
    data = mj.read_table(file("a.csv", table(life)))
    np.testing.assert_allclose(data["rate"], -np.log(0.99))
    assert (data["year_width"].item(), data.attrs["label"]) == (3, "Land")
    with pytest.raises(mj.DataError, match=r"Life expectancy.*no deaths"):
        mj.read_table(file("a.csv", table(life[3:])))
    counts = [("Number of deaths", "Number", 50), ('"Mortality rate per 1,000 population"', "Rate", 12.5)]
    assert cell(mj.read_table(file("a.csv", table(counts))), year=2018, age=60) == pytest.approx([50, 4000])


def test_statistics_canada_specimen(formats_dir):
    data = mj.read_table(formats_dir / "statcan_13-10-0837_life_table_survivors.csv")
    assert (grid(data), data["sex"], data.attrs["label"]) == ((2020, 1, 111, [110]), "total", "Canada")
    np.testing.assert_allclose(
        data["rate"][0].sel(age=[0, 65, 90, 110]), [0.0043394, 0.0092648, 0.13230, np.nan], rtol=4e-5
    )


def test_weekly_deaths(file):
    weeks = [(2020, week) for week in range(1, 54)] + [(2021, week) for week in range(1, 30)]
    rows = [f"XA,{year},{week},b,{week % 2},4,5,{week % 2 / 100},0.2,0.1,0" for year, week in weeks]
    path = file(
        "stmf.csv",
        "\n".join(
            ["# A remark", "CountryCode,Year,Week,Sex,D0_84,D85p,DTotal,R0_84,R85p,RTotal,Forecast", *rows]
        ),
    )
    with pytest.warns(mj.DataWarning, match="partial year.*2021"):
        data = mj.read_table(path)
    np.testing.assert_allclose(data.to_array(), [[[27, 212]], [[5300, 1060]]])


def test_weekly_specimen(formats_dir):
    with pytest.warns(mj.DataWarning, match="partial year.*2024"):
        data = mj.read_table(formats_dir / "hmd_AUS_stmf_weekly.csv", sex=["female", "male"])
    assert grid(data) == (2015, 9, 5, [85]) and "forecast from 2022" in data.attrs["notes"]
    assert cell(data, population="male", year=2019, age=65) == pytest.approx([15880, 1117928.0], abs=0.05)
    assert cell(data, population="female", year=2020, age=85) == pytest.approx([38247, 323460.1], abs=0.05)


def xtbml(*tables, content='tc="78">Annuitant Mortality'):
    def table(axes):
        ys = '<Axis><Y t="{}">0.01</Y><Y t="{}">0.02</Y></Axis>'.format(
            *{"Age": (60, 61), "Year": (2000, 2001), "Duration": (1, 2)}[axes[-1]]
        )
        values = ys if len(axes) == 1 else "".join(f'<Axis t="{age}">{ys}</Axis>' for age in (60, 61))
        definitions = "".join(f"<AxisDef><AxisName>{axis}</AxisName></AxisDef>" for axis in axes)
        return f"<Table><MetaData>{definitions}</MetaData><Values>{values}</Values></Table>"

    about = f"<ContentType {content}</ContentType><TableName>Invented - Female</TableName>"
    body = f"<ContentClassification>{about}</ContentClassification>" + "".join(map(table, tables))
    return f'<?xml version="1.0"?><XTbML>{body}</XTbML>'


def test_xtbml(file):
    rates = -np.log([0.99, 0.98])
    data = mj.read_table(file("t.xml", xtbml(["Age", "Year"]), "utf-16"))
    np.testing.assert_allclose(data["rate"].sel(age=61), rates)
    assert (data["sex"], data["year"].values.tolist()) == ("female", [2000, 2001])
    with pytest.warns(mj.DataWarning, match="only the ultimate"):
        data = mj.read_table(file("t.xml", xtbml(["Age", "Duration"], ["Age"])), year=2015)
    np.testing.assert_allclose(data["rate"][0], rates)
    np.testing.assert_allclose(
        mj.read_table(file("t.xml", xtbml(["Age"], ["Age"])), sheet="2", year=2015)["rate"][0], rates
    )


LAUGHS = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(12))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            xtbml(["Age", "Year"], content='tc="22">Projection Scale'),
            "improvement scale, not a table of rates",
        ),
        (xtbml(["Age"], content='tc="5">Termination Voluntary'), "not of mortality"),
        (xtbml(["Age"]), "year="),
        (xtbml(["Age"], ["Age"]), "sheet='1'"),
        (xtbml(["Age", "Duration"]), "no table by age alone"),
        (xtbml(["Age"])[:-30], "not well-formed"),
        ('<?xml version="1.0"?><data/>', "not XTbML"),
        (f'<!DOCTYPE XTbML [<!ENTITY e0 "ha">{LAUGHS}]><XTbML>&e12;</XTbML>', "entities"),
        ('<!DOCTYPE XTbML [<!ENTITY e SYSTEM "other.txt">]><XTbML>&e;</XTbML>', "entities"),
    ],
    ids=lambda value: value[:30],
)
def test_xml_refusals(file, content, message):
    with pytest.raises(mj.DataError, match=message):
        mj.read_table(file("t.xml", content))


def test_oversized_xml_is_refused_before_it_is_parsed(file):
    with pytest.raises(mj.DataError, match="over the limit of 16 MiB"):
        mj.read_table(file("t.xml", "<XTbML>" + "<" * options.MAX_XML_BYTES))


@pytest.mark.slow
def test_the_manuals_commands_end_in_a_forecast(formats_dir, tmp_path):
    page = (ROOT / "docs" / "data.md").read_text(encoding="utf-8")
    commands = re.findall(r"^mortjax (forecast .*)", page, re.MULTILINE)
    assert len(commands) == 2
    for command, bounds in zip(commands, [(80, 83), (81, 84)], strict=True):
        words = [
            str(next(formats_dir.glob(f"*{Path(word).stem}*"))) if word.endswith(("csv", "txt")) else word
            for word in command.split()
        ]
        result = CliRunner().invoke(main, [*words, "--out", str(tmp_path)])
        assert result.exit_code == 0 and "Do not use" not in result.output
        assert bounds[0] < pd.read_csv(tmp_path / "life_expectancy.csv")["median"][0] < bounds[1]
