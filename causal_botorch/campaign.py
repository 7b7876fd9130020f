"""A method and the observations so far: the loop at the level of names."""

import secrets
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, cast

import pandas as pd
import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from . import checks
from .acquisition import table
from .acquisition.aim import Aim
from .diagnostics import Diagnosis, ModelCheck
from .errors import CausalBotorchWarning, InputError
from .levers import Setting
from .models.base import CausalModel
from .models.dag_blr import DAGBLRModel
from .models.prior import Prior
from .problem import Problem
from .recommendation import Recommendation
from .samples import Observation, index_of, sample_rows, stacked
from .seeding import seeded
from .spaces.base import Space, checked_space
from .spaces.pool import Pool
from .structure.mixture import DAGMixtureModel
from .structure.unknown import UnknownGraph


class Campaign:
    """Observe experiments, suggest the next ones, and recommend what to apply in the end.

    Args:
        problem: What is known and wanted.
        acquisition: "auto", "civ", "civ-ow", "ei", "ucb", "mi", "maxv", "cv", "greedy", "random", "thompson",
            or a factory of a BoTorch acquisition function. A factory is given the model, and by keyword
            whichever it takes of `target`, `space`, `n_samples`, `scale`, `X_pending`, `X_baseline` and `objective`.
        prior: "auto", "paper" or a `Prior`.
        seed: The same seed and data give the same suggestions. By default one is drawn, and kept as `seed`.

    Example:
        >>> campaign = Campaign(problem, seed=0)
        >>> campaign.observe({}, control_samples)
        >>> for setting in campaign.suggest(q=3):
        ...     campaign.observe(setting, run_experiment(setting))
        >>> campaign.recommend().setting
    """

    def __init__(
        self,
        problem: Problem,
        acquisition: str | table.Factory = "auto",
        prior: str | Prior = "auto",
        seed: int | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be a Problem, got {type(problem).__name__}.")
        self._factory = table.factory_of(acquisition)
        self._wanted = table.wanted_by(self._factory)
        self._problem, self._acquisition, self._prior = problem, acquisition, prior
        self._seed = secrets.randbits(31) if seed is None else checks.whole("seed", seed, least=0)
        self._model = self._empty_model()
        if problem.learn_effects:
            self._model._expect_doses(problem.space._typical_doses(self._model._levers))
        self._observations: list[Observation] = []
        self._n_samples = 0

    def _empty_model(self) -> CausalModel:
        problem = self._problem
        options = {name: getattr(problem, name) for name in ("levers", "noise_variance", "intercept", "learn_effects")}
        if isinstance(problem.graph, UnknownGraph):
            return DAGMixtureModel(problem.graph, prior=self._prior, seed=self._seed, **options)
        return DAGBLRModel(problem.graph, prior=self._prior, **options)

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def acquisition(self) -> str | table.Factory:
        return self._acquisition

    @property
    def prior(self) -> str | Prior:
        return self._prior

    @property
    def seed(self) -> int:
        return self._seed

    @property
    def model(self) -> CausalModel:
        """The BoTorch model of all observations so far."""
        return self._model

    @property
    def n_samples(self) -> int:
        """How many samples have been observed."""
        return self._n_samples

    @property
    def observations(self) -> list[tuple[Setting, pd.DataFrame]]:
        """Each setting that was observed, in order, with its rows."""
        levers = self._problem._levers
        columns = index_of(levers.variables).rename(None)
        return [
            (
                levers.setting(seen.setting, sparse=True),
                pd.DataFrame(seen.rows.numpy(), columns=columns, copy=True),
            )
            for seen in self._observations
        ]

    def __copy__(self) -> "Campaign":
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self), _observations=list(self._observations))
        return twin

    def observe(self, setting: Mapping[Any, float], samples: Any, *, n_samples: int = 1) -> None:
        """Add the samples of one experiment. A setting outside the space is still data.

        Args:
            setting: `{lever: dose}`, where absent means 0. `{}` is the control.
            samples: A DataFrame with a row per sample. Columns are matched by name, and others are ignored.
                NaN is a missing value: the row still teaches every regression that it can.
            n_samples: How many samples each row is the mean of.
        """
        levers = self._problem._levers
        row, rows = levers.row(setting), sample_rows(levers.variables, samples)
        self._add([Observation(row, rows, checks.whole("n_samples", n_samples))])

    def _add(self, observations: list[Observation]) -> None:
        """Update on several observations at once, which is faster than one at a time."""
        X, Y, counts = stacked(observations)
        model = cast(CausalModel, self._model.condition_on_observations(X, Y, n_samples=counts))
        if (gaps := Y.isnan()).any():
            warnings.warn(self._gap_message(gaps), CausalBotorchWarning, stacklevel=3)
        self._model, self._n_samples = model, self._n_samples + int(counts.sum())
        self._observations += observations

    def _gap_message(self, gaps: Tensor) -> str:
        variables, lost = self._problem.variables, gaps.clone()
        if isinstance(self._model, DAGBLRModel):
            structure = self._model._structure
            lost.index_add_(1, structure.edge_child, gaps[:, structure.edge_parent])
        counts = sorted(zip(lost.sum(0).tolist(), variables, strict=True), key=lambda pair: -pair[0])
        worst = [f"{name!r} {count}" for count, name in counts if count]
        return (
            f"{int(gaps.sum())} of {gaps.numel()} values are missing, in {int(gaps.any(1).sum())} of {len(gaps)} rows. "
            "A row is left out of the regression of a variable that it lacks, or whose parent it lacks. "
            f"Rows left out: {', '.join(worst[:8])}{', ...' * (len(worst) > 8)}."
        )

    def _rows(self, settings: Iterable[Mapping[Any, float]], what: str) -> list[Tensor]:
        if isinstance(settings, Mapping | str) or not isinstance(settings, Iterable):
            raise InputError(f"{what} must be a list of {{lever: dose}} dicts, got {settings!r}.")
        return [self._problem._levers.row(setting, f"Each of {what}") for setting in settings]

    def _baseline(self) -> Tensor:
        tried = [seen.setting for seen in self._observations] or [self._problem._levers.row({})]
        return torch.stack(tried).unique(dim=0)

    def _space(self, space: Space | None) -> Space:
        return self._problem.space if space is None else checked_space(space, self._problem._levers)

    def suggest(
        self, q: int = 1, pending: Iterable[Mapping[Any, float]] = (), *, space: Space | None = None
    ) -> list[Setting]:
        """The `q` settings to run next, chosen one after another. The campaign is unchanged.

        Args:
            q: How many.
            pending: Settings that are running, but not yet observed.
            space: Another space than the problem's, for this call.
        """
        problem, space, q = self._problem, self._space(space), checks.whole("q", q)
        rows = self._rows(pending, "pending")
        common = {
            "target": problem._target,
            "space": space,
            "n_samples": problem.n_samples,
            "scale": problem._scale,
        }
        try:
            with seeded(self._seed, self._n_samples):
                X_pending = torch.stack(rows) if rows else None
                acqf = table.build(
                    self._factory, self._wanted, self._model, self._baseline, X_pending=X_pending, **common
                )
            for place in range(q):
                # A seed for each place, so that a batch is the same whether it is asked for whole or in parts.
                with seeded(self._seed, self._n_samples, len(rows) + 1):
                    if place:
                        acqf.set_X_pending(torch.stack(rows))
                    rows.append(space.optimize(acqf)[0][0].detach())
        except UnsupportedError as error:
            raise InputError(f"The acquisition function cannot do this: {error}") from error
        return [problem._levers.setting(row, sparse=isinstance(space, Pool)) for row in rows[-q:]]

    def recommend(self, *, space: Space | None = None, shrink: bool | None = None) -> Recommendation:
        """The allowed setting whose mean is expected to be nearest to the target. It need not have been tried.

        Args:
            space: Another space than the problem's, for this call.
            shrink: Whether to use what is known of targets: that they often need few shifts, or are what one
                action of a pool gave. By default on with `prior="auto"`. Off, it is the paper's plain estimate.
        """
        problem = self._problem
        shrink = self._prior == "auto" if shrink is None else checks.flag("shrink", shrink)
        aim = Aim(self._model, problem._target, self._space(space), problem._scale, "Campaign")
        # With no data there is nothing to weigh the target against, and the labels decide.
        return Recommendation(aim, shrink=shrink and self._n_samples > 0, seed=self._seed)

    def predict(self, setting: Mapping[Any, float]) -> pd.DataFrame:
        """By variable, the "mean" under this setting, and the posterior "std" of that mean."""
        levers = self._problem._levers
        posterior: Any = self._model.posterior(levers.row(setting)[None])
        columns = {"mean": posterior.mean[0].numpy(), "std": posterior.variance[0].sqrt().numpy()}
        return pd.DataFrame(columns, index=index_of(levers.variables))

    def effects(self) -> pd.DataFrame:
        """What the levers do directly, by their labels and by the data, also where effects are not learned.

        There is a row for each labelled shift, and for each other effect that the data show. The columns are
        "lever", "variable", "nominal", "estimate", and the 95% interval "lower" to "upper", all per unit dose.
        """
        return Diagnosis(self._problem, self._prior, self._model, self._observations).effects()

    def check(self) -> ModelCheck:
        """Predict held-out samples, and warn where the data contradict a lever's label or the graph."""
        result = Diagnosis(self._problem, self._prior, self._model, self._observations).check()
        for message in result.warnings:
            warnings.warn(message, CausalBotorchWarning, stacklevel=2)
        return result

    def __repr__(self) -> str:
        problem = self._problem
        return (
            f"Campaign({len(problem.variables)} variables, {len(problem._levers)} levers, "
            f"acquisition={self._acquisition!r}, {self._n_samples} samples)"
        )
