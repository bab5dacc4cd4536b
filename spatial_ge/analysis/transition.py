"""The effects of a policy in each generation between its announcement and its steady state."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from spatial_ge.analysis.measures import compute_income_equivalent
from spatial_ge.analysis.outcomes import (
    OUTCOMES,
    compare,
    compute_amounts_with_yield,
    compute_budgeted_amounts,
)
from spatial_ge.analysis.outlay import is_cost_known
from spatial_ge.analysis.place_tables import tabulate_neighborhood_measures, tabulate_states
from spatial_ge.arguments import is_finite_number
from spatial_ge.array_types import Array
from spatial_ge.errors import InputError
from spatial_ge.model.core.generation import Generation
from spatial_ge.model.core.path import PathInputs
from spatial_ge.model.economy import Economy
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.feedback import Feedback, create_map_inputs
from spatial_ge.model.precision import compute_in_float64
from spatial_ge.model.stability import require_stable_baseline
from spatial_ge.model.steady_state import solve
from spatial_ge.model.transition import build_schedule, check_horizon, compute_max_horizon, solve_path
from spatial_ge.model.xarray_export import convert_generation_to_xarray
from spatial_ge.progress import log_progress
from spatial_ge.solvers.tracing import get_array_namespace, is_traced, skip_if_traced

if TYPE_CHECKING:
    import xarray as xr

GENERATION_YEARS = 25.0
DISCOUNT_RATE = 0.03
# A path has reached its steady state once the distance in log population is within both tolerances. The relative
# tolerance applies to the largest distance along the path.
_DISTANCE_ATOL = 1e-3
_DISTANCE_RTOL = 0.05
_HORIZON_STEP = 30  # Automatic horizons are multiples of this, which limits the number of compilations.
_HORIZON_MARGIN = 1.25  # Convergence slows along a path, so an extrapolated horizon is too short.
_OVERVIEW_GENERATIONS = (1, 2, 3, 5, 10)
_NEIGHBORHOOD_COLUMNS = (
    "college_rate_low_pp",
    "college_rate_high_pp",
    "population_pct",
    "rent_pct",
    "funding_pct",
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TransitionResults:
    """Generations 1 to T after a policy is announced. Every change is measured from `baseline`."""

    baseline: Equilibrium
    end: Equilibrium  # the policy's steady state
    path: Generation  # each array has a first axis of length T
    residual: Array  # the largest change of any log L or V̄ in one plain sweep of the whole path
    sweeps: Array
    converged: Array
    earlier: tuple[Economy, ...] = ()  # the economies of the first generations, before that of `end` applies
    generation_years: Array = GENERATION_YEARS
    discount_rate: Array = DISCOUNT_RATE

    def __len__(self) -> int:
        return len(self.path.output)

    def generation(self, number: int) -> Generation:
        """Return generation `number`, counted from 1, for use in `compare` or as the `start` of another path."""
        if number not in range(1, len(self) + 1):
            raise InputError(f"number must be a generation from 1 to {len(self)}; got {number!r}.")
        return jax.tree.map(lambda rows: rows[int(number) - 1], self.path)

    def outcomes(self) -> pd.DataFrame:
        """Tabulate the outcomes of `compare`, with one row for each generation."""
        rows = [compare(self.baseline, self.generation(number)) for number in self._generation_index]
        return pd.DataFrame(rows, self._generation_index, dtype=float)

    def amounts(self) -> pd.DataFrame:
        """Tabulate the yearly values of `amounts`, with one row for each generation."""
        stages = [self._attach_economy(number) for number in self._generation_index]
        rows = [compute_budgeted_amounts(self.baseline, stage) for stage in stages]
        table = pd.DataFrame(rows, self._generation_index, dtype=float)
        table.loc[[not is_cost_known(self.baseline.economy, stage.economy) for stage in stages], "outlay"] = (
            np.nan
        )
        return table

    def years(self) -> pd.Series:
        """Compute the year in which each generation begins, counted from the announcement."""
        return pd.Series(
            float(self.generation_years) * np.arange(len(self)), self._generation_index, name="year"
        )

    @property
    def cost_known(self) -> bool:
        """Whether a budget finances every change. The outlay is NaN in any generation for which this is false."""
        return all(
            is_cost_known(self.baseline.economy, economy) for economy in (*self.earlier, self.end.economy)
        )

    @property
    @compute_in_float64
    def present_welfare_pct(self) -> Array:
        """The percent increase in every generation's income that is equivalent to the path, at the discount rate.

        This is a planner's sum. Parents' welfare already includes their children's, which is therefore counted again.

        The value is 100 (exp(G) − 1), where G is the weighted mean of log(1 + `welfare_pct` / 100). Generation t has
        the weight (1 − δ) δ^(t−1), with δ = 1 / (1 + `discount_rate`) ^ `generation_years`, and generations after the
        last take the values of the steady state. `earnings_per_dollar` uses the same weights.
        """
        xp, young = get_array_namespace(self), self.baseline.young
        values = xp.concatenate([xp.asarray(self.path.adult_value), xp.asarray(self.end.adult_value)[None]])
        gains = ((values - self.baseline.adult_value) * young).sum((1, 2)) / young.sum()
        return compute_income_equivalent(self._compute_discount_weights() @ gains)

    @property
    @compute_in_float64
    def earnings_per_dollar(self) -> float | None:
        """The discounted change in output over the discounted outlay, or None if that is unknown or not positive."""
        stages = [*map(self._attach_economy, self._generation_index), self.end]
        rows = [compute_amounts_with_yield(self.baseline, stage) for stage in stages]
        output, outlay = self._compute_discount_weights() @ [(row["output"], row["outlay"]) for row in rows]
        return float(output / outlay) if self.cost_known and outlay > 0 else None

    def distance(self) -> pd.Series:
        """Compute, for each generation, the largest absolute difference of a log population from that of `end`."""
        differences = np.asarray(self.path.log_population) - np.asarray(self.end.log_population)
        return pd.Series(np.abs(differences).max((1, 2)), self._generation_index, name="distance")

    def by_neighborhood(self) -> pd.DataFrame:
        """Tabulate changes by neighborhood in the first generation, the last generation and the new steady state."""
        return self._concat_by_stage(
            functools.partial(tabulate_neighborhood_measures, leading_columns=_NEIGHBORHOOD_COLUMNS)
        )

    def by_state(self) -> pd.DataFrame:
        """Tabulate the columns of `Study.by_state` in the first generation, the last and the new steady state."""
        return self._concat_by_stage(tabulate_states)

    def generations_needed(self) -> int | None:
        """Estimate the horizon that reaches the steady state, by extrapolating the rate of convergence.

        The result is the path's own length if it has reached the steady state, and None if it is too short to
        estimate a rate.
        """
        distance = self.distance().to_numpy()
        initial_distance = np.abs(
            np.asarray(self.baseline.log_population) - np.asarray(self.end.log_population)
        )
        # The initial distance is 0 for a policy that is repealed, so the maximum is taken over the path too.
        max_distance = max(initial_distance.max(), distance.max())
        solver_error = 1e3 * max(
            float(self.residual), float(self.end.residual), float(self.baseline.residual)
        )
        tolerance = min(_DISTANCE_ATOL, max(_DISTANCE_RTOL * max_distance, solver_error, 1e-9))
        if distance[-1] <= tolerance:
            return len(self)
        # The terminal condition distorts the last three generations, so the rate is measured before them.
        if len(self) >= 8 + len(self.earlier) and (convergence_rate := distance[-4] / distance[-5]) < 1:
            return math.ceil(len(self) + math.log(tolerance / distance[-1]) / math.log(convergence_rate))
        return None

    @property
    def is_horizon_too_short(self) -> bool:
        """Whether the last generation has not yet reached the steady state."""
        return self.generations_needed() != len(self)

    def summary(self) -> dict[str, object]:
        """Collect the outcomes of each generation and of `end`, and the solver's status, as built-in types."""
        earnings_per_dollar = self.earnings_per_dollar
        return {
            "generations": self.outcomes().to_dict("records"),
            "steady_state": {name: float(value) for name, value in compare(self.baseline, self.end).items()},
            "present_welfare_pct": float(self.present_welfare_pct),
            **({} if earnings_per_dollar is None else {"earnings_per_dollar": earnings_per_dollar}),
            "generation_years": float(self.generation_years),
            "discount_rate": float(self.discount_rate),
            "amounts": self.amounts().replace({np.nan: None}).to_dict("records"),
            "cost_known": self.cost_known,
            "residual": float(self.residual),
            "sweeps": int(self.sweeps),
            "distance_from_steady_state": float(self.distance().iloc[-1]),
            "horizon_too_short": self.is_horizon_too_short,
        }

    def overview(self) -> pd.DataFrame:
        """Tabulate the outcomes, by title, in generations 1, 2, 3, 5, 10 and T, and in the steady state."""
        columns = {
            name: compare(self.baseline, stage) for name, stage in self._select_overview_stages().items()
        }
        return pd.DataFrame(columns, dtype=float).rename(index=OUTCOMES)

    def to_xarray(self) -> "xr.Dataset":
        """Convert every price, quantity and outcome to one dataset with the dimension `generation`."""
        import xarray as xr

        template = convert_generation_to_xarray(self.generation(1), self.baseline.economy.places)
        variables = {
            name: (("generation", *variable.dims), np.asarray(getattr(self.path, str(name))), variable.attrs)
            for name, variable in template.items()
        }
        dataset = xr.Dataset(variables, template.coords, template.attrs)
        dataset = dataset.assign(self.outcomes().join([self.distance(), self.years()]).to_xarray())
        return dataset.assign(residual=float(self.residual), sweeps=int(self.sweeps))

    @property
    def _generation_index(self) -> pd.Index:
        return pd.Index(np.arange(1, len(self) + 1), name="generation")

    def _compute_discount_weights(self) -> Array:
        """Compute the present-value weights, (T + 1,), of each generation and of the steady state. They sum to 1."""
        xp = get_array_namespace(self)
        discount_factor = (1 + xp.asarray(self.discount_rate)) ** -xp.asarray(self.generation_years)
        return discount_factor ** np.arange(len(self) + 1) * xp.append(
            xp.full(len(self), 1 - discount_factor), 1.0
        )

    def _attach_economy(self, number: int) -> Equilibrium:
        """Combine generation `number` with the economy that applies to it, which measures in money require."""
        economy = self.earlier[number - 1] if number <= len(self.earlier) else self.end.economy
        return dataclasses.replace(self.end, **vars(self.generation(number)), economy=economy)

    def _select_overview_stages(self) -> dict[str, Equilibrium]:
        """Select the generations that overviews show, followed by the steady state, by column title."""
        numbers = sorted({number for number in (*_OVERVIEW_GENERATIONS, len(self)) if number <= len(self)})
        return {**{str(number): self._attach_economy(number) for number in numbers}, "Steady state": self.end}

    def _concat_by_stage(self, tabulate: Callable[[Equilibrium, Equilibrium], pd.DataFrame]) -> pd.DataFrame:
        """Concatenate the tables of the first and last generations and of the steady state, by `stage`."""
        stages = {
            "first": self._attach_economy(1),
            "last": self._attach_economy(len(self)),
            "steady_state": self.end,
        }
        tables = {name: tabulate(self.baseline, stage) for name, stage in stages.items()}
        return pd.concat(tables, names=["stage"]).reset_index(level=0).reset_index(drop=True)


