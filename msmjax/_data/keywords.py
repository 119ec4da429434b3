"""A keyword that a public function does not have is refused with the nearest one that exists."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from difflib import SequenceMatcher
from functools import cache, wraps
from typing import ParamSpec, TypeVar

from msmjax._data.options import ReadingOptions

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_READING = [field.name for field in fields(ReadingOptions)]
# Options of other analyses, for which the nearest name would be a wrong guess.
_SHARED = {"versus", "se", "ci", "level", "band", "n_boot", "seed", "given", "kernel", "bandwidth"}
_SHARED |= {"cluster", "resampling"}
# What R's packages call them.
_SYNONYMS = {"strata": "by", "group": "by", "alpha": "level", "b": "n_boot", "na_action": "missing"}


@cache
def _known(function: Callable) -> list[str]:
    return [name for name in inspect.signature(function).parameters if name != "self"]


def refuse_unknown_keywords(function: Callable, keywords: Iterable[str]) -> None:
    known = _known(function)
    for name in keywords:
        if name not in known and name in _SHARED:
            raise TypeError(f"{function.__name__} has no option {name!r}. Leave it out.")
        if name not in known:
            advice = _advice(name, known, reads="data" in known)
            raise TypeError(f"Unknown option {name!r} of {function.__name__}. {advice}")


def checks_keywords(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    @wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        refuse_unknown_keywords(function, keywords)
        return function(*arguments, **keywords)

    return checked


def _advice(name: str, known: Sequence[str], *, reads: bool) -> str:
    def likeness(option: str) -> float:
        synonym = _SYNONYMS.get(name.lower()) == option
        return 1 if synonym else SequenceMatcher(None, name.lower(), option).ratio()

    nearest = max(known, key=likeness)
    reading = max(_READING, key=likeness)
    if reads and likeness(reading) > max(likeness(nearest), 0.8):
        lead = "It is" if reading == name else f"The nearest is {reading!r},"
        return f"{lead} an option for reading: pass msmjax.read(source, {reading}=...) as the data."
    return f"The nearest is {nearest!r}."
