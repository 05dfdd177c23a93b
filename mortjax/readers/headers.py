"""What column names, titles and file names say about a table."""

import re
from collections.abc import Container, Iterable
from functools import lru_cache
from typing import Any

from mortjax.data.labels import known_sex
from mortjax.data.words import fold

# For each role, its usual names without case, accents or punctuation; the earlier wins when a table has two.
_NAMES = {
    "age": "age ages agegroup agegroups agegrp ageband ageclass agelabel ageinyears ageyears ageatdeath "
    "singleyearages fiveyearagegroups tenyearagegroups alter x agex exactage attainedage agelastbirthday "
    "ageinterval singleyearofage altersjahre altersgruppe altersgruppen vollendetesalter groupedage edad idade "
    "eta leeftijd alder ika wiek attainedages rowcolumn",
    "year": "year years calendaryear yearofdeath yr period timeperiod time jahr annee ano anno jaar ar vuosi rok "
    "periode periodo perioden tid zeit stichtag referencedate date kalenderjahr berichtsjahr sterbejahr calendaryears",
    "born": "yearofbirth birthyear birthcohort cohort generation yob geburtsjahr jahrgang anneedenaissance",
    "sex": "sex gender geschlecht sexe sexo sesso geslacht kon kjønn køn sukupuoli płec",
    "deaths": "deaths death numberofdeaths deathcount deathcounts ndeaths dxt dx ndx d gestorbene sterbefalle "
    "todesfalle deces defunciones obitos decessi morti overledenen doda døde kuolleet zgony",
    "exposure": "exposure exposures exposuretorisk exposedtorisk centralexposure personyears pyears expo "
    "ext ex e midyearpopulation meanpopulation averagepopulation population pop nx bevolkerung bevolkerungsstand "
    "einwohner poblacion populacao popolazione bevolking folkmangd medelfolkmangd folkemengde folketal befolkning "
    "vaesto ludnosc",
    "rate": "rate rates mx nmx mxt deathrate deathrates mortalityrate centraldeathrate tasademortalidad",
    "q": "qx nqx qxt q probdeath 1000q 1000qx",
    "survivors": "lx survivors",
    "population": "popname population pop country countryname countrycode location region state geo area",
}
NAMES = {role: names.split() for role, names in _NAMES.items()}
KEYS = ("age", "year", "sex", "population")
QUANTITIES = ("deaths", "exposure", "rate", "q", "survivors")
COUNTS = frozenset(["deaths", "exposure"])

