"""Evaluation of a formula over the variables of each neighborhood at the baseline and the dataset's columns."""

import ast
import functools

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.data.dataset import SCHEMAS
from spatial_ge.errors import InputError, emit_warning
from spatial_ge.formatting import format_list, format_suggestion
from spatial_ge.model.equilibrium import Equilibrium
from spatial_ge.model.places import Places
from spatial_ge.policies.baseline_variables import compute_baseline_variable, sum_by_state
from spatial_ge.policies.boundary import convert_concrete_leaves
from spatial_ge.policies.formula_arithmetic import ArithmeticEvaluator
from spatial_ge.policies.formula_parser import parse_formula
from spatial_ge.policies.tax_base import TAX_BASE_PER_PUPIL, compute_tax_base_per_pupil
from spatial_ge.solvers.tracing import get_array_namespace

FORMULA_VARIABLES = (
    "pupils",
    "adults",
    "funding_per_pupil",
    "local_per_pupil",
    "state_per_pupil",
    "federal_per_pupil",
    TAX_BASE_PER_PUPIL,
    "college_rate_low",
    "college_rate_high",
)
_MAX_LISTED_NAMES = 30


def list_numeric_columns(places: Places) -> list[str]:
    """List the numeric and boolean columns of the table of neighborhoods."""
    return list(places.neighborhoods.select_dtypes(["number", "bool"]))


def list_extra_columns(places: Places) -> list[str]:
    """List the numeric and boolean columns of the table of neighborhoods that are not part of its schema."""
    return [name for name in list_numeric_columns(places) if name not in SCHEMAS["neighborhoods"].columns]


def evaluate_formula(formula: str, baseline: Equilibrium) -> Array:
    """Evaluate `formula` in each neighborhood of `baseline`, to shape (N,). A condition is 1 or 0."""
    tree = parse_formula(formula)
    evaluator = _BaselineEvaluator(convert_concrete_leaves(baseline))
    with np.errstate(all="ignore"):
        return evaluator.xp.broadcast_to(evaluator.evaluate_node(tree), baseline.economy.market.shape)


class _BaselineEvaluator(ArithmeticEvaluator):
    """An evaluator that also resolves variables and functions, for every neighborhood of `baseline`."""

    def __init__(self, baseline: Equilibrium) -> None:
        super().__init__(get_array_namespace(baseline))
        self.baseline = baseline
        self.places = baseline.economy.places

    def evaluate_node(self, node: ast.expr) -> Array:
        match node:
            case ast.Name(name):
                return self._resolve_variable(name)
            case ast.Call(ast.Name("min" | "max" as name), arguments):
                function = self.xp.minimum if name == "min" else self.xp.maximum
                return functools.reduce(function, map(self.evaluate_node, arguments))
            case ast.Call(ast.Name("state_mean"), [argument]):
                sums = (sum_by_state(self.baseline, terms) for terms in self._compute_mean_terms(argument))
                return self._apply_function("divide", *sums)[self.places.state]
            case ast.Call(ast.Name("national_mean"), [argument]):
                sums = (terms.sum() for terms in self._compute_mean_terms(argument))
                return self._apply_function("divide", *sums)
            case ast.Call(ast.Name(name), [argument]):
                return self._apply_function(name, self.evaluate_node(argument))
        return super().evaluate_node(node)

    def _resolve_variable(self, name: str) -> Array:
        """Return the model's variable `name`, or else the dataset's extra column of that name."""
        if name == TAX_BASE_PER_PUPIL:
            return compute_tax_base_per_pupil(self.baseline)
        extra_columns = list_extra_columns(self.places)
        if name in FORMULA_VARIABLES:
            if name in extra_columns:
                emit_warning(
                    f"In a formula, {name} is the model's variable. To use the dataset's column {name}, rename it."
                )
            return compute_baseline_variable(self.baseline, name)
        if name not in extra_columns:
            valid_names = [*FORMULA_VARIABLES, *extra_columns]
            hint = (
                format_suggestion(name, valid_names)
                or f" The valid names are {format_list(valid_names, _MAX_LISTED_NAMES)}."
            )
            raise InputError(f"formula contains the unknown name {name!r}.{hint}")
        return self.places.neighborhoods[name].to_numpy(float)

    def _compute_mean_terms(self, node: ast.expr) -> tuple[Array, Array]:
        """Compute the terms, each (N,), of the numerator and the denominator of a mean weighted by pupils.

        Both are 0 in the neighborhoods in which `node` has no finite value.
        """
        values = self.evaluate_node(node)
        is_finite = self.xp.isfinite(values)
        weights = self.baseline.pupils.sum(0) * is_finite
        return self.xp.where(is_finite, values, 0.0) * weights, weights
