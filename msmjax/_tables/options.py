"""The options of `read`, checked once, and how messages spell them."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

from msmjax._errors import DataError

DAYS_PER_UNIT = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}

_CHOICES = {
    "short_follow_up": ("censor", "extend"),
    "missing": ("error", "drop"),
    "unit": tuple(DAYS_PER_UNIT),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
}


@dataclass(frozen=True)
class Options:
    """See `read` for what each one means."""

    layout: str | None = None
    columns: Mapping[str, Hashable | None] | None = None
    states: Sequence[Hashable] | None = None
    absorbing: Sequence[Hashable] | None = None
    censored: Hashable | None = None
    event_codes: Sequence[Hashable] | None = None
    same_time: str | float = "jump"
    short_follow_up: str | None = None
    missing: str | None = None
    time_tolerance: float = 1.5e-8
    unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                offered = " or ".join(spelled(name, choice) for choice in choices)
                raise DataError(f"{name} cannot be {getattr(self, name)!r}. Use {offered}.")
        for name in ("states", "absorbing", "event_codes"):
            if (value := getattr(self, name)) is not None:
                alone = isinstance(value, str | Real)
                object.__setattr__(self, name, (value,) if alone else tuple(value))
        if self.columns is not None and not isinstance(self.columns, Mapping):
            example = spelled("columns", {"time1": "rectime"})
            raise DataError(f"columns maps our names to yours, as in {example}.")
        if self.same_time not in ("jump", "drop", "error"):
            object.__setattr__(self, "same_time", _added_time(self.same_time))
        if not (isinstance(self.time_tolerance, Real) and 0 <= self.time_tolerance <= 1e-3):
            raise DataError(
                f"time_tolerance is relative and lies between 0 and 0.001, not "
                f"{self.time_tolerance!r}. {spelled('time_tolerance', 0)} merges no times."
            )


def _added_time(value: str | float) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise DataError(
            f'same_time is "jump", "drop", "error" or a positive number, as in '
            f"{spelled('same_time', 0.5)}, not {value!r}."
        )
    return number


def spelled(name: str, value: object) -> str:
    """An option in Python and on the command line: 'decimal="," (--decimal ,)'."""
    if isinstance(value, Mapping):
        flag = ",".join(f"{key}={'' if item is None else item}" for key, item in value.items())
    elif isinstance(value, list):
        flag = ",".join(map(str, value))
    else:
        flag = str(value)
    if not flag or " " in flag:
        flag = f'"{flag}"'
    python = repr(value).replace("'", '"')
    return f"{name}={python} (--{name.replace('_', '-')} {flag})"
