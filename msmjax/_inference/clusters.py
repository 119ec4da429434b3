"""`cluster=`: the independent units of a sample whose subjects are not independent."""

import numpy as np
import pandas as pd

from msmjax._base.errors import DataError, counted, listed, warned
from msmjax._data.histories import Histories
from msmjax._data.people import has_weight
from msmjax._inference.cohort import Clusters, Cohort
from msmjax._inference.groups import covariate, within

# With fewer, a nominal 95% interval covers less than about 94% of the time.
_FEW_CLUSTERS = 30


def clusters_of(data: Histories, name: str, groups: list[Cohort]) -> list[Clusters]:
    """Each group's clusters, numbered through all of `data` in the order of their labels."""
    column = covariate(data, name, "cluster")
    if (lacking := column.isna().to_numpy()).any():
        raise DataError(
            f"cluster: column {name!r} is missing for {counted(int(lacking.sum()), 'subject')} "
            f"({listed(data.ids[lacking].tolist())}). Fill in the values, or leave those out of "
            "the data."
        )
    labels = pd.Index(pd.factorize(column.astype(object), sort=True)[1])
    own = (covariate(group.data, name, "cluster").astype(object) for group in groups)
    return [Clusters(labels.get_indexer(pd.Index(x)).astype(np.int32), len(labels)) for x in own]


def account_for_clusters(data: Histories, name: str, groups: list[Cohort]) -> list[str]:
    """Notes on how many clusters there are. A group must have two, and should have many."""
    each = zip(groups, clusters_of(data, name, groups), strict=True)
    present = [np.unique(own.of_subject[has_weight(group.data)]) for group, own in each]
    fewest, group = min(zip(map(len, present), groups, strict=True), key=lambda pair: pair[0])
    # A group without weight is refused for that reason.
    if fewest == 1:
        raise DataError(
            f"cluster: column {name!r} has a single value{within(group.labels)}, and one cluster "
            "shows no variation between clusters. Use a column of smaller units, or leave it out."
        )
    notes = [f"Errors allow for {len(np.unique(np.concatenate(present))):,} clusters of {name!r}."]
    if 0 < fewest < _FEW_CLUSTERS:
        notes += warned(
            f"There are only {fewest} clusters{within(group.labels)}. With fewer than about "
            f"{_FEW_CLUSTERS}, standard errors tend to be too small and intervals too narrow."
        )
    return notes
