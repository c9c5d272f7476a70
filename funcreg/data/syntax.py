"""R's expressions as checked syntax trees. Nothing here or downstream hands text to ``eval``."""

import ast
import re
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

from funcreg.data import limits
from funcreg.data.messages import shorten, suggestion
from funcreg.data.transforms import CONTRASTS, FUNCTIONS
from funcreg.errors import InputError

_TOKEN = re.compile(
    r"""\s*(?:
    (?P<quoted>`[^`]+`)
    |(?P<string>"[^"]*"|'[^']*')
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?(?![\w.]))
    |(?P<name>(?:splines::|stats::)?[\w.]+)
    |(?P<operator>%in%|%%|%/%|\*\*|//|&&|\|\||[<>=!]=|[-+*/^:~|&!<>=,%()\[\]{}])
    )""",
    re.X,
)
# Python's & and | bind tighter than comparisons and its ^ looser than +, unlike R's.
_PYTHON = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"} | {
    "%in%": "in",
    "%%": "%",
    "%/%": "//",
    "{": "(",
    "}": ")",
}
_WORDS = {"and", "or", "not", "in"}
_CONSTANTS: dict[str, Any] = {"TRUE": True, "True": True, "FALSE": False, "False": False} | {
    "NULL": None,
    "None": None,
    "np.pi": 3.141592653589793,
}
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.FloorDiv, ast.UAdd, ast.USub, ast.Not),
    *(ast.And, ast.Or, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.In, ast.NotIn, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.List, ast.Tuple, ast.keyword),
)
_DEPTH = 200
SUPPORTED = (
    "Images enter as terms of their own, as in y ~ age + img(a) + img(b), or as the whole response, as "
    "in img(a) ~ age. Transform the images before the fit."
)


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int

    @property
    def value(self) -> str:
        return self.text[1:-1] if self.kind in ("quoted", "string") else self.text


@dataclass(frozen=True, eq=False)
class Expression:
    """A column, or a call on columns. In ``tree``, a Name outside a call's head is a column."""

    text: str
    tree: ast.expr
    columns: tuple[str, ...]


def tokenize(text: str) -> list[Token]:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(
            f"The formula has {len(text):,} characters, and the limit is {limits.FORMULA_CHARACTERS:,}. "
            "Give many related columns as one image."
        )
    tokens, position, end, depth = [], 0, len(text.rstrip()), 0
    while position < end:
        match = _TOKEN.match(text, position)
        if match is None:
            raise InputError(
                f"Cannot read the formula from {shorten(text[position:].strip(), 30)!r} on. Close every "
                "quote, and put backticks round a column name with odd characters."
            )
        kind = str(match.lastgroup)
        tokens.append(Token(kind, match[kind], *match.span(kind)))
        position = match.end()
        depth += nesting(tokens[-1])
        if depth < 0:
            break
        if depth > limits.NESTING:
            raise InputError(f"The formula nests brackets over {limits.NESTING} deep. Simplify it.")
    if depth:
        raise InputError(f"The brackets in {shorten(text)!r} do not match. Close each that is opened.")
    return tokens


def nesting(token: Token) -> int:
    return (token.text in ("(", "[", "{")) - (token.text in (")", "]", "}"))


def parse_expression(tokens: list[Token], source: str) -> Expression:
    """Parse tokens, refusing any call or construct outside the fixed list."""
    text = source[tokens[0].start : tokens[-1].end] if tokens else ""
    if len(tokens) == 1 and tokens[0].kind in ("name", "quoted"):
        return Expression(tokens[0].value, ast.Name(tokens[0].value), (tokens[0].value,))
    # Python parses only operators and numbered placeholders, never the user's own words.
    words = [
        _PYTHON.get(token.text, token.text) if token.kind == "operator" or token.text in _WORDS else f"_{i}"
        for i, token in enumerate(tokens)
    ]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(" ".join(words), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise InputError(f"Cannot read {shorten(text)!r}. Check its operators, commas and brackets.") from error
    resolver = _Resolver(tokens, text)
    return Expression(text, resolver.visit(tree), tuple(dict.fromkeys(resolver.columns)))


class _Resolver(ast.NodeTransformer):
    """Puts constants, columns and function names in place of the placeholders."""

    def __init__(self, tokens: list[Token], text: str) -> None:
        self._tokens, self._text, self._depth = tokens, shorten(text), 0
        self.columns: list[str] = []

    def _token(self, placeholder: str) -> Token:
        return self._tokens[int(placeholder[1:])]

    def generic_visit(self, node: ast.AST) -> ast.AST:
        self._depth += 1
        if self._depth > _DEPTH:
            raise InputError(f"{self._text!r} is too long for one term. Compute it as a column of the table.")
        if not isinstance(node, _OPERATORS) or (isinstance(node, ast.keyword) and node.arg is None):
            raise InputError(
                f"{self._text!r} is not allowed in a formula, which takes columns, arithmetic, comparisons "
                "and a fixed list of functions. Compute it as a column of the table."
            )
        node = super().generic_visit(node)
        self._depth -= 1
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        token = self._token(node.id)
        if token.kind == "number":
            return ast.Constant(float(token.text.rstrip("L")))
        if token.kind == "string":
            return ast.Constant(token.value)
        if token.text in _CONSTANTS:
            return ast.Constant(_CONSTANTS[token.text])
        self.columns.append(token.value)
        return ast.Name(token.value)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = self._token(node.func.id).text if isinstance(node.func, ast.Name) else ""
        name = re.sub(r"^numpy\.", "np.", name.rpartition("::")[2])
        if name == "img":
            raise InputError(f"{self._text!r} is not supported. {SUPPORTED}")
        if name == "offset":
            raise InputError(f"{self._text!r} is not supported. Write offset() as a term of its own.")
        if name not in FUNCTIONS:
            hint = "For a spline, write ns() or bs()." if name in ("cr", "cs", "cc", "s") else None
            raise InputError(
                f"{self._text!r} calls {shorten(name) or 'something'}, which is not among the functions "
                f"that a formula may use. {hint or suggestion(name, FUNCTIONS)} Or compute it as a column "
                "of the table."
            )
        arguments = [self._argument(item, name == "C" and i > 0, False) for i, item in enumerate(node.args)]
        keywords = []
        for keyword in node.keywords:
            if keyword.arg is None:
                self.generic_visit(keyword)
            argument = self._token(str(keyword.arg)).value.lower().replace(".", "_")
            keywords.append(ast.keyword(argument, self._argument(keyword.value, name == "C", True)))
        return ast.Call(ast.Name(name), arguments, keywords)

    def _argument(self, node: ast.expr, may_be_contrast: bool, is_keyword: bool) -> ast.expr:
        word = self._token(node.id).text if isinstance(node, ast.Name) else ""
        if may_be_contrast and word in CONTRASTS:
            return ast.Call(ast.Name(word), [], [])
        if is_keyword and word in ("T", "F"):
            return ast.Constant(word == "T")
        return self.visit(node)
