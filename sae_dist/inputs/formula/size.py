"""Refuse a formula that multiplies out to too many terms, before formulaic tries to list them."""

import math

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from sae_dist.errors import InputError
from sae_dist.job import limits

# formulaic raises n terms to the power k by trying all n**k products.
_MOST_PRODUCTS = 100_000


def check_expansion(text: str) -> None:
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
