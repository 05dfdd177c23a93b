"""One call of ``fit``: its jobs, how they are shared out, and the result that they make."""

import functools
import json
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mortjax.data.audit import fingerprint
from mortjax.data.order import warn_of_parameters
from mortjax.data.validation import covariates_of, validate
from mortjax.errors import ConvergenceWarning, ModelWarning, NotFiniteError, warn
from mortjax.inference import stacking
from mortjax.inference.checkpoint import Checkpoint, saved_options
from mortjax.inference.failures import BREAKDOWNS, Failure, attempt, report_skipped
from mortjax.inference.job import Job
from mortjax.inference.request import (
    BAYESIAN,
    OWN_ESTIMATORS,
    RESUMABLE,
    check_settings,
    choose_engine,
    fixed_values,
    warn_of_idle_priors,
)
from mortjax.inference.review import reviewed
from mortjax.inference.sizes import require_room
from mortjax.inference.stages import run_in_stages
from mortjax.inference.weights import cell_weights
from mortjax.modelling.checks import check_count
from mortjax.modelling.edits import edition
from mortjax.modelling.model import Model
from mortjax.modelling.populations import is_separate
from mortjax.modelling.protocols import Staged, takes_stacks
from mortjax.modelling.stacks import Apart, Members
from mortjax.results.groups import Result
from mortjax.results.legacy.checkpoints import resumed
from mortjax.results.outcome import Outcome
from mortjax.results.packing import Fitted, pack
from mortjax.runtime import compile as runtime
from mortjax.runtime.cancellation import deferring_interrupts, deferring_sigterm, interruptible
from mortjax.runtime.compile import take
from mortjax.runtime.digest import PYTHON, digest
from mortjax.runtime.parallel import batched_by, parallel_map, serial_blas

Tick = Callable[[float], None]


