"""The columns `count` and `weight`, whose names a covariate may well have too."""

import numpy as np
from jaxtyping import Float

from msmjax._base.errors import DataError
from msmjax._data import cells
from msmjax._data.advice import Answer, Question
from msmjax._data.table import Table

_MEANING = {
    "count": "the number of subjects that each row stands for",
    "weight": "sampling weights",
}


def read_amount(table: Table, role: str) -> Float[np.ndarray, " row"] | None:
    if not table.has(role):
        return None
    if role in table.mapped:
        return _values(table, role)
    name = table.peek(role).name
    as_covariate = Answer(f"if {name!r} is a covariate", columns={role: None})
    confirmed = Answer(f"if it holds {_MEANING[role]}", columns={role: name})
    try:
        values = _values(table, role)
    except DataError as error:
        raise Question(str(error), as_covariate) from None
    # The range of body weights in kilograms or pounds.
    if role == "weight" and 20 <= np.median(values) <= 300 and values.max() <= 700:
        raise Question(
            f"Column {name!r} would be used as sampling weights, but looks like body weight.",
            as_covariate,
            confirmed,
        )
    total = f", which makes {values.sum():,.0f} from {len(values):,} rows" * (role == "count")
    table.warn(
        f"Column {name!r} was read as {_MEANING[role]}{total}. Use "
        f"{table.call(**confirmed.options)} to confirm it, or "
        f"{table.call(**as_covariate.options)} to keep it as a covariate."
    )
    return values


def _values(table: Table, role: str) -> Float[np.ndarray, " row"]:
    values = cells.numbers(table, role)
    cells.require_amounts(table, role, values)
    if role == "count":
        table.refuse_values(
            (values != np.floor(values)) | (values > 2**53),
            role,
            "is not a whole number",
            "It says how often the row is repeated; call sampling weights 'weight'.",
        )
    if not values.any():
        raise DataError(f"Column {table.name(role)} is 0 for every subject.")
    return values
