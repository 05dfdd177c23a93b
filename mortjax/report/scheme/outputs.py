"""A scheme's valuation as a page and as a workbook. Neither names a member."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, PercentFormatter

from mortjax import __version__
from mortjax.actuarial.scheme.members import TERMS
from mortjax.actuarial.tables import JOINER
from mortjax.lifetables.forces import to_q
from mortjax.plots import canvas, ratios
from mortjax.report.figures import Picture, picture
from mortjax.report.page import template
from mortjax.report.scheme.work import LEVEL, Scheme
from mortjax.report.scope import Choice
from mortjax.results.groups import data_of, record
from mortjax.results.stored import fitted_rates

_RISKS = {
    "trend": "The trend",
    "level": "The scheme's level",
    "chance": "Chance",
    "together": "All three together",
    "standard_formula": "Standard formula",
}
_TAILS = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
_PAID_OUT = 0.999  # the share of the payments that the figure shows


def page(scheme: Scheme, cautions: Sequence[str], reword: Callable[[str], str]) -> str:
    """The page. ``cautions`` are the warnings that the work gave."""
    liability, found = scheme.valued["liability"].values, scheme.experience
    pictures = [
        picture(lambda ax, by=by: ratios.experience(found[by], ax=ax), f"Actual against expected, by {name}.")  # type: ignore[misc]
        for by, name in (("age_band", "age"), ("year", "year"), ("pension size", "size of pension"))
        if by in found
    ]
    if scheme.graduation is not None:
        pictures.append(
            picture(lambda ax: _graduation(scheme, ax), "The graduated table against the reference.")
        )
    return template("scheme/page.html", reword, money=_money).render(
        scheme=scheme,
        version=__version__,
        title=_title(scheme),
        simulated=scheme.source.startswith("simulated by mortjax"),
        fault=scheme.trend.fault if scheme.trend else "",
        # An outlying amount is one member's own.
        cautions=[
            re.sub(r"is as much as [\d,]+, where the median is [\d,]+", "is outlying", x) for x in cautions
        ],
        liability=liability.mean(),
        interval=np.quantile(liability, _TAILS) if np.ptp(liability) else None,
        pensions=scheme.valued["member_amount"].values.sum(),
        duration=float(scheme.valued["duration"]),
        risks={name: scheme.capital.loc[key] for key, name in _RISKS.items()},
        answer_pictures=_answer_pictures(scheme),
        experience=list(_experience_rows(scheme)),
        experience_pictures=pictures,
        choices=[*scheme.choices, *_benefits(scheme)],
        audit=list(_audit(scheme)),
    )


def summary(scheme: Scheme) -> list[tuple[str, Any]]:
    """The answer, as names and numbers."""
    liability = scheme.valued["liability"].values
    rows = [("Liability", float(liability.mean()))]
    if np.ptp(liability):
        rows += [(f"Liability, {100 * p:g}% point", float(np.quantile(liability, p))) for p in _TAILS]
    rows += [
        ("Capital over one year, 99.5%", scheme.capital.loc["together", "one_year"]),
        ("Capital by the standard formula", scheme.capital.loc["standard_formula", "one_year"]),
        ("Duration in years", float(scheme.valued["duration"])),
    ]
    if scheme.experience:
        rows.append(("Actual / expected, by amounts", scheme.experience[""]["ratio"].item()))
    return rows + [(f"Members {outcome}", count) for outcome, count in scheme.membership.account.items()]


def sheets(scheme: Scheme, cautions: Sequence[str]) -> dict[str, list[Sequence[Any]]]:
    """The workbook's rows, by sheet."""
    valued, year = scheme.valued, int(scheme.membership.date[:4])
    flows, worth = (
        valued[name].values.reshape(-1, valued.sizes["year"]) for name in ("cash_flow", "present_value")
    )
    paid = np.column_stack(
        [valued["year"], flows.mean(0), *np.quantile(flows, _TAILS, axis=0), worth.mean(0)]
    )
    q = to_q(valued["central_rate"].sel(table_year=year, method="nearest").values).T
    found: dict[str, list[Sequence[Any]]] = {
        "Summary": [
            ("Valued on", scheme.membership.date),
            *summary(scheme),
            *(("Warning", x) for x in cautions),
        ],
        "Cash flows": [
            ("Twelve months from", "Mean", *(f"{100 * p:g}% point" for p in _TAILS), "Present value")
        ],
        "Capital": [
            ("At 99.5%", "One year", "Run-off"),
            *((_RISKS[k], *x) for k, *x in scheme.capital.itertuples()),
        ],
        "Table": [(f"q in {year}, by age", *(name or "all" for name in valued["table"].values.tolist()))],
        "Members": [(f"{scheme.membership.in_force.unit.capitalize()} of the records", "Liability")],
        "Basis": [
            *((x.topic, x.chosen, x.reason) for x in (*scheme.choices, *_benefits(scheme))),
            *_audit(scheme),
        ],
    }
    found["Cash flows"] += paid.tolist()
    found["Table"] += np.column_stack([valued["age"], q]).tolist()
    found["Members"] += zip(
        valued["member"].values.tolist(), valued["by_member"].values.tolist(), strict=True
    )
    if scheme.experience:
        found["Experience"] = [("By amounts", "Group", *scheme.experience[""].columns)]
        found["Experience"] += [(by, group, *row.tolist()) for by, group, row in _experience_rows(scheme)]
    return found