_QUANTITY_WORDS = {
    "q": r"n?qx|q x|probabilit(y|ies) of (dying|death)|(death|mortality) ?prob(s|abilit(y|ies))|"
    r"sterbewahrscheinlichkeit(en)?|quotients? de mortalite|probabilit(a|e|ad) d[ei] (morte|deces|muerte)|"
    r"sterftekans(en)?|dodsrisk(er)?|riesgo de muerte",
    "survivors": r"lx|survivors|uberlebende|survivants|supervivientes|sopravviventi|sobreviventes|number surviving",
    "rate": r"c?mx|(death |mortality )?rates?",
    "life table": r"life tables?|[fmb]lt(per|coh)|sterbetafel",
    "exposure": r"c?exposures?( to risk)?|exposed to risk|person years|populations?( size)?|pops?|ext|"
    + "|".join(NAMES["exposure"][NAMES["exposure"].index("bevolkerung") :]),
    "deaths": r"deaths?|dxt|" + "|".join(NAMES["deaths"][NAMES["deaths"].index("gestorbene") :]),
}
_BOTH_SEXES = r"both sexes|persons|blt(per|coh)|life tables .* total(?!.*males?\b)"
# In a sentence, these labels of a sex are other words. Their accents tell them from män, Männer and donne.
_NO_SEX = re.compile(r"(?<![^\W_])([fmw]|man|fem|manner of|donné)(?![^\W_])", re.IGNORECASE)
# When heads were counted.
_KIND_WORDS = {
    "january": r"0?1(st|er|o)? ?(de )?(jan|enero|gennaio)[a-z]*|jan[a-z]*( ?0?1(st)?)?|"
    r"(start|beginning)( of( the)? year)?|jahres(anfang|beginn)|boy",
    "december": r"31(st)? ?(de )?(de[cz]|dic)[a-z]*|dec(ember)?( ?31(st)?)?|31 12|(year )?end( of( the)? year)?|"
    r"jahresende|eoy",
    "mid_year": r"mid( ?year)?|0?1(st)? ?jul[a-z]*|july?( ?1(st)?)?|30(th)? ?june?|june? ?30|mean|average",
    "initial": r"initial|(at )?exact age( x)?|^l ?x$",
}
# Only with its number is a day unmistakable, wherever it stands.
TURN = rf"\b(?=\d|jahres|\w+ 3?1\b)({_KIND_WORDS['january']}|{_KIND_WORDS['december']})\b"
OTHER_DAY = re.compile(  # a span, or the date of something other than a head count
    r"\b(boundar|gebietsstand|updated|extracted|published|released|downloaded|retrieved|mean of|average of)"
    rf"\w*( \w+){{0,4}} {TURN}( and {TURN})?|{TURN}( \d{{4}})?( to| through| bis)? {TURN}"
)
_TRIMMINGS = re.compile(
    rf"\b({'|'.join(_KIND_WORDS.values())}|number|no|total|counts?|observed|actual|central|resident|size|"
    r"estimates?|age specific|anzahl|antal|nombre|(in )?(thousands?|hundreds|millions)|1?000s|000|"
    r"per \d[\d ]*[a-z ]*|on|at|as|of|the|am|au)\b"
)
NOT_MORTALITY = re.compile(
    r"expectancy|lifexp|esperanza|lebenserwartung|esperance|improvement|projection scale|fertility|"
    r"(lapse|withdrawal|surrender|employment|participation|marriage|divorce|migration|incidence|prevalence|survival) "
    r"(rat|probabilit)\w+"
)
STATUS = re.compile(r"^[pr]$|\b(provisional|preliminary|revised|final)\b", re.IGNORECASE)
HMD_COHORTS = re.compile(r"\b(cohort \d+x\d+|c(mx|exposures)|[fmb]ltcoh)\b")
_BORN = (
    r"years? of birth|birth (year|cohort)|annee de naissance|geburtsjahr(gang)?|fodelsear|fodselsar|geboortejaar|"
    r"an+o d[ei] nasc(ita|imento)|ano de nacimiento"
)
# A period table has a cohort too, and migrants have generations.
_COHORT = "".join(f"(?<!{x} )" for x in ("hypothetical", "synthetic", "in the", "of the", "first", "second"))
_COHORT += r"([ck]oh?ort|genera(tion|tie|zion|cion))(?!e? fi[ck]ti)"
BY_BIRTH = re.compile(
    rf"\b(by|per|par|nach|efter|etter|naar|por)( \w+){{0,4}} ({_BORN})|\b(by|par|de|per|por|naar) {_COHORT}|"
    rf"^(\w+ )?({_BORN})s?$|^({_COHORT}\w*|born|gen) ?\d{{4}}$|\b(tabl|tavol|tabua)\w+ {_COHORT}|"
    rf"(coh ?(life)?|{_COHORT}\w* ?(\w+ )?)(tables?|tafel|[qlm]x\b|(death|mortality) (rates|probabilit)|born)",
    re.MULTILINE,
)
# These may only say whom a table is about, as "a cohort of pensioners" does.
NEAR_BIRTH = re.compile(rf"\b({_COHORT}|{_BORN}|born (in )?(the year|\d{{4}}))\w*")
TOTAL = re.compile(
    r"(grand|sub)?totals?|tot|(total)?all(ages|agegroups|years|causes|races|origins)?|sum|(ins)?gesamt|zusammen|"
    r"ensemble|tous(les)?ages|todaslasedades|totale|totaal(leeftijd)?|totalt?(alder|age)?|(alder)?ialt|yhteensa|ogołem"
)
_UNITS = {
    "cent": 100,
    "100k": 1e5,
    "mil": 1e3,
    "mille": 1e3,
    "thousand": 1e3,
    "hundred thousand": 1e5,
    "million": 1e6,
}
# Before a multiple, this tells a unit of counts from one of money, and from prose.
_COUNTED = r"(^(?=(in )?\w+$)|(population|exposure|death|person|figure|number)s? )(in |x ?)?"
_MULTIPLES = {
    1e6: rf"{_COUNTED}millions(?! of (?!pe))",
    1e5: rf"{_COUNTED}(hundred(s of)? thousands|100000s)",
    1e4: rf"{_COUNTED}(ten(s of)? thousands|10000s)",
    1e3: r"thousands?|1?000s|000|(in|x) ?1000|tausend|milliers",
    1e2: rf"{_COUNTED}(hundreds(?! of (?!pe))|00s|x ?100)",
}
_AGE_WORD = re.compile(r"(\w+ )?(age|alter|edad|idade|eta|leeftijd|alder)( [a-z]+){0,4}")
_NOT_AN_AGE = re.compile(
    r"\b(all|by|mean|median|average|specific|standardi\w+|adjusted|not|un[kbs]\w+|total|code|und|oder)\b"
)
_OTHER_AGE = re.compile(
    r"\b(issue|entry|inception|purchase|retirement|diagnosis|onset|baseline|mother|maternal|father|spouse|nearest|"
    r"next|a?nb|id|index|mid(point)?|months?|weeks?|days?|end|upper|max|to$|(?<!vollendete[mns] )lebensjahr)\b"
)
REGION = re.compile(  # the names of columns for parts of a country
    r"(regi[oa]+[ne]*|state|area|place|location|count?y|city|town|district|municip\w+|provin[cz]\w*|prefecture|"
    r"[ck]anton|departement|[ck]omm?un[ae]?|gemeinde|gemeente|(land)?kreis|bezirk|bundesland|ort|fylke|lan|"
    r"localauthority|territory|geography)(name|ofresidence)?"
)
_ABOUT_A_NUMBER = re.compile(
    r"\b(margin|error|se|lower|upper|confidence|ci|standardi[sz]ed|adjusted|flags?|log(it)?|ln|cumulative|ratio$)\b"
)


