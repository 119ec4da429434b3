"""The colon data, dealt into 41 centres that each have patients in every arm."""

import numpy as np

import msmjax as msm

ROW = np.arange(929)
COLON = msm.datasets.colon().assign(centre=ROW * 7 % 41)
AT = {"s": 365, "times": [730, 1825]}
CLUSTERED = AT | {"cluster": "centre"}
SEXES = {"by": "sex", "versus": 0}


def frame(data=COLON, **options):
    return msm.transition_probabilities(data, **options).to_frame()


def influence(data=COLON, **options):
    """[subject, cell] of one group, from the function that gives them one by one."""
    values = msm.influence(data, **AT, **options).to_frame()["influence"]
    return values.to_numpy().reshape(len(data), -1)


def by_centre(data=COLON, **options):
    sums = np.zeros((41, 10))
    np.add.at(sums, data["centre"], influence(data, **options))
    return sums
