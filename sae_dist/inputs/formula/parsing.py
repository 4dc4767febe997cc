"""Parse a formula, and learn from the survey how its terms become columns.

formulaic parses the terms and decides which factors lose a level. It never sees the data or
evaluates a term, because it would run the term as Python.
"""

import functools
import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from sae_dist.errors import InputError, listing, suggest
from sae_dist.inputs.formula import expressions
from sae_dist.inputs.formula.design import Design, Factor, Part
from sae_dist.inputs.formula.expressions import AsFactor, Column, Expression, Labelled, leaves
from sae_dist.inputs.values.columns import canonical, match_labels, natural_key
from sae_dist.job import limits
from sae_dist.support.arrays import Array

# formulaic raises n terms to the power k by trying all n**k products.
_MOST_PRODUCTS = 100_000
_UNREADABLE = (
    *(FormulaicError, SyntaxError, ValueError, TypeError),
    *(AttributeError, LookupError, StopIteration, RuntimeError),
)


@dataclass(frozen=True)
class Formula:
    response: str
    terms: list[list[str]]  # each term's factors, as written; the intercept has none
    factors: dict[str, Expression | AsFactor]

    @property
    def columns(self) -> list[str]:
        names = (leaf.name for factor in self.factors.values() for leaf in leaves(factor))
        return list(dict.fromkeys(names))

    @property
    def bare_columns(self) -> list[str]:
        """Columns that are a term as they stand: a factor if they hold text, else a number."""
        return [factor.name for factor in self.factors.values() if isinstance(factor, Column)]

    def columns_read_as(self, *kinds: type) -> list[str]:
        inner = (f for f in self.factors.values() if not isinstance(f, Column))
        return [leaf.name for f in inner for leaf in leaves(f) if type(leaf) in kinds]


@functools.lru_cache(16)
def parse_formula(text: str) -> Formula:
    limits.refuse_above(
        limits.FORMULA_CHARACTERS, len(text), "The formula has {} characters", "Use fewer terms."
    )
    # R users write powers with ^, which Python would parse with the precedence of "xor".
    powers = re.sub(r"""(`[^`]*`|'[^']*'|"[^"]*")|\^""", lambda match: match[1] or "**", text)
    if re.search(r"\(\s*1\s*\|", text):
        raise InputError("Leave (1 | area) out of the formula: the job's `area` gives the effect.")
    shown = expressions.shortened(text)
    try:
        _check_expansion(powers)
        parsed = formulaic.Formula(powers)
        sides = [[list(term.factors) for term in side] for side in (parsed.lhs, parsed.rhs)]
    except InputError:
        raise
    except (RecursionError, MemoryError):
        raise InputError(f"The formula {shown} is too deep. {expressions.TOO_DEEP}") from None
    except _UNREADABLE as error:
        reason = "" if isinstance(error, AttributeError) else str(error).partition("\n")[0][:200]
        raise InputError(
            f"Cannot read the formula {shown}.{reason and ' '}{reason} Write it like "
            "'income ~ age + C(roof)'."
        ) from None
    left, right = sides
    if len(left) != 1 or len(left[0]) != 1 or left[0][0].eval_method.value != "lookup":
        raise InputError(
            f"The left side of the formula {shown} must be one column, welfare on its original "
            "scale. To take logs, set `transform`."
        )
    factors: dict[str, Expression | AsFactor] = {}
    for factor in itertools.chain(*right):
        if factor.eval_method.value == "lookup":
            factors[factor.expr] = Column(factor.expr)
        elif factor.eval_method.value == "python":
            factors[factor.expr] = expressions.parse_expression(factor.expr)
        elif factor.expr != "1":
            raise InputError(
                f"The formula has a bare number, {factor.expr[:20]}. Put it inside I()."
            )
    terms = [[factor.expr for factor in term if factor.expr in factors] for term in right]
    formula = Formula(left[0][0].expr, terms, factors)
    if not terms or formula.response in formula.columns:
        raise InputError(f"The right side of {shown} needs covariates, and cannot use welfare.")
    limits.refuse_above(
        limits.INTERACTION_ORDER,
        max(map(len, terms)),
        "The formula has an interaction of {} terms",
        "Use lower interactions.",
    )
    return formula


def _check_expansion(text: str) -> None:
    """Refuse a formula that multiplies out to too many terms, before formulaic lists them."""
    tree = DefaultFormulaParser(include_intercept=False).get_ast(text)
    nodes = [tree]
    for node in nodes:  # no recursion, since a long sum is a deep tree
        nodes += node.args if isinstance(node, ASTNode) else ()
    terms: dict[int, int] = {}
    for node in reversed(nodes):
        if not isinstance(node, ASTNode):
            terms[id(node)] = 1
            continue
        terms[id(node)] = _count(node, [terms[id(argument)] for argument in node.args])
        if terms[id(node)] > limits.FORMULA_TERMS:
            raise InputError(
                f"The formula multiplies out to over {limits.FORMULA_TERMS:,} terms, which is the "
                "limit. Use fewer terms, or lower interactions."
            )


