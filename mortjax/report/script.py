"""The Python that remakes a report's numbers."""

from typing import Any

from mortjax.report.study import Study, first_scored


def script(study: Study, reading: str) -> str:
    """A whole program, given the expression that reads the data. Users' text enters it only through ``repr``."""
    scope, settings, best = study.scope, study.settings, study.best.candidate
    years, ages = scope.history["year"].values, scope.history["age"].values
    valued, tail = study.annuity["age"].values.tolist(), (1 - settings.level) / 2
    selection = f"year=slice({years[0]}, {years[-1]}), age=slice({ages[0]}, {ages[-1]})"
    if "population" in scope.history.dims:
        selection += f", population={scope.history['population'].values.tolist()!r}"
    lines = ["import mortjax as mj", "", f"data = {reading}", f"history = data.sel({selection})", ""]
    if study.design:
        known = f"history.where(~history['year'].isin({scope.skipped}))" if scope.skipped else "history"
        entries = [
            f"    {one.name!r}: "
            + (f"(mj.models.{one.call}, {one.options})," if one.options else f"mj.models.{one.call},")
            for one in study.candidates
        ]
        how = _keywords(
            **study.design._asdict(),
            by=["origin", "horizon", "age"],
            level=settings.level,
            draws=settings.draws,
            seed=settings.seed,
        )
        lines += ["models = {", *entries, "}", f"scores = mj.backtest(models, {known}, {how})"]
        lines += [f"scores = scores[scores['age'] >= {first_scored(scope.fitted, valued)}]", ""]

    fitting = _keywords(method=best.method, weights=scope.weights(best.absorbs), seed=settings.seed)
    forecasting = _keywords(
        horizon=study.period.sizes["year"], draws=settings.draws, jump_off=best.jump_off, seed=settings.seed
    )
    terms = _keywords(interest=settings.interest, frequency=settings.frequency)
    return "\n".join(
        [
            *lines,
            f"recent = history.sel(year=slice({int(scope.fitted['year'][0])}, None))",
            f"fit = mj.fit(mj.models.{best.call}, recent, {fitting})",
            f"out = mj.forecast(fit, {forecasting})",
            "print(mj.check(out))",
            "",
            f"period = mj.life_expectancy(out, {study.period['age'].values.tolist()})",
            f"cohort = mj.life_expectancy(out, {valued}, kind='cohort')",
            f"annuity = mj.annuity(out, {valued}, {terms})",
            "for values in (period, cohort, annuity):",
            f"    print(values.quantile([{tail:.6g}, 0.5, {1 - tail:.6g}], ('chain', 'draw')).to_series())",
        ]
    )


def _keywords(**arguments: Any) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in arguments.items() if value is not None)
