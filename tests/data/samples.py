"""One small study in three layouts, and random histories."""

import io

import numpy as np
import pandas as pd

import msmjax as msm

STATES = ("start", "récidive", "death")
IDS = ["007", "7", "A12", "1e3"]
ARMS = ["Léger", "Contrôle", "Contrôle", "Léger"]
# subject, entry, exit, source, target
RECORDS = [
    (0, 0, 968.5, 0, 1),
    (0, 968.5, 1521.25, 1, 2),
    (1, 0, 3087, 0, -1),
    (2, 0, 245.75, 0, 2),
    (3, 0, 523, 0, 1),
    (3, 523, 1659.5, 1, -1),
]
TEXTS = {
    "illness-death": """\
id,time1,event1,Stime,event,arm,age
007,968.5,1,1521.25,1,Léger,43
7,3087,0,3087,0,Contrôle,NA
A12,245.75,1,245.75,1,Contrôle,71
1e3,523,1,1659.5,0,Léger,58
""",
    "long": """\
id,entry,exit,from,to,arm,age
007,0,968.5,start,récidive,Léger,43
007,968.5,1521.25,récidive,death,Léger,43
7,0,3087,start,NA,Contrôle,NA
A12,0,245.75,start,death,Contrôle,71
1e3,0,523,start,récidive,Léger,58
1e3,523,1659.5,récidive,NA,Léger,58
""",
    "wide": """\
id,récidive_time,récidive_status,death_time,death_status,arm,age
007,968.5,1,1521.25,1,Léger,43
7,NA,0,3087,0,Contrôle,NA
A12,NA,0,245.75,1,Contrôle,71
1e3,523,1,1659.5,0,Léger,58
""",
}
LAYOUTS = list(TEXTS)


def frame_of(layout):
    header, *rows = (line.split(",") for line in TEXTS[layout].splitlines())
    frame = pd.DataFrame([[None if x == "NA" else x for x in row] for row in rows], columns=header)
    numeric = [name for name in header if name not in ("id", "from", "to", "arm")]
    return frame.assign(**{name: pd.to_numeric(frame[name]) for name in numeric})


def records_of(stays):
    return list(zip(*(field.tolist() for field in stays), strict=True))


def assert_is_the_study(data):
    assert records_of(data.records) == RECORDS
    assert [str(state).lower() for state in data.states] in (list(STATES), ["1", "2", "3"])
    assert data.ids.tolist() == IDS
    covariates = data.covariates.rename(columns=str.lower)
    assert list(covariates) == ["arm", "age"]
    assert covariates["arm"].tolist() == ARMS
    np.testing.assert_array_equal(covariates["age"].astype(float), [43, np.nan, 71, 58])
    assert data.varying.shape == (6, 0)


def read_text(text, **options):
    return msm.read(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


def random_stays(seed, moves, *, size=12, late=False, instant=False):
    """A long table. `moves` lists where each state leads; times are multiples of a quarter."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(size):
        state = next(iter(moves))
        time = rng.integers(3) / 4 if late else 0.0
        for step in range(6):
            exit = time + rng.integers(0 if instant and step else 1, 4) / 4
            ends = step == 5 or rng.random() < 0.25
            target = "cens" if ends else str(rng.choice(moves[state]))
            rows.append((f"P{subject}", time, exit, state, target, subject % 3))
            if target not in moves:
                break
            state, time = target, exit
    return pd.DataFrame(rows, columns=["id", "entry", "exit", "from", "to", "site"])
