"""R's .rds and .rda files."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msmjax._errors import DataError
from msmjax._tables.files.packages import labelled_table
from msmjax._tables.files.support import limit_size, optional, pick
from msmjax._tables.options import Options
from msmjax._tables.table import Table

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


def read_rds(data: bytes, options: Options) -> Table:
    found = _objects(data, ".rds", options)
    if not isinstance(found, pd.DataFrame):
        raise DataError(
            "The .rds file holds no data frame. Save one with saveRDS(as.data.frame(x))."
        )
    return _table(found, options)


def read_rda(data: bytes, options: Options) -> Table:
    found = _objects(data, ".rda", options)
    frames = {str(name): x for name, x in found.items() if isinstance(x, pd.DataFrame)}
    headers = {name: [list(frame.columns)] for name, frame in frames.items()}
    return _table(frames[pick(headers, options, "data frame")], options)


def _objects(data: bytes, extension: str, options: Options) -> Any:
    rdata = optional("rdata", "r")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda values, _: pd.to_datetime(_filled(values), unit="D"),
        "POSIXct": lambda values, _: pd.to_datetime(_filled(values), unit="s"),
        "difftime": _difftime,
    }
    with warnings.catch_warnings():
        # They name classes, such as tibbles, that read well as their parent class.
        warnings.filterwarnings("ignore", category=UserWarning)
        parsed = rdata.parser.parse_data(data, extension=extension)
        return rdata.conversion.convert(
            parsed, classes, default_encoding=options.encoding or "utf-8"
        )


def _filled(values: Any) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        # R's NA is a signalling NaN; the addition makes it an ordinary one.
        return np.ma.filled(np.ma.asarray(values).astype(float), np.nan) + 0.0


def _difftime(values: Any, attributes: Mapping[str, Any]) -> pd.TimedeltaIndex:
    return pd.to_timedelta(_filled(values) * _SECONDS[attributes["units"][0]], unit="s")


def _table(frame: pd.DataFrame, options: Options) -> Table:
    limit_size(*frame.shape)
    for at, dtype in enumerate(frame.dtypes):
        column = frame.iloc[:, at]
        if dtype.kind == "f":
            frame.isetitem(at, _filled(column.to_numpy(float, na_value=np.nan)))
        elif dtype.kind in "ib" and not column.hasnans:
            frame.isetitem(at, column.to_numpy(bool if dtype.kind == "b" else np.int64))
    return labelled_table(frame, {}, options)
