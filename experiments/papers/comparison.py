"""A rerun beside the published figures, in units of the Monte Carlo error of their difference."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

# A block agrees if this share of its figures is within this many errors. It allows for misprints.
SHARE, ERRORS = 0.95, 3
_STATISTICS = ("imse", "mse", "bias", "variance", "l1", "mean", "sd", "coverage")


@dataclass(frozen=True)
class Paper:
    """Tables that share a file of published figures."""

    name: str
    replicates: int
    # From a table's number and options for `run_study` to a frame with the file's columns.
    rerun: Callable[..., pd.DataFrame]
    # Given the compared rows: why each is not expected to agree, or "".
    excuse: Callable[[pd.DataFrame], Any] = lambda rows: ""

    def published(self) -> pd.DataFrame:
        path = Path(__file__).parent / "published" / f"{self.name.replace('-', '_')}.csv"
        return pd.read_csv(path, dtype={"table": str})

    def compare(self, table: str, **options: Any) -> pd.DataFrame:
        """A row for each published figure of a table."""
        options = {"replicates": self.replicates} | options
        theirs, ours = self.published().query("table == @table"), self.rerun(table, **options)
        theirs = theirs.dropna(axis=1, how="all")
        statistics = [name for name in _STATISTICS if name in theirs]
        keys = [name for name in theirs if name not in ("table", *statistics)]
        both = theirs.merge(ours, how="left", on=keys, suffixes=("_published", ""))
        rows = pd.concat(
            both[["table", *keys]].assign(
                statistic=name,
                published=both[f"{name}_published"],
                ours=both[name],
                error=both[f"{name}_se"],
                data_sets=both["resampled"] if name == "coverage" else options["replicates"],
            )
            for name in statistics
        ).dropna(subset="published")
        # The paper's own error is ours, scaled to its number of data sets.
        variance = rows["error"] ** 2 * (1 + rows["data_sets"] / self.replicates)
        # A coverage of 0 or 1 has no spread to go by, so the two runs are pooled.
        share = (rows["ours"] + rows["published"]) / 2
        pooled = share * (1 - share) * (1 / rows["data_sets"] + 1 / self.replicates)
        variance = variance.where(rows["statistic"] != "coverage", pooled)
        difference = rows["ours"] - rows["published"]
        rows["z"] = (difference / np.sqrt(variance)).where(difference != 0, 0)
        return rows.assign(paper=self.name, excuse=self.excuse(rows)).reset_index(drop=True)


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each table, and for each part of it that is known to differ."""
    size = rows["z"].abs()
    blocks = rows.assign(size=size, within=size <= ERRORS)
    found = blocks.groupby(["paper", "table", "excuse"], sort=False).agg(
        figures=("within", "size"),
        within=("within", "sum"),
        median_z=("size", "median"),
        largest_z=("size", "max"),
    )
    return found.assign(agrees=found["within"] >= SHARE * found["figures"]).reset_index()
