"""Text to expression. The text is parsed here and never reaches Python's own evaluator."""

import math
import re
import unicodedata
from collections.abc import Collection
from functools import reduce

from jaxepi.errors import InputError, suggest
from jaxepi.expr.graph import COMPARISONS, ONE, UNARY, ZERO, Expr, apply, constant, fold, symbol

MAX_LENGTH = 10_000
MAX_DEPTH = 50

# Least and most arguments of each function.
FUNCTIONS = {
    **dict.fromkeys(UNARY, (1, 1)),
    "min": (2, MAX_LENGTH),
    "max": (2, MAX_LENGTH),
    "mod": (2, 2),
    "where": (3, 3),
    "by_regime": (1, MAX_LENGTH),
    "sum": (1, MAX_LENGTH),
}

NAME = r"[^\W\d]\w*"
_LABEL = rf"""\s*(?:({NAME})\s*=\s*)?('[^']*'|"[^"]*")\s*"""
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{NAME}(?:\[(?:0|[1-9][0-9]{{0,3}})\])?)"
    rf"|(?P<labels>\[{_LABEL}(?:,{_LABEL})*\])"
    r"|(?P<sign>\*\*|<=|>=|==|!=|[-+*/%@^(),<>])|(?P<other>\S))"
)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "≤": "<=", "≥": ">=", "²": "^2", "³": "^3"}
)
_PRODUCTS = {"*": "mul", "/": "div", "%": "mod", "@": "matmul"}
_COMPARISON_OF = {sign: op for op, sign in COMPARISONS.items()}


def normalise(name: str) -> str:
    """One spelling for names that look alike, as Python has for its own: µ is μ, γ₁ is γ1."""
    return unicodedata.normalize("NFKC", name).strip()


def as_read(text: str) -> str:
    """Text as the parser reads it. Labels are compared so: 0–19 with a dash is 0-19."""
    return normalise(text.translate(_TYPOGRAPHY))


def called_in(text: str) -> set[str]:
    """The names that stand before a bracket."""
    return set(re.findall(r"(\w+)\s*\(", normalise(text)))


