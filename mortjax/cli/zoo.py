"""Models by their names on the command line and in job files."""

import dataclasses
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import Any

from mortjax.modelling.model import Model
from mortjax.models.catalogue import CATALOGUE


def check_known(kind: str, name: str, known: Collection[str]) -> None:
    """Refuse a name that is not known, and suggest the nearest."""
    if name not in known:
        hint = "".join(f" Did you mean {close!r}?" for close in get_close_matches(name.lower(), known, 1))
        raise ValueError(f"Unknown {kind} {name!r}.{hint} The choices are: {', '.join(known) or 'none'}.")


def choose(name: str, options: Mapping[str, Any], engine: Mapping[str, Any]) -> tuple[Model, dict[str, Any]]:
    """The named model with these options, and the options of `fit`, both checked."""
    from mortjax.evaluation.backtests.tasks import check_fit

    spellings = {known.replace("-", ""): known for known in CATALOGUE}
    name = spellings.get(name.lower().replace("-", "").replace("_", ""), name)
    check_known("model", name, CATALOGUE)
    for option in options:
        check_known(f"option of {name}", option, _options(CATALOGUE[name]))
    values: dict[str, Any] = {key: tuple(x) if isinstance(x, list) else x for key, x in options.items()}
    try:
        model = dataclasses.replace(CATALOGUE[name], **values)
        check_fit(model, engine)
    except TypeError as error:  # here a mistake in what was typed, not in a program
        raise ValueError(str(error)) from error
    return model, dict(engine)


def listing() -> str:
    """Each model with its methods, and the call that makes it in Python."""
    rows = [("model", "methods (the default first)", "in Python, mortjax.models.")]
    rows += [(name, ", ".join(model.methods), as_call(model)) for name, model in CATALOGUE.items()]
    widths = [max(len(row[column]) for row in rows) for column in (0, 1)]
    return "\n".join(f"{name:{widths[0]}}  {methods:{widths[1]}}  {call}" for name, methods, call in rows)


def _options(model: Model) -> dict[str, Any]:
    """The options that text can set, with their defaults."""
    return {
        field.name: field.default
        for field in dataclasses.fields(model)
        if field.init and field.name != "priors"
    }


def as_call(model: Model) -> str:
    """The Python that makes a model from the command line's options."""
    given = {
        name: getattr(model, name)
        for name, default in _options(model).items()
        if getattr(model, name) != default
    }
    shown = ", ".join(
        f"{name}={value!r}" for name, value in given.items() if isinstance(value, str | int | float | tuple)
    )
    return f"{type(model).__name__}({shown})"
