"""The arithmetic that a formula may contain. It is interpreted from a list, never executed."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_dist.errors import InputError, suggest
from sae_dist.inputs.values.columns import canonical, label_of
from sae_dist.job import limits
from sae_dist.support.arrays import Array

_OF_NUMPY = ("abs", "exp", "log", "log10", "log1p", "log2", "maximum", "minimum", "sqrt")
_FUNCTIONS: dict[str, Any] = {"I": np.positive} | {name: getattr(np, name) for name in _OF_NUMPY}
# These take their constants from the survey, and apply the same ones to the census.
_STATEFUL = ("center", "scale")
_FACTOR = ("C", "factor")
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
}
TOO_DEEP = (
    f"The limit is {limits.EXPRESSION_DEPTH} operations inside one another, and each + of a sum "
    "is one. Compute it as a column of both files."
)


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class HasLabel:
    """1 where a column holds this label, else 0."""

    name: str
    label: str


@dataclass(frozen=True)
class Call:
    function: Callable[..., Array] | str  # a string until the survey has given it its constants
    arguments: tuple["Expression", ...]

    def __dask_tokenize__(self) -> str:
        return repr(self)  # Dask's own walk through a long sum overflows the stack


@dataclass(frozen=True)
class AsFactor:
    name: str
    base: str | None


Expression = float | Column | HasLabel | Call
Labelled = tuple[Array, list[str]]


def parse_expression(text: str) -> Expression | AsFactor:
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        quoted[f"_quoted_{len(quoted)}_"] = match[1]
        return f"_quoted_{len(quoted) - 1}_"

    def refuse(reason: str) -> InputError:
        return InputError(f"The formula's term {shortened(text)} is not allowed. {reason}")

    def name_of(node: ast.expr) -> str:
        if isinstance(node, ast.Attribute):  # a name with dots, as R users write them
            return f"{name_of(node.value)}.{node.attr}"
        if isinstance(node, ast.Name):
            return quoted.get(node.id, node.id)
        raise refuse("It may hold columns, numbers, arithmetic, comparisons and listed functions.")

    def base_of(node: ast.expr) -> str:
        if isinstance(node, ast.Call) and name_of(node.func) in ("contr.treatment", "Treatment"):
            for inner in [*node.args, *(keyword.value for keyword in node.keywords)]:
                return base_of(inner)
        if isinstance(node, ast.Constant):
            return label_of(node.value)
        raise refuse("Write C(column), or C(column, base='level').")

    def build(node: ast.expr) -> Expression:
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.Compare(left, _, others) if any(map(_is_logical, [left, *others])):
                # Python would read a > 1 & b as a > (1 & b), and R as (a > 1) & b.
                raise refuse("Put each comparison in brackets, as in I((a > 1) & (b < 2)).")
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [ast.Constant(str() as label)]):
                test = HasLabel(name_of(left), label)
                return test if isinstance(op, ast.Eq) else Call(np.subtract, (1.0, test))
            case ast.Compare(left, [op], [right]) | ast.BinOp(left, op, right) if (
                type(op) in _OPERATORS
            ):
                sides = build(left), build(right)
                if isinstance(node, ast.Compare) and any(map(_is_fraction, sides)):
                    # A file in single precision holds 1.1 as 1.10000002, which is not above 1.1.
                    sides = Call(_single, sides[:1]), Call(_single, sides[1:])
                return Call(_OPERATORS[type(op)], sides)
            case ast.UnaryOp(unary, operand) if type(unary) in _OPERATORS:
                return Call(_OPERATORS[type(unary)], (build(operand),))
            case ast.Call(callee, arguments, keywords):
                name = name_of(callee).removeprefix("np.")
                if name not in _FUNCTIONS and name not in _STATEFUL:
                    known = [*_FUNCTIONS, *_STATEFUL, "C"]
                    raise refuse(f"{name!r} is not a listed function. {suggest(name, known)}")
                function = _FUNCTIONS.get(name, name)
                if keywords or len(arguments) != getattr(function, "nin", 1):
                    raise refuse(f"{name}() takes {getattr(function, 'nin', 1)} plain argument(s).")
                return Call(function, tuple(map(build, arguments)))
        return Column(name_of(node))

    try:
        tree = ast.parse(re.sub("`([^`]*)`", stand_in, text), mode="eval").body
    except (SyntaxError, ValueError):
        raise refuse("It is not well formed.") from None
    except (RecursionError, MemoryError):
        raise refuse(TOO_DEEP) from None
    layer: list[ast.AST] = [tree]
    for _ in range(limits.EXPRESSION_DEPTH + 2):  # a name and its context are two more
        for node in layer:
            value = node.value if isinstance(node, ast.Constant) else None
            if isinstance(value, int | float) and value > limits.LARGEST_NUMBER:
                raise refuse(f"It has a number beyond the limit of {limits.LARGEST_NUMBER:.0e}.")
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
    if layer:
        raise refuse(TOO_DEEP)
    if isinstance(tree, ast.Call) and tree.args and name_of(tree.func) in _FACTOR:
        bases = [*tree.args[1:], *(keyword.value for keyword in tree.keywords)]
        if len(bases) > 1:
            raise refuse("Write C(column), or C(column, base='level').")
        return AsFactor(name_of(tree.args[0]), base_of(bases[0]) if bases else None)
    return build(tree)


def shortened(text: str) -> str:
    return repr(text if len(text) <= 200 else f"{text[:120]} ... {text[-60:]}")


def _is_logical(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _is_fraction(expression: Expression) -> bool:
    if isinstance(expression, Call) and expression.function is np.negative:
        return _is_fraction(expression.arguments[0])
    return isinstance(expression, float) and not expression.is_integer()


def _single(values: Array) -> Array:
    return values.astype(np.float32)


def leaves(expression: Expression | AsFactor) -> Iterator[Column | HasLabel | AsFactor]:
    if isinstance(expression, Call):
        for argument in expression.arguments:
            yield from leaves(argument)
    elif not isinstance(expression, float | int):
        yield expression


def evaluate(
    expression: Expression, values: Mapping[str, Array], labelled: Mapping[str, Labelled]
) -> Array:
    if isinstance(expression, Column):
        return values[expression.name]
    if isinstance(expression, HasLabel):
        codes, labels = labelled[expression.name]
        wanted = canonical(expression.label)
        return np.array([canonical(label) == wanted for label in labels] + [False])[codes]
    if isinstance(expression, Call):
        assert not isinstance(expression.function, str)
        # In double precision, because small integer types overflow silently.
        arguments = (np.asarray(evaluate(a, values, labelled), float) for a in expression.arguments)
        with np.errstate(all="ignore"):
            return expression.function(*arguments)
    return np.asarray(expression)


def fix_constants(
    expression: Expression, values: Mapping[str, Array], labelled: Mapping[str, Labelled]
) -> Expression:
    """Replace center() and scale() by arithmetic with this table's mean and deviation."""
    if not isinstance(expression, Call):
        return expression
    arguments = tuple(fix_constants(a, values, labelled) for a in expression.arguments)
    if not isinstance(expression.function, str):
        return Call(expression.function, arguments)
    inner = np.asarray(evaluate(arguments[0], values, labelled), float)
    inner = inner[np.isfinite(inner)]  # so that only the faulty rows are reported as faulty
    if inner.size < 2:
        return arguments[0]
    centred = Call(np.subtract, (arguments[0], float(inner.mean())))
    if expression.function == "center":
        return centred
    return Call(np.divide, (centred, float(inner.std(ddof=1)) or 1.0))
