"""Evaluation of the operators of a formula.

Every number is a float, so no formula is slow to evaluate. A missing value is NaN, and it propagates through
arithmetic and comparisons. A condition evaluates to 1 or 0.
"""

import ast
import functools
import itertools
from collections.abc import Mapping
from types import ModuleType

import numpy as np

from spatial_ge.array_types import Array
from spatial_ge.solvers.tracing import stop_gradient

# The name of the NumPy function for each operator.
ARITHMETIC_OPERATORS: Mapping[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
}
COMPARISON_OPERATORS: Mapping[type, str] = {
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}
_LEFT_ASSOCIATIVE_OPERATORS = ARITHMETIC_OPERATORS.keys() - {ast.Pow}
_EQUALITY_RTOL = 1e-13


def flatten_left_operands(node: ast.BinOp) -> tuple[ast.expr, list[ast.BinOp]]:
    """Return the first operand of a chain such as `a + b - c`, and its operations in order of evaluation.

    Iterating over them keeps the recursion depth independent of the length of a sum.
    """
    operations = [node]
    while isinstance(left := operations[-1].left, ast.BinOp) and type(left.op) in _LEFT_ASSOCIATIVE_OPERATORS:
        operations.append(left)
    return left, operations[::-1]


class ArithmeticEvaluator:
    """An evaluator of validated syntax trees without names, in the array namespace `xp`."""

    def __init__(self, xp: ModuleType) -> None:
        self.xp = xp

    def evaluate_node(self, node: ast.expr) -> Array:
        """Evaluate `node` to a scalar or to an array of shape (N,)."""
        match node:
            case ast.Constant(number):
                return np.float64(str(number))  # An integer beyond float64 gives inf, not OverflowError.
            case ast.BinOp():
                first_operand, operations = flatten_left_operands(node)
                return functools.reduce(self._apply_operation, operations, self.evaluate_node(first_operand))
            case ast.UnaryOp(ast.Not(), operand):
                return 1 - self._evaluate_condition(operand)
            case ast.UnaryOp(operator, operand):
                value = self.evaluate_node(operand)
                return -value if isinstance(operator, ast.USub) else value
            case ast.BoolOp(operator, operands):
                conditions = [self._evaluate_condition(operand) for operand in operands]
                return self._combine_conditions(conditions, dominant_value=int(isinstance(operator, ast.Or)))
            case ast.Compare(left, operators, comparators):
                pairs = itertools.pairwise(map(self.evaluate_node, [left, *comparators]))
                conditions = [
                    self._compare_values(COMPARISON_OPERATORS[type(comparison)], *pair)
                    for comparison, pair in zip(operators, pairs, strict=True)
                ]
                return self._combine_conditions(conditions, dominant_value=0)
            case ast.IfExp(test, if_true, if_false):
                condition = self._evaluate_condition(test)
                value = self.xp.where(
                    condition == 1, self.evaluate_node(if_true), self.evaluate_node(if_false)
                )
                return self.xp.where(self.xp.isnan(condition), np.nan, value)
        raise TypeError(f"node must come from parse_formula; got {ast.dump(node)}.")

    def _apply_operation(self, left: Array, operation: ast.BinOp) -> Array:
        """Apply `operation` to the value `left` and to its own right operand."""
        right = self.evaluate_node(operation.right)
        if isinstance(operation.op, ast.Sub):
            right = self._remove_rounding_error(left, right)
        return self._apply_function(ARITHMETIC_OPERATORS[type(operation.op)], left, right)

    def _remove_rounding_error(self, left: Array, right: Array) -> Array:
        """Set `right` to `left` where they agree to `_EQUALITY_RTOL`, so that 499.99999999999994 pupils equal 500."""
        difference = stop_gradient(left - right)
        return right + self.xp.where(abs(difference) < _EQUALITY_RTOL * abs(left), difference, 0.0)

    def _evaluate_condition(self, node: ast.expr) -> Array:
        """Evaluate `node` to 1 where it is non-zero, 0 where it is zero, and NaN where it is missing."""
        return self._compare_values("not_equal", self.evaluate_node(node), 0.0)

    def _compare_values(self, comparison: str, left: Array, right: Array) -> Array:
        """Apply the NumPy function `comparison`. The result is 1, 0, or NaN where an operand is missing."""
        xp, right = self.xp, self._remove_rounding_error(left, right)
        return xp.where(xp.isnan(left) | xp.isnan(right), np.nan, getattr(xp, comparison)(left, right) * 1.0)

    def _combine_conditions(self, conditions: list[Array], dominant_value: int) -> Array:
        """Apply three-valued `and` (`dominant_value` 0) or `or` (1). The dominant value overrides a missing one."""
        stacked = self.xp.stack(self.xp.broadcast_arrays(*conditions))
        return self.xp.where((stacked == dominant_value).any(0), dominant_value, stacked.min(0))

    def _apply_function(self, name: str, *arguments: Array) -> Array:
        """Apply the NumPy function `name`, so that a non-finite entry cannot make other entries' derivatives NaN."""
        xp = self.xp
        function = getattr(xp, name)
        if xp is np:  # There are no derivatives to protect.
            return function(*arguments)
        primal = function(*stop_gradient(arguments))
        is_finite = functools.reduce(xp.logical_and, map(xp.isfinite, (primal, *arguments)))
        finite_arguments = (xp.where(is_finite, argument, 1.0) for argument in arguments)
        return xp.where(is_finite, function(*finite_arguments), primal)