@compute_in_float64
def solve_transition(
    economy: Economy | Sequence[Economy],
    baseline: Equilibrium,
    generations: int | None,
    *,
    start: Generation | None,
    generation_years: float,
    discount_rate: float,
    tol: float,
    max_sweeps: int,
    feedback: Feedback | None,
    progress: bool,
) -> TransitionResults:
    """Validate the arguments of `sg.transition`, and solve the new steady state and the path to it.

    If `generations` is None, the horizon is extended until the path reaches the steady state or the memory limit.
    """
    economies = _coerce_economies(economy, baseline)
    start = baseline if start is None else start
    _check_start(start, baseline)
    _require_positive("generation_years", generation_years)
    _require_positive("discount_rate", discount_rate)
    horizon = _round_horizon(len(economies), economies[-1]) if generations is None else generations
    check_horizon(horizon, economies[-1])
    if horizon < len(economies):
        raise InputError(
            f"generations must be at least the length of the schedule, {len(economies):,}; got {horizon:,}."
        )
    require_stable_baseline(baseline)

    log_progress("Solving the new steady state")
    end = solve(economies[-1], baseline, tol=tol, max_sweeps=max_sweeps, feedback=feedback, progress=progress)
    map_inputs = create_map_inputs(end.economy, feedback)
    inputs = PathInputs(map_inputs, start.young, end.unknowns, build_schedule(economies))
    while True:
        log_progress(f"Solving the {horizon:,} generations that lead to it")
        path = solve_path(inputs, tol, int(horizon), max_sweeps, bool(progress), end.economy.places)
        results = TransitionResults(
            baseline, end, *path, tuple(economies[:-1]), generation_years, discount_rate
        )
        if generations is not None or is_traced(results):
            return results
        required_horizon = results.generations_needed() or 2 * horizon
        if horizon in (required_horizon, compute_max_horizon(end.economy)):
            return results
        horizon = _round_horizon(_HORIZON_MARGIN * required_horizon, end.economy)


