"""The performance measures of a simulation study, from anyone's table of estimates."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from msmjax._api.estimate_table import (
    Codes,
    PerRow,
    as_constant,
    check_replicates,
    data_sets,
    find_roles,
    group_codes,
    label_columns,
    read_estimates,
    read_values,
)
from msmjax._base.checks import check_level
from msmjax._base.errors import DataError, DataWarning, listed, warn
from msmjax._data.files.load import TableSource
from msmjax._data.keywords import checks_keywords
from msmjax._data.options import ReadingOptions
from msmjax._results.curve_plots import caption
from msmjax._results.measures import (
    COLUMNS,
    PerCell,
    bias_eliminated_coverage,
    measures,
    relative_precision,
)

# A limit this close to the truth covers it, and a p-value this close to the test's size rejects.
_ROUNDING = 1e-12


@checks_keywords
def performance(
    frame: TableSource,
    *,
    truth: float | str | None = None,
    estimate: str = "estimate",
    std_error: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    p_value: str | None = None,
    by: str | Sequence[str] | None = None,
    method: str | None = None,
    reference: Hashable | None = None,
    replicate: str | None = None,
    level: float = 0.95,
    df: float | str | None = None,
) -> pd.DataFrame:
    """Bias, standard errors, coverage and power from a table of simulated estimates.

    The measures are those of Morris, White and Crowther (2019), Using simulation studies to
    evaluate statistical methods, Statistics in Medicine 38, 2074-2102, Table 6.

    Each of `truth`, `std_error`, `lower`, `upper`, `p_value`, `method` and `replicate` is by
    default the column of that name, if there is one.

    Args:
        frame: a frame or a file, with a row for each data set and method. A fit that failed has
            a row whose estimate is missing or infinite.
        truth: the true value, or the column that holds it.
        estimate: the column of the estimates.
        std_error: the column of their standard errors.
        lower: the column of the lower confidence limits. Without it and `upper`, the confidence
            intervals come from the standard errors.
        upper: the column of the upper confidence limits.
        p_value: the column of the p-values. Without it they are those of the two-sided Wald test
            that the true value is 0.
        by: the columns whose groups are summarised separately. For `Study.estimates()` the
            default is the scenario, the method, n and the labels of what was estimated.
        method: the column of the methods, whose precision is compared within each group.
        reference: the method that the others are compared with. By default it is the first.
        replicate: the column that identifies the data set, and so pairs the methods' estimates.
            If there is none, a warning says how they were paired.
        level: the confidence level. A test rejects if its p-value is at most 1 - `level`.
        df: degrees of freedom, or their column, to use the t distribution in place of the normal.

    Returns:
        A row for each group and method, with `truth`, `mean`, `bias`, `empirical_se`, `model_se`,
        `relative_error`, `mse`, `coverage`, `bias_eliminated_coverage`, `width`, `power`,
        `relative_precision` and `failed`. Each measure is followed by its Monte Carlo standard
        error, such as `bias_mcse`. What cannot be known is NaN.

    Raises:
        DataError: if a column is absent or has an impossible value, or if a group has two true
            values or the same data set twice.

    >>> import msmjax as msm
    >>> fits = pd.DataFrame({"b": [0.4, 0.7, 0.5, 0.8, None], "se": 0.15})
    >>> table = msm.performance(fits, truth=0.5, estimate="b", std_error="se")
    >>> table[["bias", "bias_mcse", "coverage", "failed"]].round(3)
       bias  bias_mcse  coverage  failed
    0   0.1      0.091      0.75     0.2
    """
    check_level(level)
    table = read_estimates(frame)
    named = {"estimate": estimate, "std_error": std_error, "lower": lower, "upper": upper}
    named |= {"p_value": p_value, "method": method, "replicate": replicate}
    constants = {}
    for name, value in (("truth", truth), ("df", df)):
        if value is None or isinstance(value, str):
            named[name] = value
        else:
            constants[name] = as_constant(name, value)
    roles = find_roles(table, named)
    table = table.afresh(ReadingOptions(columns=roles))
    keys = label_columns(table, by, roles)
    has_labels = keys or "replicate" in roles or set(table.names) - set(roles.values())
    if not has_labels and not isinstance(frame, pd.DataFrame):
        warn(
            "The table has no column of labels, and its empty rows are skipped. Add a column that "
            "numbers the data sets, so that every failed fit is counted.",
            DataWarning,
        )

    values = read_values(table, roles, constants, level)
    cell = group_codes(table.frame, keys)
    rows = np.split(np.argsort(cell, kind="stable"), np.cumsum(np.bincount(cell))[:-1])
    labels = table.frame[keys].iloc[[own[0] for own in rows]].reset_index(drop=True)
    if "replicate" in roles:
        check_replicates(table, roles["replicate"], keys)
    true_values = _truth_by_cell(values["truth"], cell, labels)
    sums, origin = _sums(values, cell, true_values, level)
    found = measures(sums, true_values, np.bincount(cell), origin=origin)

    for index, own in enumerate(rows):
        limits = values["lower"][own], values["upper"][own]
        for name, share in bias_eliminated_coverage(*limits, found["mean"][index]).items():
            found[name][index] = share
    references = _references(labels, roles.get("method"), reference)
    if (references >= 0).any():
        paired = (references != np.arange(len(rows))) & (references >= 0)
        data_set = data_sets(table, roles, keys, cell, references) if paired.any() else None
        found |= _precision(values["estimate"], rows, sums, references, data_set)
    result = pd.DataFrame(found)
    return pd.concat([labels.drop(columns="truth", errors="ignore"), result], axis=1)


def _truth_by_cell(truth: PerRow, cell: Codes, labels: pd.DataFrame) -> PerCell:
    grouped = pd.Series(truth).groupby(cell)
    least, most = grouped.min().to_numpy(), grouped.max().to_numpy()
    for index in np.flatnonzero(most - least > _ROUNDING * np.abs(most))[:1]:
        where = caption(labels.iloc[index].dropna().to_dict())
        raise DataError(
            f"The truth runs from {least[index]:g} to {most[index]:g}"
            f"{f' where {where}' if where else ''}. Add the columns that it depends on to `by`. "
            "If each data set has its own, subtract it from the estimates and limits, and pass "
            "truth=0."
        )
    return least


@np.errstate(all="ignore")
def _sums(
    values: dict[str, PerRow], cell: Codes, truth: PerCell, level: float
) -> tuple[dict[str, PerCell], PerCell]:
    """What `measures` takes. The errors' origin is each cell's median, so no digits are lost."""
    origin = pd.Series(values["estimate"]).groupby(cell).median().to_numpy()
    error, std_error = values["estimate"] - origin[cell], values["std_error"]
    lower, upper, p_value = values["lower"], values["upper"], values["p_value"]
    target, slack = truth[cell], _ROUNDING * np.abs(truth[cell])
    terms = {
        "defined": ~np.isnan(error),
        "error": error,
        "error2": error**2,
        "error3": error**3,
        "error4": error**4,
        "with_se": ~np.isnan(std_error),
        "se2": std_error**2,
        "se4": std_error**4,
        "intervals": ~np.isnan(lower) & ~np.isnan(upper),
        "covered": (lower - slack <= target) & (target <= upper + slack),
        "width": upper - lower,
        "width2": (upper - lower) ** 2,
        "tests": ~np.isnan(p_value),
        "rejected": p_value <= 1 - level + _ROUNDING,
    }
    sums = {name: np.bincount(cell, np.where(np.isnan(x), 0, x)) for name, x in terms.items()}
    return sums, origin


def _references(
    labels: pd.DataFrame, method: str | None, reference: Hashable | None
) -> Int[np.ndarray, " cell"]:
    """The cell that each is compared with, or -1."""
    if method is None:
        if reference is not None:
            raise DataError("reference needs the column of the methods. Name it with method=.")
        return np.full(len(labels), -1)
    order, methods = pd.factorize(labels[method], use_na_sentinel=False)
    candidates = np.argsort(order, kind="stable")
    if reference is not None:
        # The command line gives a number as text.
        same = [
            k
            for k, name in enumerate(methods)
            if str(name) == str(reference) or (pd.notna(name) and name == reference)
        ]
        if not same:
            raise DataError(
                f"reference={reference!r} is not in column {method!r}, which has "
                f"{listed(list(methods), 20)}."
            )
        candidates = np.flatnonzero(order == same[0])
    group = group_codes(labels, [key for key in labels if key != method])
    first = {group[index]: index for index in candidates[::-1]}
    return np.array([first.get(own, -1) for own in group])


def _precision(
    estimate: PerRow,
    rows: list[Codes],
    sums: dict[str, PerCell],
    references: Int[np.ndarray, " cell"],
    data_set: Codes | None,
) -> dict[str, PerCell]:
    found = {name: np.full(len(rows), np.nan) for name in COLUMNS if "precision" in name}
    for index in np.flatnonzero(references >= 0):
        cells = index, references[index]
        if cells[0] == cells[1]:
            pairs = np.stack([estimate[rows[index]]] * 2)
        elif data_set is None:
            pairs = np.empty((2, 0))
        else:
            present = np.union1d(*(data_set[rows[k]] for k in cells))
            pairs = np.full((2, len(present)), np.nan)
            for side, k in zip(pairs, cells, strict=True):
                side[np.searchsorted(present, data_set[rows[k]])] = estimate[rows[k]]
        own, other = ({name: total[k] for name, total in sums.items()} for k in cells)
        for name, value in relative_precision(own, other, pairs[0], pairs[1]).items():
            found[name][index] = value
    return found