def _count(node: ASTNode, sides: list[int]) -> int:
    """At most this many terms come of an operator."""
    symbol = node.operator.symbol
    if symbol == ":":
        return math.prod(sides)
    if symbol == "*":
        return math.prod(sides) + sum(sides)
    if symbol in ("~", "-"):
        return max(sides)
    if symbol != "**":
        return sum(sides)
    exponent = node.args[1]
    if not (isinstance(exponent, Token) and exponent.token.isdecimal()):
        raise ValueError("A power of terms must be a whole number.")
    power = int(exponent.token)
    if power > limits.INTERACTION_ORDER or sides[0] ** power > _MOST_PRODUCTS:
        raise InputError(
            f"The formula raises terms to a power beyond the limit: {limits.INTERACTION_ORDER}, or "
            f"{_MOST_PRODUCTS:,} products. Use a lower one. The power of a number is I(x**2)."
        )
    return sum(math.comb(sides[0], order) for order in range(1, power + 1))


def learn_design(
    formula: Formula, values: Mapping[str, Array], labelled: Mapping[str, Labelled]
) -> Design:
    """Fix the factors' levels and the terms' constants from the survey's columns."""
    fixed: dict[str, Expression | Factor] = {}
    for text, factor in formula.factors.items():
        if isinstance(factor, AsFactor):
            fixed[text] = _factor(factor.name, factor.base, labelled)
        elif isinstance(factor, Column) and factor.name not in values:
            fixed[text] = _factor(factor.name, None, labelled)
        else:
            _check_labels_occur(factor, labelled)
            fixed[text] = expressions.fix_constants(factor, values, labelled)

    columns: dict[str, tuple[Part, ...]] = {}
    for term in _coded_terms(formula, fixed):
        choices = [_parts(text, fixed[text], reduced) for text, reduced in term]
        for combination in itertools.product(*choices):
            name = ":".join(name for name, _ in combination) or "Intercept"
            columns[name] = tuple(part for _, part in combination)
            if len(columns) > limits.MODEL_COLUMNS:
                raise InputError(
                    f"The formula makes over {limits.MODEL_COLUMNS:,} columns, at the term "
                    f"{':'.join(text for text, _ in term)!r}. Is an identifier used as a factor?"
                )
    limits.refuse_above(
        limits.SURVEY_VALUES,
        len(columns) * values[formula.response].size,
        "The survey's rows times the formula's columns make {} values",
        "Use fewer terms, or factors with fewer levels.",
    )
    return Design(fixed, columns)


def _factor(column: str, base: str | None, labelled: Mapping[str, Labelled]) -> Factor:
    if len(labelled[column][1]) > limits.FACTOR_LEVELS:
        raise InputError(
            f"The factor {column!r} has {len(labelled[column][1]):,} levels in the survey, and the "
            f"limit is {limits.FACTOR_LEVELS:,}. Is it an identifier, or a number written as text? "
            "Remove it from the formula, or merge its levels."
        )
    levels = sorted(labelled[column][1], key=natural_key)
    if len(levels) == 1:
        raise InputError(
            f"{column!r} is {levels[0]!r} in every survey row, so its effect cannot be estimated. "
            "Remove it from the formula."
        )
    if base is not None:
        place = match_labels([base], levels)[0]
        if place < 0:
            raise InputError(f"{column!r} has no level {base!r}. {suggest(base, levels)}")
        levels.insert(0, levels.pop(place))
    return Factor(column, tuple(levels))


def _check_labels_occur(expression: Expression, labelled: Mapping[str, Labelled]) -> None:
    for leaf in leaves(expression):
        if isinstance(leaf, expressions.HasLabel):
            labels = labelled[leaf.name][1]
            if canonical(leaf.label) not in map(canonical, labels):
                raise InputError(
                    f"{leaf.name!r} is never {leaf.label!r} in the survey, only {listing(labels)}."
                )


def _coded_terms(
    formula: Formula, fixed: Mapping[str, Expression | Factor]
) -> list[list[tuple[str, bool]]]:
    """Terms that span the formula at full rank: each factor, and whether it drops its base."""
    alias = {text: f"f{place}" for place, text in enumerate(fixed)}
    texts = {name: text for text, name in alias.items()}
    kinds = tuple((alias[text], isinstance(factor, Factor)) for text, factor in fixed.items())
    terms = " + ".join(":".join(alias[text] for text in term) or "1" for term in formula.terms)
    return [
        [(texts[scoped.factor.expr], scoped.reduced) for scoped in term.factors]
        for entry in _structure(terms, kinds)
        for term in entry.scoped_terms
    ]


@functools.lru_cache(16)
def _structure(terms: str, is_factor: tuple[tuple[str, bool], ...]) -> list[Any]:
    stand_in = pd.DataFrame(
        {name: pd.Categorical(["a", "b"]) if factor else [0.0, 1.0] for name, factor in is_factor},
        index=range(2),
    )
    return list(formulaic.Formula(f"0 + {terms}").get_model_matrix(stand_in).model_spec.structure)


def _parts(text: str, factor: Expression | Factor, reduced: bool) -> list[tuple[str, Part]]:
    if not isinstance(factor, Factor):
        return [(text, (text, None))]
    return [
        (f"{text}[{'T.' * reduced}{level}]", (text, place))
        for place, level in enumerate(factor.levels)
        if place or not reduced
    ]
