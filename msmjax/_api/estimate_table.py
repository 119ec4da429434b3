"""A table of simulated estimates: which column is which, and what it may hold."""

from collections.abc import Hashable, Sequence
from difflib import get_close_matches
from numbers import Real

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from msmjax._base.checks import refuse_taken_names
from msmjax._base.errors import DataError, DataWarning, listed, warn
from msmjax._data.cells import numbers
from msmjax._data.files.load import TableSource, load
from msmjax._data.options import ReadingOptions
from msmjax._data.table import Table
from msmjax._results.measures import (
    COLUMNS,
)

PerRow = Float[np.ndarray, " row"]
Codes = Int[np.ndarray, " row"]

_UNCERTAINTY = ("std_error", "lower", "upper", "p_value")
_STUDY_COLUMNS = {"method", "n", "replicate", "estimate", *_UNCERTAINTY}


def read_estimates(source: TableSource) -> Table:
    if isinstance(source, pd.DataFrame):
        # Not through `load`, which skips empty rows: here they are failed fits.
        levels = [x for x in source.index.names if x is not None and x not in source.columns]
        table = Table(source.reset_index(levels) if levels else source, ReadingOptions())
    else:
        table = load(source, ReadingOptions())
    if not len(table):
        raise DataError("The table of estimates has no rows.")
    return table


def as_constant(name: str, value: object) -> float:
    if getattr(value, "ndim", None) == 0:
        value = np.asarray(value).item()
    if not isinstance(value, Real) or isinstance(value, bool):
        raise DataError(
            f"{name} must be a number or the name of a column, not a {type(value).__name__}."
        )
    number = float(value)
    if (name == "df" and not number > 0) or (name == "truth" and np.isinf(number)):
        raise DataError(f"{name}={value!r} must be {'positive' if name == 'df' else 'finite'}.")
    return number


def _require_column(table: Table, option: str, name: Hashable) -> None:
    if not isinstance(name, Hashable):
        raise DataError(f"{option} must be the name of a column, not a {type(name).__name__}.")
    if table.names.count(name) > 1:
        raise DataError(f"Several columns are called {name!r}. Rename all but one.")
    if name not in table.names:
        names = [str(column) for column in table.names]
        close = get_close_matches(str(name), names, n=1)
        raise DataError(
            f"{option}={name!r} names a column that is not there. "
            + (f"Did you mean {close[0]!r}?" if close else f"The columns are {listed(names, 20)}.")
        )


def find_roles(table: Table, named: dict[str, str | None]) -> dict[str, str]:
    """The column of each option: the one given, or else the one that has the option's name."""
    given = {role: name for role, name in named.items() if name is not None}
    for role, name in given.items():
        _require_column(table, role, name)
    # A column "df" is as likely to be that of a test, as in the frame of `compare`.
    free = set(table.names) - {*given.values(), "df"}
    found = {role: role for role in named if role not in given and role in free}
    for role in found:
        _require_column(table, role, role)
    if given.get("estimate") != "estimate" and (taken := [x for x in _UNCERTAINTY if x in found]):
        warn(
            f"Took {listed([repr(x) for x in taken])} to belong to the estimates in "
            f"{given.get('estimate')!r}. To confirm it, pass {taken[0]}={taken[0]!r} and so on.",
            DataWarning,
        )
    roles = given | found
    if "estimate" not in roles:
        raise DataError("estimate must be the name of the column of the estimates.")
    if ("lower" in roles) != ("upper" in roles):
        raise DataError("A confidence interval needs two columns. Give both lower and upper.")
    return roles


def label_columns(table: Table, by: str | Sequence[str] | None, roles: dict[str, str]) -> list[str]:
    """The columns that label the rows of the result."""
    if by is None and set(table.names) >= _STUDY_COLUMNS:
        by = [str(x) for x in table.names[: table.names.index("estimate")]]
        by = [name for name in by if name not in (roles.get("replicate"), roles.get("truth"))]
    keys = [] if by is None else list(by) if pd.api.types.is_list_like(by) else [str(by)]
    for name in keys:
        _require_column(table, "by", name)
    if "method" in roles and roles["method"] not in keys:
        keys.append(roles["method"])
    refuse_taken_names([x for x in keys if not x == roles.get("truth") == "truth"], COLUMNS)
    return keys


