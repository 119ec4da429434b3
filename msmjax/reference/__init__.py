"""Plain NumPy versions of the estimators, written to be read beside the papers.

They share no code with the JAX engine, which is tested against them, and take quadratic time.
States are positions counted from 0, and a graph is a tuple of (source, target) pairs.

>>> from msmjax import reference
>>> paths = reference.illness_death([1, 2, 4], [1, 1, 0], [3, 2, 4], [1, 1, 0])
>>> reference.aj(paths, 0, [2])[0, 0].round(3).tolist()
[0.333, 0.333, 0.333]
"""

from .graphs import ILLNESS_DEATH
from .landmark import lm, lmaj, plm, plmaj
from .markov import aj, paj
from .paths import Path, from_stays, illness_death
from .presmoothing import logistic, multinomial
from .weighted_km import kmpw, kmw

__all__ = [
    "ILLNESS_DEATH",
    "Path",
    "aj",
    "from_stays",
    "illness_death",
    "kmpw",
    "kmw",
    "lm",
    "lmaj",
    "logistic",
    "multinomial",
    "paj",
    "plm",
    "plmaj",
]