def held(keys: Container[str]) -> list[str]:
    """The quantities among the keys of a layout, or the columns of a table."""
    return [quantity for quantity in QUANTITIES if quantity in keys]


def text(cell: Any) -> str:
    """A cell as trimmed text; empty if it is blank."""
    if cell is None or (isinstance(cell, float) and cell != cell):
        return ""
    return str(cell).strip().strip('\ufeff\u200b"').strip()


def plain(name: Any) -> str:
    """A name without case, accents, spaces or punctuation."""
    return re.sub(r"[\W_]", "", fold(text(name)))


def words(name: str) -> str:
    """Lower-case words, separated by single spaces."""
    return " ".join(re.findall(r"[^\W_]+", fold(name)))


@lru_cache(maxsize=4096)
def key_named(name: str) -> str | None:
    """Age, year, sex or year of birth, if a column has one of their usual names or is called some kind of age."""
    if usual := next((role for role in (*KEYS[:3], "born") if plain(name) in NAMES[role]), None):
        return usual
    said = words(re.sub(r"\(.*\)", "", name))
    return (
        "age" if _AGE_WORD.fullmatch(said) and not (_NOT_AN_AGE.search(said) or quantity_in(said)) else None
    )


def is_other_age(name: str) -> bool:
    """Whether a column of ages may hold other than the age last birthday in years, as ``Issue age`` does."""
    return bool(_OTHER_AGE.search(_spaced(name)))


def may_be_mujeres(texts: Iterable[str]) -> bool:
    """Whether the M among some names or labels may stand for women, as it does in Spanish beside H or V."""
    said = {*words(" ".join(texts)).split()}
    return "m" in said and "f" not in said and bool(said & {"h", "sexo"} or {"v", "edad"} <= said)


@lru_cache(maxsize=4096)
def quantity_named(name: str) -> str | None:
    """The quantity that a column's name stands for, as ``Population on 1 January (thousands)`` does."""
    said = _spaced(name)
    if NOT_MORTALITY.search(said) or _ABOUT_A_NUMBER.search(said):
        return None
    for core in (plain(name), plain(_TRIMMINGS.sub("", said))):
        if found := next((quantity for quantity in QUANTITIES if core in NAMES[quantity]), None):
            is_rate = found == "deaths" and "per" in said.split() and scale_in(name, "rate") != 1
            return "rate" if is_rate else found
    if re.search(r"\bn?mx\b", said):
        return "rate"
    return mentioned if (mentioned := quantity_in(name)) in ("q", "survivors") else None


def _spaced(name: str) -> str:
    """The words of a name, even if they are run together as in ``PopJan1``."""
    return words(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|\d)", " ", name))


def says_person_years(name: str) -> bool:
    """Whether a name calls its numbers exposure, and not a population that may have been counted on a day."""
    return bool(re.search(r"expos|person ?years|pyears|^(expo|ext?|e)$", words(name)))