class Fitting:
    """A checked request. Its arguments are those of ``fit``."""

    def __init__(
        self,
        model: Model,
        data: xr.Dataset,
        method: str | None,
        seed: int,
        fixed: Mapping[str, Any] | None,
        weights: Any,
        precision: str,
        batching: str,
        log_likelihood: bool,
        checkpoint: Any,
        **options: Any,
    ) -> None:
        self.method, self.engine, self.options = choose_engine(model, method, options)
        if isinstance(model, Staged):
            self.engine = functools.partial(run_in_stages, self.engine)
        check_count("seed", seed, least=0)
        check_settings(model, self.method, precision, checkpoint, batching)
        warn_of_idle_priors(model, self.method)
        self.data = validate(data, covariates=True)
        self.fixed, self.weights = fixed_values(fixed), cell_weights(weights, self.data)
        if fixed:
            warn_of_parameters("fixed", fixed, model.dims, self.data)
        self.separate = is_separate(model, self.data)
        self.count = self.data.sizes["population"] if self.separate else 1
        self.settings: dict[str, Any] = {"method": self.method, "seed": int(seed), "precision": precision}
        self.batching, self.log_likelihood, self.checkpoint = batching, log_likelihood, checkpoint
        saved = None if checkpoint is None else saved_options(checkpoint, self.count)
        self.model, self._named = (model, {}) if checkpoint is None else resumed(model, saved)
        if checkpoint is not None and (code := edition(model)):
            self._named[f"definition of the model (in {PYTHON})"] = code
        own = self.options if self.method in OWN_ESTIMATORS else {}
        #: Whether populations with the same cells in use can be prepared as one array.
        self._whole = takes_stacks(self.model, **own) and not (
            self.fixed or checkpoint or covariates_of(self.data)
        )
        self._lone: dict[int, Job] = {}

    @contextmanager
    def running(self) -> Iterator[None]:
        """The precision, the batching and the handling of signals under which the work is done."""
        with (
            interruptible(),
            runtime.precision(self.settings["precision"]),
            batched_by(self.batching),
            serial_blas(),
            nullcontext() if self.checkpoint is None else deferring_sigterm(),
        ):
            yield

    def job(self, members: Members) -> Job:
        """That of one population, of all if they are fitted jointly, or of a stack that is prepared whole."""
        if np.ndim(members) == 0 and members in self._lone:  # so that its warnings are given once
            return self._lone[int(members)]
        own = self.data.isel(population=members) if self.separate else self.data
        weight = self.weights[members] if self.separate and self.weights is not None else self.weights
        years, seed = own.variables["year"].values, self.settings["seed"]
        if np.ndim(members):
            cells = self.model.cells(own, weight, stacked=True)
            return Job(self.model, cells, np.tile(years, (np.size(members), 1)), seed, members)
        job = Job(self.model, self.model.cells(own, weight, self.fixed), years, seed, members)
        if self.checkpoint is not None:
            arrays = job.cells.counts[:3], job.cells.ages, years, self.fixed
            named = self._named | self.settings | self.options
            if job.cells.others:
                named["set of covariates"] = digest(dict(sorted(job.cells.others.items())))
            saved = Checkpoint.of(self.checkpoint, int(members), named, arrays)
            saved.read()  # refuses another run's file before any work
            job = replace(job, checkpoints=(saved,))
        return self._lone.setdefault(int(members), job)

    def require_room(self, job: Job) -> None:
        """Refuse options under which the fits could not be held in memory."""
        require_room(job, self.method, self.options, self.count, self.log_likelihood)

    def fitted(self, job: Job, outcome: Outcome) -> Fitted:
        """An engine's outcome, reviewed."""
        return Fitted(job.stream, job.cells, *reviewed(job, self.method, outcome, self.log_likelihood))

    def run(self, on_error: str, tick: Tick) -> tuple[list[Fitted], list[Failure]]:
        """Fit the stacks, and then each population that is in none, in order."""
        fits = self._fit_stacks(on_error, tick) if self.separate else []
        left = np.ones(self.count, bool)
        for one in fits:
            left[one.members] = False
        tried = parallel_map(
            lambda index: self._attempt(lambda: self._fit(self.job(index), tick), index, on_error),
            np.flatnonzero(left).tolist(),
        )
        fits += [one for one in tried if isinstance(one, Fitted)]
        return fits, [one for one in tried if isinstance(one, Failure)]

    def _attempt(self, work: Callable[[], Any], index: int, on_error: str) -> Any:
        return attempt(work, self.data, index if self.separate else None, on_error)

    def _fit_stacks(self, on_error: str, tick: Tick) -> list[Fitted]:
        kinds = stacking.cells_in_use(self.data, self.weights)
        if self.method in OWN_ESTIMATORS:
            stacks = stacking.for_estimator(kinds) if self._whole else []
            return stacking.run_stacks(lambda members: self._fit(self.job(members), tick), stacks)

        def stacked_job(members: np.ndarray) -> Job:
            if self._whole and (kinds[members] == kinds[members[0]]).all():
                with suppress(Apart, *BREAKDOWNS):  # one by one, each gets its own warnings
                    return self.job(members)
            jobs = [self._attempt(functools.partial(self.job, i), i, on_error) for i in members.tolist()]
            if any(failed := [isinstance(one, Failure) for one in jobs]):
                raise Apart(np.array(failed))
            return Job.stacked(jobs)

        stacks = stacking.for_engine(self.count, kinds[0].size, self.options)
        return stacking.run_stacks(lambda members: self._fit(stacked_job(members), tick), stacks)

    def _fit(self, job: Job, tick: Tick) -> Fitted:
        members = len(np.unique(job.stream))
        job = replace(job, tick=lambda share: tick(members * share))
        self.require_room(job)
        if self.fixed and self.method in OWN_ESTIMATORS:
            job.unconstrain({})  # checks the values
        try:
            fitted = self.fitted(job, self.engine(job, **self.options))
        except NotFiniteError:
            raise
        except FloatingPointError as error:
            years = f"{job.years.min()}-{job.years.max()}"
            raise NotFiniteError(
                f"{type(self.model).__name__} cannot describe the data of {years}. {error}"
            ) from error
        job.tick(self.method not in RESUMABLE)  # those count their own chunks
        return fitted

    def result(self, fits: list[Fitted], failures: Sequence[Failure] = ()) -> Result:
        """The ArviZ result, after which each fit's cautions and problem are warned of."""
        data, skipped = self.data, report_skipped(failures, self.count)
        if skipped:
            kept = np.flatnonzero(~np.isin(data["population"].values, list(skipped)))
            fits = [one._replace(members=np.searchsorted(kept, one.members)) for one in fits]
            data = data.isel(population=kept)
        said = dict(sorted(pair for one in fits for pair in self._said(one)))
        fixed = {name: value.tolist() for name, value in self.fixed.items()}
        attrs = self.settings | {
            **({"skipped": json.dumps(skipped)} if skipped else {}),
            **({"fixed": json.dumps(fixed)} if fixed else {}),
            **({} if self.weights is None else {"weights_hash": fingerprint(self.weights)}),
            "problem": next((problem for _, problem in said.values() if problem), ""),
            "estimate": "posterior" if self.method in BAYESIAN else "point",
            "options": json.dumps(self.options, default=lambda value: np.asarray(value).tolist()),
        }
        with deferring_interrupts():  # the first result imports ArviZ
            result = pack(self.model, data, fits, attrs)
        for index, (cautions, problem) in said.items():
            where = f"{data.variables['population'].values[index]}: " if self.separate else ""
            for caution in cautions:
                warn(where + caution, ModelWarning, stacklevel=3)
            if problem:
                warnings.warn(where + problem, ConvergenceWarning, stacklevel=3)
        return result

    def _said(self, fit: Fitted) -> Iterator[tuple[int, tuple[list[str], str]]]:
        """The position, the cautions and the problem of each member that may have any."""
        members, cells, outcome, replayed = fit
        if not cells.stacked:
            yield int(members), (self.model.cautions(cells, replayed.values), str(outcome.problem))
            return
        problems, quiet = np.broadcast_to(outcome.problem, np.shape(members)), takes_stacks(self.model)
        for place in np.flatnonzero((problems != "") | (not quiet)):
            cautions = []
            if not quiet:
                own = take(replace(cells, stacked=False), place), take(replayed.values, np.s_[:, place])
                cautions = self.model.cautions(*own)
            yield int(np.take(members, place)), (cautions, str(problems[place]))
