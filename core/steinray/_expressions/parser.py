"""Reading a formula. The grammar is all here, and no text is ever handed to Python.

formula = sum "~" sum
sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom [("^" | "**") signed]
atom    = number | name | quoted name | function "(" sum {"," sum} ")" | "(" sum ")"
"""

import math
import re
from dataclasses import dataclass

from steinray._errors import InputError, suggestion
from steinray._expressions.expression import Expression, Step
from steinray._expressions.operations import FUNCTIONS, NEGATE, OPERATORS, POWER, Operation

MOST_CHARACTERS = 2000
MOST_DEPTH = 40
MOST_EXPONENT = 1000

_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
       | (?P<name>{_NAME})
       | (?P<quoted>`[^`]+`|"[^"]+"|'[^']+')
       | (?P<sign>\*\*|\S)""",
    re.VERBOSE,
)
# What a word processor or a paper has in place of the plain signs.
_TYPESET = {"−": "-", "–": "-", "×": "*", "·": "*", "**": "^"}
_QUOTE_IT = "Put a column's name in backticks if it holds one, as in `dose (mg)`."
_HINTS = {
    ".": f"A formula has no attributes. {_QUOTE_IT}",
    "[": f"A formula has no subscripts. {_QUOTE_IT}",
    "=": "Write ~ between the two sides, as in y ~ a * x.",
    ",": "Write decimals with a point.",
    **dict.fromkeys("`'\"", "A quoted name needs a closing quote, and cannot be empty."),
}


@dataclass(frozen=True)
class Formula:
    response: Expression
    prediction: Expression


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    position: int


def written(name: str) -> str:
    """A name as a formula must spell it."""
    return name if re.fullmatch(_NAME, name) else f"`{name}`"


def parse(text: str) -> Formula:
    parser = _Parser(text)
    if "~" not in text:
        raise InputError("It needs ~ between what was measured and its prediction, as in y ~ a * exp(-k * t).")
    return Formula(parser.side(closed_by="~"), parser.side(closed_by=""))


def parse_expression(text: str) -> Expression:
    """One `sum` alone."""
    return _Parser(text).side(closed_by="")


class _Parser:
    def __init__(self, text: str) -> None:
        if len(text) > MOST_CHARACTERS:
            raise InputError(f"It has {len(text):,} characters, and may have {MOST_CHARACTERS:,}.")
        self._text, self._depth = text, 0
        found = [_Token(str(m.lastgroup), _TYPESET.get(m[0], m[0]), m.start()) for m in _TOKEN.finditer(text)]
        self._ahead = [_Token("end", "", len(text)), *reversed(found)]

    def side(self, *, closed_by: str) -> Expression:
        steps = self._sum()
        self._close(closed_by)
        return Expression(tuple(steps))

    def _take(self, *signs: str) -> _Token | None:
        return self._ahead.pop() if self._ahead[-1].text in signs else None

    def _error(self, token: _Token, message: str) -> InputError:
        if token.kind == "end":
            return InputError(f"At its end: {message}")
        return InputError(f"At character {token.position + 1}, {self._text[token.position :][:20]!r}: {message}")

    def _unexpected(self, expected: str, hint: str = "") -> InputError:
        token = self._ahead[-1]
        return self._error(token, f"expected {expected}. {_HINTS.get(token.text, hint)}".rstrip())

    def _close(self, sign: str) -> None:
        if not self._take(sign):
            adjacent = self._ahead[-1].kind in ("number", "name", "quoted") or self._ahead[-1].text == "("
            hint = "Write * to multiply, and backticks round a name that has spaces." if adjacent else ""
            raise self._unexpected(f"an operator or {sign!r}" if sign else "an operator", hint)

    def _combine(self, token: _Token, operation: Operation, *operands: list[Step]) -> list[Step]:
        """Constants are worked out here, so that one that is too large is refused before any run."""
        constant = [len(steps) == 1 and isinstance(steps[0], float) for steps in operands]
        exponent = operands[-1][0]
        if operation is POWER and constant[1] and isinstance(exponent, float) and abs(exponent) > MOST_EXPONENT:
            raise self._error(token, f"the power {exponent:g} is too large. The limit is {MOST_EXPONENT:,}.")
        steps = [*(step for operand in operands for step in operand), operation]
        return self._constant(token, Expression(tuple(steps)).evaluate({})[0]) if all(constant) else steps

    def _constant(self, token: _Token, value: float) -> list[Step]:
        if not math.isfinite(value):
            raise self._error(token, "the result is too large, or is not a real number.")
        return [float(value)]

    def _sum(self) -> list[Step]:
        steps = self._product()
        while token := self._take("+", "-"):
            steps = self._combine(token, OPERATORS[token.text], steps, self._product())
        return steps

    def _product(self) -> list[Step]:
        steps = self._signed()
        while token := self._take("*", "/"):
            steps = self._combine(token, OPERATORS[token.text], steps, self._signed())
        return steps

    def _signed(self) -> list[Step]:
        self._depth += 1  # every recursion passes through here
        if self._depth > MOST_DEPTH:
            raise self._error(self._ahead[-1], f"it is nested too deeply. The limit is {MOST_DEPTH} levels.")
        if token := self._take("+", "-"):
            steps = self._signed() if token.text == "+" else self._combine(token, NEGATE, self._signed())
        else:
            steps = self._atom()
            if token := self._take("^"):
                steps = self._combine(token, POWER, steps, self._signed())
        self._depth -= 1
        return steps

    def _atom(self) -> list[Step]:
        if self._take("("):
            steps = self._sum()
            self._close(")")
            return steps
        if self._ahead[-1].kind in ("sign", "end"):
            raise self._unexpected("a number, a name or '('")
        token = self._ahead.pop()
        if token.kind == "number":
            return self._constant(token, float(token.text))
        if token.kind == "quoted":
            return [token.text[1:-1]]
        return self._call(token) if self._take("(") else [token.text]

    def _call(self, token: _Token) -> list[Step]:
        function = FUNCTIONS.get(token.text.lower())
        if function is None:
            advice = f"{suggestion(token.text, FUNCTIONS)} To multiply, write * before the bracket."
            raise self._error(token, f"there is no function {token.text!r}. {advice}")
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        self._close(")")
        if len(arguments) != len(function.derivatives):
            wanted = "one argument" if len(function.derivatives) == 1 else "two arguments"
            raise self._error(token, f"{token.text} takes {wanted}, not {len(arguments)}.")
        return self._combine(token, function, *arguments)
