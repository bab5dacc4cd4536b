"""Parsing and validation of formulas.

Python's parser builds the syntax tree, and only the node types listed here are accepted. Nothing is passed to `eval`.
"""

import ast
import functools
import re
from collections.abc import Mapping

import numpy as np

from spatial_ge.errors import InputError
from spatial_ge.formatting import format_list, format_suggestion
from spatial_ge.policies.formula_arithmetic import (
    ARITHMETIC_OPERATORS,
    COMPARISON_OPERATORS,
    ArithmeticEvaluator,
    flatten_left_operands,
)

_MAX_LENGTH = 2000
_MAX_DEPTH = 150
_MAX_EXCERPT_LENGTH = 60
_FUNCTIONS = ("min", "max", "abs", "log", "exp", "sqrt", "state_mean", "national_mean")
_VARIADIC_FUNCTIONS = ("min", "max")
_CHARACTER_HINTS = {
    "^": " For a power, write **.",
    "%": " For 5%, write 0.05.",
    "$": " Write money as a plain number.",
}
_UNSUPPORTED_CHARACTER = re.compile(r"[^\w .,+\-*/()<>=!]")
_NUMBER_WITH_SUFFIX = re.compile(r"(?<![\w.])(?>\.?\d[\d_.]*(?:[eE][+-]?\d+)?)[^\W\d]\w*")
_THOUSANDS_SEPARATOR = re.compile(r"(?<=\d),(?=\d{3}(?!\d))")


def extract_formula(value: object) -> str | None:
    """Return the text of a mapping `{"formula": text}`, or None if `value` is not a mapping with that key."""
    if not (isinstance(value, Mapping) and "formula" in value):
        return None
    if len(value) > 1 or not isinstance(value["formula"], str):
        raise InputError(
            'formula must be a string and the only key, as in { formula = "1000 * child_poverty" }; '
            f"got {type(value['formula']).__name__} and the keys {format_list(map(repr, value))}."
        )
    return value["formula"]


def validate_formula(formula: str) -> str:
    """Return `formula` unchanged, or raise `InputError` if it cannot be parsed. It serves as a pydantic validator."""
    parse_formula(formula)
    return formula


def collapse_whitespace(formula: str) -> str:
    """Return `formula` on one line, for a description."""
    return " ".join(formula.split())


@functools.lru_cache(maxsize=64)
def parse_formula(formula: str) -> ast.expr:
    """Parse `formula` into a validated syntax tree. An `InputError` names the first invalid token or its position."""
    if len(formula) > _MAX_LENGTH:
        raise InputError(f"formula must have at most {_MAX_LENGTH:,} characters; got {len(formula):,}.")
    text = re.sub(r"\s", " ", formula).strip()
    _check_tokens(text)
    try:
        tree = ast.parse(text, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        if not isinstance(error, SyntaxError) or "nested" in error.msg:
            raise _build_depth_error() from None
        offset = error.offset or len(text) + 1
        excerpt = text[offset - 1 : offset + 19]
        location = f"at character {offset}, {excerpt!r}" if offset <= len(text) else "at its end"
        raise InputError(f"formula has a syntax error {location}.") from None
    _check_node(tree, text, depth=0)
    return tree


def _build_depth_error() -> InputError:
    return InputError(f"formula exceeds the maximum nesting depth of {_MAX_DEPTH}.")


def _check_tokens(text: str) -> None:
    """Reject the characters and number formats that Python's parser would misread or report obscurely."""
    if match := _UNSUPPORTED_CHARACTER.search(text):
        hint = _CHARACTER_HINTS.get(match[0], "")
        raise InputError(f"formula contains the unsupported character {_describe_match(match)}.{hint}")
    if match := _NUMBER_WITH_SUFFIX.search(text):
        raise InputError(f"formula contains the invalid number {_describe_match(match)}.")
    if match := _THOUSANDS_SEPARATOR.search(text):
        raise InputError(
            f"formula contains {_describe_match(match)}, which could be a thousands separator. Write numbers "
            "without commas, such as 18000, and put a space after a comma between arguments."
        )


def _describe_match(match: re.Match[str]) -> str:
    return f"{match[0]!r} at character {match.start() + 1}"


def _build_node_error(node: ast.expr, text: str, reason: str) -> InputError:
    """Build an error that quotes the source of `node` in `text`, followed by `reason`."""
    excerpt = ast.get_source_segment(text, node) or ""
    if len(excerpt) >= _MAX_EXCERPT_LENGTH:
        excerpt = f"{excerpt[: _MAX_EXCERPT_LENGTH - 4]} ..."
    return InputError(f"formula contains {excerpt!r}, {reason}")


def _check_node(node: ast.expr, text: str, depth: int) -> None:
    """Validate `node`, which is `depth` levels below the root of the formula `text`, and all its descendants."""
    if depth > _MAX_DEPTH:
        raise _build_depth_error()
    for operand in _list_operands(node, text):
        _check_node(operand, text, depth + 1)
    is_power = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)
    can_overflow = is_power or isinstance(node, ast.Constant)
    if can_overflow and not any(isinstance(descendant, ast.Name) for descendant in ast.walk(node)):
        with np.errstate(all="ignore"):
            if np.isinf(ArithmeticEvaluator(np).evaluate_node(node)):
                raise _build_node_error(node, text, "which overflows float64.")


def _list_operands(node: ast.expr, text: str) -> list[ast.expr]:
    """List the operands of `node`, or raise `InputError` if its operation is not supported."""
    match node:
        case ast.Name() | ast.UnaryOp() | ast.BoolOp() | ast.IfExp():
            return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
        case ast.Constant(number) if type(number) in (int, float):
            return []
        case ast.BinOp(op=operator) if type(operator) in ARITHMETIC_OPERATORS:
            first_operand, operations = flatten_left_operands(node)
            return [first_operand, *(operation.right for operation in operations)]
        case ast.Compare(left, operators, comparators) if all(
            type(operator) in COMPARISON_OPERATORS for operator in operators
        ):
            return [left, *comparators]
        case ast.Call(ast.Name(name), arguments, []):
            if reason := _describe_invalid_call(name, len(arguments)):
                raise _build_node_error(node, text, reason)
            return arguments
        case ast.Tuple():
            raise _build_node_error(
                node, text, "which is a list. Write numbers without commas, such as 12000."
            )
    raise _build_node_error(node, text, "which is not a supported operation.")


def _describe_invalid_call(name: str, argument_count: int) -> str | None:
    """Describe why the function `name` cannot be called with `argument_count` arguments, or return None."""
    if name not in _FUNCTIONS:
        functions = format_list(_FUNCTIONS, len(_FUNCTIONS))
        return f"but the supported functions are {functions}.{format_suggestion(name, _FUNCTIONS)}"
    if name in _VARIADIC_FUNCTIONS:
        return f"but {name} takes at least 2 arguments; got {argument_count}." if argument_count < 2 else None
    return f"but {name} takes 1 argument; got {argument_count}." if argument_count != 1 else None