def _coerce_economies(economy: object, baseline: object) -> list[Economy]:
    """Convert `economy` to a list of economies, and require each to have the places of the equilibrium `baseline`."""
    if not isinstance(baseline, Equilibrium):
        hint = " Pass a generation of an earlier path as start." if isinstance(baseline, Generation) else ""
        raise InputError(
            f"baseline must be an Equilibrium, as returned by solve; got {type(baseline).__name__}.{hint}"
        )
    economies = []
    for number, item in enumerate(economy if isinstance(economy, list | tuple) else [economy], 1):
        if not isinstance(item, Economy):
            raise InputError(f"economy must be an Economy or a list of them; got {type(item).__name__}.")
        if not item.places.has_same_layout(baseline.economy.places):
            raise InputError(
                f"The economy of generation {number} must have the places of baseline, in the same order; "
                f"got {item.places!r} and {baseline.economy.places!r}."
            )
        economies.append(item)
    if not economies:
        raise InputError("economy must be an Economy or a non-empty list of them; got an empty list.")
    return economies


def _check_start(start: object, baseline: Equilibrium) -> None:
    """Raise `InputError` unless `start` is one generation with the array shapes of `baseline`."""
    requirement = "start must be one generation of the places of baseline, such as path.generation(3)"
    if not isinstance(start, Generation):
        raise InputError(f"{requirement}; got {type(start).__name__}.")
    for name in ("population", "young"):
        shape, expected_shape = np.shape(getattr(start, name)), np.shape(getattr(baseline, name))
        if shape != expected_shape:
            raise InputError(f"{requirement}; got {name} of shape {shape}, expected {expected_shape}.")


@skip_if_traced
def _require_positive(name: str, value: float) -> None:
    if not (is_finite_number(value) and value > 0):
        raise InputError(f"{name} must be a finite number > 0; got {value!r}.")


def _round_horizon(generations: float, economy: Economy) -> int:
    """Round `generations` up to a multiple of `_HORIZON_STEP`, within the memory limit for `economy`."""
    return min(_HORIZON_STEP * math.ceil(generations / _HORIZON_STEP), compute_max_horizon(economy))
