"""Equations as MathML, which a browser typesets by itself.

They are translated from the LaTeX that `formula.latex` writes, so that a page and `show --latex` cannot disagree. Only
that module's few commands are known. Every character of a user's text is escaped.
"""

from __future__ import annotations

import html
import re
import unicodedata
from collections import deque

_TOKEN = re.compile(r"\\[A-Za-z]+|\\.|[0-9]+(?:\.[0-9]+)?|\S", re.DOTALL)
_SIGNS = {
    r"\sim": "∼",
    r"\leq": "≤",
    r"\geq": "≥",
    r"\neq": "≠",
    r"\cdot": "⋅",
    r"\times": "×",
    r"\sum": "∑",
    r"\lfloor": "⌊",
    r"\rfloor": "⌋",
    r"\lceil": "⌈",
    r"\rceil": "⌉",
    r"\prime": "′",
    "-": "−",
}
_IN_WORDS = {r"\backslash": "\\", r"\wedge": "^", r"\sim": "~", r"\prime": "′", "^": "", "{": "", "}": ""}
_SPACES = {r"\quad": "1em", "\\ ": "0.3em"}
_BREAKS = ("<mo>+</mo>", "<mo>−</mo>", "<mo>⋅</mo>", "<mo>∼</mo>")  # a line may break before these
_LONG = 45  # letters; brackets that hold more are opened, so that a line can break within them


def mathml(latex: str) -> str:
    """An equation as a run of `math` elements, between which a line may break."""
    pieces: list[list[str]] = [[]]
    for element in _row(deque(_TOKEN.findall(latex))):
        if element in _BREAKS:
            pieces.append([element.replace("<mo>", '<mo form="infix">')])
        else:
            pieces[-1].append(element)
        if element == "<mo>,</mo>":
            pieces.append([])
    return "<wbr>".join(f'<math displaystyle="true">{"".join(piece)}</math>' for piece in pieces if piece)


def _row(tokens: deque[str]) -> list[str]:
    """The elements up to the end of a group, with their subscripts and powers."""
    elements: list[str] = []
    while tokens and tokens[0] not in ("}", r"\right"):
        if tokens[0] in ("^", "_") and elements:
            tag = "msup" if tokens.popleft() == "^" else "munder"
            elements[-1] = f"<{tag}>{elements[-1]}{_element(tokens)}</{tag}>"
        elif tokens[0] == r"\left":
            elements += _bracketed(tokens)
        elif tokens[0] == "-" and (not elements or elements[-1].startswith("<mo>")):
            elements.append(_sign(tokens.popleft(), ' form="prefix"'))
        else:
            elements.append(_element(tokens))
    return elements


def _bracketed(tokens: deque[str]) -> list[str]:
    """A pair of brackets with what they hold: as one element, unless that is long."""
    tokens.popleft()
    opening = tokens.popleft()
    inside = _row(tokens)
    tokens.popleft()
    closing = tokens.popleft()
    if len(re.sub("<[^>]*>", "", "".join(inside))) <= _LONG:
        return [f"<mrow>{_sign(opening)}{''.join(inside)}{_sign(closing)}</mrow>"]
    return [_sign(opening, ' stretchy="false"'), *inside, _sign(closing, ' stretchy="false"')]


def _element(tokens: deque[str]) -> str:
    token = tokens.popleft()
    if token == "{":
        inside = "".join(_row(tokens))
        tokens.popleft()
        return f"<mrow>{inside}</mrow>"
    if token == r"\frac":
        return f"<mfrac>{_element(tokens)}{_element(tokens)}</mfrac>"
    if token == r"\sqrt":
        return f"<msqrt>{_element(tokens)}</msqrt>"
    if token == r"\mathrm":
        return f"<mtext>{html.escape(_words(tokens))}</mtext>"
    if token in _SPACES:
        return f'<mspace width="{_SPACES[token]}"></mspace>'
    if token[0].isdigit():
        return f"<mn>{token}</mn>"
    if token in _SIGNS or not token[-1].isalpha():
        return _sign(token)
    return f"<mi>{_greek(token[1:]) if len(token) > 1 else token}</mi>"


def _sign(token: str, attributes: str = "") -> str:
    return f"<mo{attributes}>{html.escape(_SIGNS.get(token, token))}</mo>"


def _greek(name: str) -> str:
    case = "CAPITAL" if name[0].isupper() else "SMALL"
    return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")


def _words(tokens: deque[str]) -> str:
    """The text of a group, with its escapes undone."""
    letters = []
    depth = 0
    while True:
        token = tokens.popleft()
        depth += (token == "{") - (token == "}")
        letters.append(_IN_WORDS.get(token, token.removeprefix("\\")))
        if not depth:
            return "".join(letters)
