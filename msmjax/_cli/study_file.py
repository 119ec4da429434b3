"""A study's TOML file: the options of `run_study`, a [scenario], and optionally a [grid]."""

import copy
import inspect
import itertools
import math
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import msmjax as msm

_MOST_SCENARIOS = 10_000
# A file is data: it names no code to run, no machine to reach and no folder to write in.
_NOT_IN_A_FILE = ("scenario", "executor", "checkpoint")
_NEED_CODE = ("Custom", "Law", "Paths", "Scenario")


class StudyFile(NamedTuple):
    options: dict[str, Any]
    scenario: dict[str, Any]
    # The values to try, by their place in the scenario.
    grid: dict[tuple[str, ...], list[Any]]

    @staticmethod
    def read(path: Path) -> "StudyFile":
        try:
            options = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path} is not valid TOML: {error}") from None
        scenario, grid = options.pop("scenario", None), options.pop("grid", {})
        if not isinstance(scenario, dict):
            raise ValueError(f'{path} needs one [scenario] table, with type = "LatentTimes", say.')
        known = [n for n in inspect.signature(msm.run_study).parameters if n not in _NOT_IN_A_FILE]
        if unknown := [name for name in options if name not in known]:
            raise ValueError(f"{path} has no option {unknown[0]}. Use {', '.join(known)}.")
        return StudyFile(options, scenario, dict(_axes(grid, ())))

    def scenarios(self) -> list[tuple[dict[str, Any], Any]]:
        """Every combination of the grid: its labels, and the scenario."""
        if (count := math.prod(map(len, self.grid.values()))) > _MOST_SCENARIOS:
            raise ValueError(f"[grid] has {count:,} scenarios; the limit is {_MOST_SCENARIOS:,}.")
        found = []
        for values in itertools.product(*self.grid.values()):
            table, labels = copy.deepcopy(self.scenario), {}
            for place, value in zip(self.grid, values, strict=True):
                inner = table
                for key in place[:-1]:
                    inner = inner.setdefault(key, {})
                    if not isinstance(inner, dict):
                        raise ValueError(f"[grid] has {'.'.join(place)}, but {key} is no table.")
                inner[place[-1]], labels[".".join(place)] = value, _label(value)
            found.append((labels, build(table)))
        return found


def _axes(table: Any, place: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], list[Any]]]:
    if isinstance(table, dict):
        for key, value in table.items():
            yield from _axes(value, (*place, key))
    elif place and isinstance(table, list) and 0 < len(table) == len(set(map(repr, table))):
        yield place, table
    else:
        name = ".".join(("grid", *place))
        raise ValueError(f"{name} must list different values, as in [grid] theta = [0, 1].")


def _label(value: Any) -> Any:
    if not isinstance(value, dict):
        return str(value) if isinstance(value, list) else value
    parts = [f"{key}={_label(item)}" for key, item in value.items() if key != "type"]
    return f"{value.get('type', '')}({', '.join(parts)})"


def _move(text: str) -> tuple[int | str, ...]:
    states = [state.strip() for state in text.split("->")]
    return tuple(int(state) if state.isdecimal() else state for state in states)


def _value(value: Any, where: str) -> Any:
    if not isinstance(value, dict):
        return value
    if all("->" in key for key in value):
        return {_move(key): _value(item, f"{where}.{key}") for key, item in value.items()}
    return build(value, where)


def build(table: dict[str, Any], where: str = "scenario") -> Any:
    """The object of `msmjax.scenarios` that a table describes."""
    kinds = [name for name in msm.scenarios.__all__ if name not in _NEED_CODE]
    if (kind := table.get("type")) not in kinds:
        raise ValueError(f"{where}.type is {kind!r}. Use one of {', '.join(kinds)}.")
    make = getattr(msm.scenarios, str(kind))
    given = {key: _value(item, f"{where}.{key}") for key, item in table.items() if key != "type"}
    if kind == "PrevalentCohort" and list(given) == ["design"]:
        return make.design(given["design"])
    try:
        return make(**given)
    except TypeError as error:
        names = list(inspect.signature(make.__init__).parameters)[1:]
        raise ValueError(f"{where}: {error}. {kind} takes {', '.join(names)}.") from None
