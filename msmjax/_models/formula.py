"""The allow-list in front of formulaic, which would run any Python that it finds in a formula.

No word of the user's reaches it: columns and quoted text are replaced by names of our own, and
what is left must be made of the operators, numbers and functions listed here.
"""

import ast
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

from msmjax._base.errors import DataError, listed

MAX_TERMS = 500
_MAX_LENGTH = 10_000
_MATHS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
ELEMENTWISE = (*_MATHS, *(f"np.{name}" for name in _MATHS))
# These learn their centre, scale or knots from the data.
_LEARNING = ("center", "scale", "poly", "bs", "ns")
_CATEGORICAL, _CONTRASTS = ("C", "factor"), ("Treatment", "contr.treatment")
_FUNCTIONS = ("I", *_CATEGORICAL, *_LEARNING, *ELEMENTWISE, *_CONTRASTS)
_KEYWORDS = ("df", "degree", "knots", "base", "reference")
_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<function>[^\W\d][\w.]*)(?=\s*\() | (?P<keyword>\w+)(?=\s*=(?!=))
      | (?P<column>[^\W\d][\w.]*) | `(?P<quoted>[^`]+)` | (?P<text>"[^"]*"|'[^']*')
      | (?P<operator>\*\*|[<>=!]=|[-+*/:^()<>=,\[\]]) | (?P<other>\S))""",
    re.VERBOSE,
)
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)


def find_column(name: Hashable, columns: Sequence[Hashable]) -> Hashable | None:
    """The column of this name, or else the only one that differs from it in letter case."""
    if name in columns:
        return name
    similar = [column for column in columns if str(column).casefold() == str(name).casefold()]
    return similar[0] if len(similar) == 1 else None


@dataclass(frozen=True, eq=False)
class Formula:
    text: str
    # What formulaic is given, and what our names in it stand for.
    code: str
    columns: dict[str, Hashable]
    strings: dict[str, str]
    tree: ast.expr

    @staticmethod
    def parse(text: str, available: Sequence[Hashable]) -> "Formula":
        if not isinstance(text, str) or len(text) > _MAX_LENGTH:
            raise DataError(
                f"A formula is text such as 'rx + age', of at most {_MAX_LENGTH:,} characters."
            )
        aliases: dict[Hashable, str] = {}
        strings: dict[str, str] = {}
        tokens = []
        for match in _TOKEN.finditer(text.strip().removeprefix("~").strip() or "1"):
            kind = str(match.lastgroup)
            token = match[kind]
            if kind in ("column", "quoted"):
                column = find_column(token, available)
                if column is None:
                    known = listed(available, 20) or "none"
                    raise _refusal(
                        text, f"there is no column {token!r}. The covariates are: {known}"
                    )
                token = aliases.setdefault(column, f"_column{len(aliases)}_")
            elif kind == "text":
                strings[token := f"_text{len(strings)}_"] = match[kind][1:-1]
            elif kind == "function" and token not in _FUNCTIONS:
                allowed = listed(("I", "C", *_MATHS, *_LEARNING), 20)
                raise _refusal(text, f"the function {token!r} is not allowed. Use {allowed}")
            elif kind == "other" or (kind == "keyword" and token not in _KEYWORDS):
                raise _refusal(
                    text, f"{token!r} is not allowed. Put an unusual column name in `backticks`"
                )
            tokens.append("**" if token == "^" else token)
        try:
            # With @ for the colon, a formula is a Python expression. It is parsed, never run.
            tree = ast.parse(" ".join(tokens).replace(":", "@"), mode="eval").body
            columns = {alias: column for column, alias in aliases.items()}
            formula = Formula(text, "".join(tokens), columns, strings, tree)
            formula.check_size({})
        except (SyntaxError, RecursionError, MemoryError):
            problem = "the syntax is wrong. Write terms joined by +, as in 'rx + log(age)'"
            raise _refusal(text, problem) from None
        return formula

    def restore(self, text: str) -> str:
        """Text from formulaic, with the user's words back in it."""
        words = self.columns | {alias: repr(value) for alias, value in self.strings.items()}
        return re.sub(r"_(column|text)\d+_", lambda m: str(words.get(m[0], m[0])), text)

    def _calls(self, functions: Sequence[str]) -> list[ast.Call]:
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return [call for call in calls if ast.unparse(call.func) in functions]

    @property
    def is_plain(self) -> bool:
        """A sum of columns as they are."""
        parts = ast.BinOp, ast.Add, ast.Name, ast.Load, ast.Constant
        return all(isinstance(node, parts) for node in ast.walk(self.tree))

    @property
    def learns(self) -> bool:
        return bool(self._calls(_LEARNING))

    @property
    def compares_text(self) -> bool:
        tests = (node for node in ast.walk(self.tree) if isinstance(node, ast.Compare))
        sides = (side for test in tests for side in (test.left, *test.comparators))
        return any(isinstance(side, ast.Name) and side.id in self.strings for side in sides)

    @property
    def marked_categorical(self) -> set[Hashable]:
        return {self.columns[ast.unparse(call.args[0])] for call in self._calls(_CATEGORICAL)}

    @property
    def own_references(self) -> list[tuple[Hashable, str]]:
        """The columns and categories of C(column, Treatment(category))."""
        found = []
        for call in self._calls(_CATEGORICAL):
            for contrast in (node for node in call.args[1:] if isinstance(node, ast.Call)):
                for setting in (*contrast.args, *(word.value for word in contrast.keywords)):
                    text = ast.unparse(setting)
                    column = self.columns[ast.unparse(call.args[0])]
                    found.append((column, self.strings.get(text, text.removesuffix(".0"))))
        return found

    def check_size(self, levels: Mapping[Hashable, int]) -> None:
        """Refuse what is not a formula, or would expand to too many terms."""
        self._width(self.tree, levels)

    def _width(self, node: ast.expr, levels: Mapping[Hashable, int]) -> float:
        """About how many columns the terms under `node` make."""
        width: float
        match node:
            case ast.Constant(1):
                width = 0
            case ast.Name(alias) if alias in self.columns:
                width = max(levels.get(self.columns[alias], 1) - 1, 1)
            case ast.Call() if ast.unparse(node.func) in _CATEGORICAL:
                width = self._width(self._categorical_column(node), levels)
            case ast.Call():
                width = self._value_width(node)
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))) if 1 <= power <= 9:
                width = self._width(left, levels) ** power / power
            case ast.BinOp(_, ast.Sub(), ast.Constant()) | ast.Constant(0) | ast.UnaryOp():
                raise _refusal(
                    self.text, "the baseline hazard is the intercept. Leave out '0' and '- 1'"
                )
            case ast.BinOp(left, operator, right) if not isinstance(operator, ast.Pow):
                a, b = self._width(left, levels), self._width(right, levels)
                width = a + b if isinstance(operator, ast.Add | ast.Sub) else a * b + a + b
            case _:
                raise self._not_allowed(node, "Put arithmetic and comparisons inside I(...)")
        if width > MAX_TERMS:
            most = max(levels, key=lambda column: levels[column], default=None)
            cause = f" (column {most!r} has {levels[most]:,} categories)" if levels else ""
            raise _refusal(self.text, f"it has more than {MAX_TERMS} terms{cause}. Use fewer")
        return width

    def _categorical_column(self, call: ast.Call) -> ast.expr:
        match call:
            case ast.Call(args=[ast.Name() as column], keywords=[]):
                return column
            case ast.Call(args=[ast.Name() as column, ast.Call() as contrast], keywords=[]):
                settings = [*contrast.args, *(keyword.value for keyword in contrast.keywords)]
                if ast.unparse(contrast.func) in _CONTRASTS and all(map(self._is_fixed, settings)):
                    return column
        raise self._not_allowed(call, "Write C(rx) or C(rx, Treatment('Obs'))")

    def _is_fixed(self, node: ast.expr) -> bool:
        return _is_number(node) or (isinstance(node, ast.Name) and node.id in self.strings)

    def _value_width(self, node: ast.expr) -> float:
        """Check an expression inside a function, and give its number of columns."""
        match node:
            case ast.Name(alias) if alias in self.columns:
                return 1
            case ast.UnaryOp(ast.USub(), operand):
                return self._value_width(operand)
            case ast.BinOp(left, operator, right) if isinstance(operator, _ARITHMETIC):
                # Numbers alone would be Python's integers, which grow without bound.
                if operands := [side for side in (left, right) if not _is_number(side)]:
                    return max(map(self._value_width, operands))
            case ast.Compare(left, [_], [right]):
                if operands := [side for side in (left, right) if not self._is_fixed(side)]:
                    return max(map(self._value_width, operands))
            case ast.Call(function, [value], []) if ast.unparse(function) in ("I", *ELEMENTWISE):
                return self._value_width(value)
            case ast.Call(function, [value, *rest], keywords) if ast.unparse(function) in _LEARNING:
                sizes = [self._setting(x) for x in (*rest, *(word.value for word in keywords))]
                return self._value_width(value) * max(sum(sizes), 1)
        raise self._not_allowed(node, "Use columns, numbers, + - * / ** and comparisons there")

    def _setting(self, node: ast.expr) -> int:
        match node:
            case ast.Constant(int(size)) if size <= 50:
                return size
            case ast.List(knots) if all(map(_is_number, knots)):
                return len(knots)
        raise self._not_allowed(
            node, "A degree or df is a whole number up to 50, and knots are a list"
        )

    def _not_allowed(self, node: ast.expr, fix: str) -> DataError:
        shown = self.restore(ast.unparse(node).replace(" @ ", ":"))
        return _refusal(self.text, f"{shown} is not allowed. {fix}")


def _is_number(node: ast.expr) -> bool:
    """A number, a negative one or a fraction."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        return _is_number(node.left) and _is_number(node.right)
    return isinstance(node.operand if isinstance(node, ast.UnaryOp) else node, ast.Constant)


def _refusal(text: str, problem: str) -> DataError:
    shown = text if len(text) <= 200 else text[:200] + "..."
    return DataError(f"In the formula {shown!r}, {problem}.")