def kind_in(name: str) -> str | None:
    """The kind of exposure that a column's name gives."""
    found = [kind for kind, pattern in _KIND_WORDS.items() if re.search(rf"\b({pattern})\b", _spaced(name))]
    return next(
        (kind for kind in ("initial", "mid_year") if kind in found), found[0] if len(found) == 1 else None
    )


def kind_in_title(title: str) -> str | None:
    """The kind of exposure in a title or file name. A date counts only if it is next to the population."""
    people = _QUANTITY_WORDS["exposure"]
    link = r"( (on|at|as|of|the|am|au|a|al|op|den|per|zu|size|estimates?|residente))* "
    for line in map(_spaced, title.splitlines()):
        for kind, day in _KIND_WORDS.items():
            # A bare month before a year is the date of a download.
            when = rf"(?!(jan|dec|jul)[a-z]* \d{{4}})({day})"
            if re.search(rf"\b(wohn)?({people})(en)?{link}{when}\b|\b{when} ({people})\b", line):
                return kind
        if re.match(r"population by [a-z ]*age (at|on) (31(st)? dec|dec\w* 31)", line):
            return "december"
    return None


def scale_in(name: str, quantity: str) -> float:
    """What to multiply by, if a name says that counts are in thousands, say, or that rates are per 1,000."""
    said = re.sub(r"(?<=\d) (?=000)", "", _spaced(re.sub(r"[*\u00d7](?= ?10)", " x ", name)))
    if quantity in ("deaths", "exposure"):
        return next(
            (size for size, unit in _MULTIPLES.items() if re.search(rf"(?<!per )\b({unit})\b", said)), 1.0
        )
    if match := re.search(r"\b(?:per|pour|por|je|pro|pr|x) (10{2,6})\b|^(1000) ?q", said):
        return 1 / int(match[1] or match[2])
    if match := re.search(rf"(?<!\d )\b(?:per|pour|por|pro) ?({'|'.join(_UNITS)})\b", said):
        return 1 / _UNITS[match[1]]
    return 1e-3 if "\u2030" in name else 1e-2 if re.search(r"(?<![\d ])\s*%", name) else 1.0


def mentions(name: str, quantity: str) -> bool:
    """Whether a text has a word for a quantity."""
    return bool(re.search(rf"\b({_QUANTITY_WORDS[quantity]})\b", words(name)))


def quantity_in(name: str) -> str | None:
    """The one quantity that a title or a file name mentions."""
    said = words(name)
    found = [quantity for quantity in _QUANTITY_WORDS if mentions(said, quantity)]
    if len(found) > 1 and (who := re.search("(total|civilian) population|exposed to risk", said)):  # who died
        return quantity_in(said.replace(who[0], ""))
    if "q" in found and ("survivors" in found or re.search(r"\bmx\b", said)):
        return "life table"
    # Rates are of deaths in a population, so those words do not count against them.
    return found[0] if len(found) == 1 or (found and found[0] not in ("exposure", "deaths")) else None


def is_blend(name: str) -> bool:
    """Whether a title is that of a blend of the sexes, as in ``40% Male Blend``."""
    return bool(re.search(r"(male|gender|sex) blend", words(name)))


def sex_in(name: str) -> str | None:
    """The one sex that a title or a file name mentions."""
    if is_blend(name):
        return "total"
    found = {*map(known_sex, words(_NO_SEX.sub("", name)).split())} - {None, "total"}
    said = re.sub(r"(000|\bunits?) persons", "", words(name)) if found else words(name)  # a unit is no sex
    found |= {"total" for _ in re.finditer(rf"\b({_BOTH_SEXES})\b", said)}
    return found.pop() if len(found) == 1 else None


def place_in_sheet(name: str) -> str | None:
    """What is left of a sheet's name without its quantity and sex: ``UK`` in ``UK male deaths``."""
    sexes = filter(sex_in, re.findall(r"[^\W_]+", name))
    patterns = "|".join([*_QUANTITY_WORDS.values(), *sexes, _BOTH_SEXES, "number of|mid.?year"])
    return re.sub(rf"\b({patterns})\b", "", name.replace("_", " "), flags=re.IGNORECASE).strip(" ,-") or None


def place_in_title(title: str) -> str | None:
    """The country in a title of HMD's form, ``Sweden, Deaths (period 1x1)``."""
    match = re.search(
        r"^(.+?)\s*,\s*(Deaths?( rates)?|Exposures?( to risk)?|Population size|Life tables) \(", title, re.M
    )
    return " ".join(match[1].split()) if match else None
