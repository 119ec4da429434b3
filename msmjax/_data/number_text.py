"""Numbers written as text, with either decimal mark and with thousands separators."""

import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real

import numpy as np
from jaxtyping import Bool, Float

from msmjax._base.errors import DataError
from msmjax._data.options import spelled
from msmjax._data.spellings import MISSING_NUMBER


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}\s'’][0-9]{{3}})+"
    digits = rf"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:e[-+]?[0-9]+)?|inf|infinity)")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans({"−": "-", ",": None, "'": None, "’": None}),
    ",": str.maketrans({"−": "-", ",": ".", ".": None, "'": None, "’": None}),
}


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text.strip().lower()) for pattern in _NUMBER.values())


def decimal_evidence(texts: Iterable[str]) -> tuple[dict[str, str], str | None]:
    """For each mark, a text that only it can read; and a text that the two read differently."""
    proof: dict[str, str] = {}
    doubtful = None
    for text in texts:
        if "." in text or "," in text:
            text = text.strip().lower()
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(marks) == 1:
                proof.setdefault(marks[0], text)
            elif marks and (doubtful is None or "," not in doubtful):
                doubtful = text
    return proof, doubtful


def ask_decimal(name: str, text: str) -> DataError:
    return DataError(
        f"Column {name} holds {text}, whose mark could be a decimal mark or separate thousands. "
        f"Name the decimal mark: {spelled('decimal', ',')} or {spelled('decimal', '.')}."
    )


def parse_numbers(
    cells: list, decimal: str | None, name: str
) -> tuple[Float[np.ndarray, " cell"], Bool[np.ndarray, " cell"]]:
    """The values, NaN where missing, and which cells are not numbers."""
    if decimal is None:
        proof, doubtful = decimal_evidence(cell for cell in cells if isinstance(cell, str))
        if not proof and doubtful and "," in doubtful:
            raise ask_decimal(name, doubtful)
        decimal = "," if list(proof) == [","] else "."
    values, unreadable = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    for at, cell in enumerate(cells):
        text = str(cell).strip().lower()
        if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
            values[at] = float(cell)
        elif _NUMBER[decimal].fullmatch(text):
            values[at] = float("".join(text.translate(_TO_PYTHON[decimal]).split()))
        else:
            unreadable[at] = text not in MISSING_NUMBER
    return values, unreadable
