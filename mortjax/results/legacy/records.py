"""What an earlier result leaves unsaid."""

import json

from mortjax.modelling.default_priors import LEVEL
from mortjax.modelling.model import Model
from mortjax.results.groups import Result, group, record
from mortjax.results.legacy.revisions import at_revision
from mortjax.results.saved_model import from_json

#: Every model's default before format 3.
JUMP_OFF = "fitted"


def model_of(result: Result) -> Model:
    """The model that made a result, under the priors and in the form that it had then."""
    attrs = record(result)
    revision = attrs.get("revision")
    if revision is None:
        constants = {entry[2] for entry in json.loads(group(result, "prepared").attrs["layout"])}
        revision = 2 if LEVEL in constants else 1
    return at_revision(from_json(attrs["model_json"]), int(revision))


def keeps_its_draws(result: Result) -> bool:
    """Whether it is from before format 3. Its seeds then give the forecasts that they always gave."""
    return "revision" not in record(result)