def _title(scheme: Scheme) -> str:
    name = scheme.membership.in_force.name
    return "a simulated scheme" if name == "the DataFrame" else PurePath(name).name


def _money(amount: float) -> str:
    """To four digits or so, in the records' own currency."""
    size, unit = next(((s, u) for s, u in ((1e9, "bn"), (1e6, "m")) if abs(amount) >= s), (1, ""))
    return f"{amount / size:,.{0 if size == 1 else 1 if abs(amount) >= 100 * size else 2}f}{unit}"


def _experience_rows(scheme: Scheme) -> Iterator[tuple[str, str, pd.Series]]:
    for by, table in scheme.experience.items():
        for group, row in table.iterrows():
            yield by.replace("age_band", "age") or "all", str(group), row


def _benefits(scheme: Scheme) -> list[Choice]:
    given, columns = scheme.assumptions, scheme.membership.columns
    curve = pd.Series(given.interest)
    interest = ", ".join(f"{100 * x:g}%" + f" at {n:g} years" * (len(curve) > 1) for n, x in curve.items())
    terms = {name: columns.get(name, given.terms.get(name)) for name in TERMS}
    stated = [f"{name.replace('_', ' ')}: {one}" for name, one in terms.items() if one is not None]
    paid = f"Pensions are paid in advance, {given.frequency} times a year."
    return [
        Choice("Interest", interest, "These are effective annual spot rates.", "--interest"),
        Choice(
            "Benefits",
            ", ".join(stated) or "Level pensions in payment, on one life",
            paid,
            "--escalation, --spouse-share, --retirement-age",
        ),
    ]


def _audit(scheme: Scheme) -> Iterator[tuple[str, str]]:
    yield "Made by", f"mortjax {__version__}, with seed {scheme.assumptions.seed}"
    yield "Reference", scheme.source
    if scheme.trend is not None:
        yield "Hash of the reference", record(scheme.trend.fit)["data_hash"]
    if scheme.graduation is not None:
        yield "Hash of the experience", record(scheme.graduation)["data_hash"]
    yield "Hash of the members", scheme.valued.attrs["data_hash"]
    yield "Hash of the rates", scheme.valued.attrs["rates_hash"]


def _answer_pictures(scheme: Scheme) -> list[Picture]:
    flows = scheme.valued["cash_flow"]
    mean = flows.values.reshape(-1, flows.sizes["year"]).mean(0)
    flows = flows.isel(year=slice(int(np.searchsorted(mean.cumsum(), _PAID_OUT * mean.sum())) + 1))

    def payments(ax: Axes) -> None:
        canvas.chart(ax).fill_between(
            flows["year"], mean[: flows.sizes["year"]], color="C0", alpha=0.12, linewidth=0
        )
        canvas.band(ax, flows, [LEVEL], "C0")
        ax.set(xlabel="Year", ylabel="Pensions paid", ylim=0)
        ax.yaxis.set_major_formatter(
            lambda x, _: EngFormatter(sep="")(x).replace("M", "m").replace("G", "bn")
        )

    def capital(ax: Axes) -> None:
        shares, rows = scheme.capital / scheme.capital.attrs["liability"], np.arange(len(_RISKS))
        bars = [ax.barh(rows + shift, shares[x], 0.38) for x, shift in (("one_year", -0.2), ("run_off", 0.2))]
        ax.set_yticks(rows, list(_RISKS.values()))
        ax.invert_yaxis()
        ax.spines[["top", "right"]].set_visible(False)
        ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
        ax.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10])
        canvas.legend(ax, bars, ["One year", "Run-off"])

    return [
        picture(payments, "Expected payments in each twelve months, with any 95% interval."),
        picture(capital, "Capital at 99.5%, as a share of the liability."),
    ]


def _graduation(scheme: Scheme, ax: Axes) -> None:
    fitted, lines = fitted_rates(scheme.graduation).isel(year=-1), {}
    used = data_of(scheme.graduation)["deaths"].sum(
        [dim for dim in ("population", "year") if dim in fitted.coords]
    )
    fitted = fitted.sel(age=slice(*used["age"].values[used > 0][[0, -1]]))
    for number in range(fitted.sizes.get("population", 1)):
        own = fitted.isel(population=number, missing_dims="ignore")
        name = str(own["population"].item()) if "population" in own.coords else "all"
        source = scheme.reference.get(name.split(JOINER)[0]) or next(iter(scheme.reference.values()))
        reference = source.central.at(np.array([int(own["year"])]), own["age"].values)[0]
        lines[name] = canvas.band(
            canvas.chart(ax), own / xr.DataArray(reference, dims="age"), [LEVEL], f"C{number}"
        )
    ax.axhline(1, color="0.4", linewidth=1, linestyle="--")
    ax.set(xlabel="Age", ylabel="Graduated / reference")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    canvas.legend(ax, list(lines.values()), [name[:24] for name in lines])