def parse(text: str, callables: Collection[str] = ()) -> Expr:
    """Read an expression, which may call these tables and networks."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}."
        )
    return _Parser(as_read(text), callables).whole()


def _truth(expr: Expr) -> Expr:
    """1 where `expr` is not 0."""

    def is_test(node: Expr, parts: list[bool]) -> bool:
        if node.op in ("mul", "max", "where"):
            return all(parts[-2:])
        return node.op in COMPARISONS or node in (ZERO, ONE)

    return expr if fold(expr, is_test) else apply("ne", expr, 0)


class _Parser:
    """Recursive descent, with Python's precedence."""

    def __init__(self, text: str, callables: Collection[str]) -> None:
        self.text, self.callables = text, callables
        self.tokens = [
            (str(match.lastgroup), match.group().strip(), match.end())
            for match in _TOKEN.finditer(text)
        ]
        self.tokens.append(("end", "", len(text)))
        self.position = 0
        self.depth = 0

    def whole(self) -> Expr:
        expr = self.either()
        kind, token, _ = self.tokens[self.position]
        if kind in ("number", "name") or token == "(":
            is_unit = token.removesuffix("s") in ("hour", "day", "week", "month", "year")
            cure = "write a time without its unit" if is_unit else "write a product with *"
            raise self.error(f"an operator is missing before '{token}' ({cure})")
        if kind != "end":
            raise self.error(f"'{token}' is not expected")
        return expr

    def error(self, problem: str) -> InputError:
        kind, token, end = self.tokens[self.position]
        problem = f"'{token}' is not expected" if kind == "other" else problem
        problem += " (a label stands in quotes, as in I['65+'])" * (token == "[")
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        return InputError(f'{problem} at character {end - len(token) + 1} of "{shown}".')

    def take(self, *signs: str) -> str | None:
        token = self.tokens[self.position][1]
        if token not in signs:
            return None
        self.position += 1
        return token

    # A user's own `and`, `or` or `not` keeps working: these count only where no name could stand.
    def either(self) -> Expr:
        expr = self.both()
        while self.take("or"):
            expr = apply("max", _truth(expr), _truth(self.both()))
        return expr

    def both(self) -> Expr:
        expr = self.negated()
        while self.take("and"):
            expr = _truth(expr) * _truth(self.negated())
        return expr

    def negated(self) -> Expr:
        negations = 0
        while self.tokens[self.position][1] == "not" and self.starts_operand(self.position + 1):
            self.position, negations = self.position + 1, negations + 1
        expr = self.comparison()
        return apply("where", expr, 1 - negations % 2, negations % 2) if negations else expr

    def starts_operand(self, position: int) -> bool:
        kind, token, _ = self.tokens[position]
        return token == "(" or (kind in ("number", "name") and token not in ("and", "or"))

    def comparison(self) -> Expr:
        left, tests = self.sum(), []
        while sign := self.take(*_COMPARISON_OF):
            right = self.sum()
            tests.append(apply(_COMPARISON_OF[sign], left, right))
            left = right
        return reduce(Expr.__mul__, tests) if tests else left

    def sum(self) -> Expr:
        expr = self.product()
        while sign := self.take("+", "-"):
            expr = apply("add" if sign == "+" else "sub", expr, self.product())
        return expr

    def product(self) -> Expr:
        expr = self.signed()
        while sign := self.take(*_PRODUCTS):
            expr = apply(_PRODUCTS[sign], expr, self.signed())
        return expr

    def signed(self) -> Expr:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise self.error(f"the expression is nested deeper than the limit of {MAX_DEPTH}")
        if sign := self.take("-", "+"):
            expr = -self.signed() if sign == "-" else self.signed()
        else:
            expr = self.picked(self.atom())
            if self.take("**", "^"):
                expr = expr ** self.signed()
        self.depth -= 1
        return expr

    def picked(self, expr: Expr) -> Expr:
        labels = []
        while self.tokens[self.position][0] == "labels":
            found = re.findall(_LABEL, self.tokens[self.position][1])
            labels += [(axis or None, label[1:-1].strip()) for axis, label in found]
            self.position += 1
        return apply("pick", expr, value=tuple(labels)) if labels else expr

    def atom(self) -> Expr:
        if self.take("("):
            return self.closed(self.either())
        kind, token, _ = self.tokens[self.position]
        if kind not in ("number", "name"):
            instead = "the text ends" if kind == "end" else f"'{token}' stands"
            raise self.error(f"a number or a name is expected, but {instead}")
        if kind == "number" and math.isinf(float(token)):
            raise self.error(f"{token[:20]} is too large a number")
        self.position += 1
        if kind == "number":
            return constant(float(token))
        if self.take("("):
            return self.call(token)
        return constant(math.pi) if token in ("pi", "π") else symbol(token)

    def closed(self, expr: Expr) -> Expr:
        if not self.take(")"):
            raise self.error("a closing bracket or an operator is missing")
        return expr

    def call(self, name: str) -> Expr:
        if name not in FUNCTIONS and name not in self.callables:
            raise InputError(
                f"'{name}' is not a function; for a product, write {name} * (...). "
                + suggest(name, [*self.callables, *FUNCTIONS])
            )
        args = [self.either()]
        while self.take(","):
            args.append(self.either())
        if name in self.callables:
            return self.closed(apply("read", *args, value=name))
        least, most = FUNCTIONS[name]
        if not least <= len(args) <= most:
            wanted = f"{least}" if least == most else f"at least {least}"
            raise self.error(f"{name} takes {wanted} argument(s), not {len(args)},")
        if name == "sum":
            if any(axis.op != "symbol" for axis in args[1:]):
                raise self.error("sum takes a formula and then axes, as in sum(I, age),")
            return self.closed(apply(name, args[0], value=tuple(axis.name for axis in args[1:])))
        if name in ("min", "max"):
            return self.closed(reduce(lambda left, right: apply(name, left, right), args))
        return self.closed(apply(name.removeprefix("by_"), *args))