def group_codes(frame: pd.DataFrame, keys: Sequence[Hashable]) -> Codes:
    """The groups, numbered in order of appearance. A missing label is a label like any other."""
    codes = np.zeros(len(frame), int)
    for key in keys:
        own, distinct = pd.factorize(frame[key], use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


@np.errstate(all="ignore")
def read_values(
    table: Table, roles: dict[str, str], constants: dict[str, float], level: float
) -> dict[str, PerRow]:
    """The truth, the estimate and each of `_UNCERTAINTY`; all but the truth NaN if a fit failed."""
    from scipy import special

    def column(role: str, default: float = np.nan) -> PerRow:
        if role in roles:
            return numbers(table, role)
        return np.full(len(table), constants.get(role, default))

    values = {role: column(role) for role in ("estimate", *_UNCERTAINTY)}
    estimate, std_error, df = values["estimate"], values["std_error"], column("df", np.inf)
    truth, fitted = column("truth"), np.isfinite(estimate)
    p_value, reversed_limits = values["p_value"], values["lower"] > values["upper"]
    for role, wrong, problem, fix in (
        ("std_error", std_error < 0, "is negative", "Leave it empty if it is unknown."),
        ("p_value", (p_value < 0) | (p_value > 1), "is not from 0 to 1", "Give p-values."),
        ("lower", reversed_limits, "exceeds the upper limit", "Swap lower and upper."),
        ("df", np.isfinite(std_error) & ~(df > 0), "is not positive", "Give degrees of freedom."),
        ("truth", np.isinf(truth), "is infinite", "Leave it empty if it is unknown."),
    ):
        table.refuse_values(wrong & fitted, role, problem, fix)

    has_df = "df" in roles or "df" in constants
    if has_df and ("std_error" not in roles or {"lower", "p_value"} <= set(roles)):
        raise DataError(
            "df has no effect here: it is for confidence intervals and p-values that come from "
            "the standard errors. Leave it out, or give std_error without those columns."
        )
    values["std_error"] = std_error = np.where(np.isfinite(std_error), std_error, np.nan)
    if "lower" not in roles:
        tail = (1 + level) / 2
        margin = std_error * (special.stdtrit(df, tail) if has_df else special.ndtri(tail))
        values |= {"lower": estimate - margin, "upper": estimate + margin}
    elif level != 0.95:
        warn(
            f"level={level} sets the size of the tests alone. The confidence intervals are those "
            f"in {roles['lower']!r} and {roles['upper']!r}, whatever their level.",
            DataWarning,
        )
    if "p_value" not in roles:
        z = -np.abs(estimate / std_error)
        values["p_value"] = 2 * (special.stdtr(df, z) if has_df else special.ndtr(z))
    return {role: np.where(fitted, x, np.nan) for role, x in values.items()} | {"truth": truth}


def check_replicates(table: Table, replicate: str, keys: list[str]) -> None:
    table.refuse(
        table.frame[replicate].isna().to_numpy(),
        f"Column {replicate!r} is empty",
        "Give each row the number of its data set.",
    )
    table.refuse(
        pd.Index(group_codes(table.frame, [*keys, replicate])).duplicated(),
        f"Column {replicate!r} repeats a data set of the same group",
        "Add the columns that tell these rows apart to `by`.",
    )


def data_sets(
    table: Table,
    roles: dict[str, str],
    keys: list[str],
    cell: Codes,
    references: Int[np.ndarray, " cell"],
) -> Codes | None:
    """Each row's data set, or None if the methods cannot be paired."""
    frame = table.frame
    if "replicate" in roles:
        return group_codes(frame, [roles["replicate"]])
    advice = "Name the column that identifies the data sets with replicate=."
    groups = [key for key in keys if key != roles["method"]]
    spare = [x for x in table.names if x not in (*keys, *roles.values())]
    for name in [x for x in spare if table.names.count(x) == 1 and frame[x].notna().all()]:
        # Such a column never repeats within a method, and mostly repeats between methods.
        if group_codes(frame, [*keys, name]).max() + 1 < len(frame):
            continue
        if pd.Index(group_codes(frame, [*groups, name])).duplicated(keep=False).mean() > 0.5:
            warn(f"Paired the methods' estimates by column {name!r}. {advice}", DataWarning)
            return group_codes(frame, [name])
    sizes = np.bincount(cell)
    if (sizes == sizes[references])[references >= 0].all():
        warn(f"Paired the methods' estimates by the order of their rows. {advice}", DataWarning)
        return pd.Series(cell).groupby(cell).cumcount().to_numpy()
    warn(
        "The methods have different numbers of rows and cannot be paired, so their relative "
        f"precision has no Monte Carlo error. {advice}",
        DataWarning,
    )
    return None
