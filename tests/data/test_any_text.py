"""Any text either reads, into histories that make sense, or raises DataError."""

import random
import warnings

import numpy as np
import pytest

import msmjax as msm
from tests.data.samples import TEXTS, read_text

STARTS = [
    *TEXTS.values(),
    "time1;event1;time2;event2;count\n1,5;1;2;1;2\n3;0;0;0;1\n",
    "times1 delta times2 time status weight\n1 1 2 3 1 0.5\n2 0 0 2 0 1\n",
    "id,from,to,Tstart,Tstop,status\n1,1,2,0,2,1\n1,1,3,0,2,0\n1,2,3,2,2,1\n2,1,2,1,5,0\n",
    "id\ttstart\ttstop\tevent\ttruncation\n1\t0\t1\t1\t0\n1\t1\t3\t2\t0\n2\t0\t4\t0\t1\n",
    "tstop,event\n1,0\n2,1\n3,2\n",
    "id,time,state\n1,0,1\n1,2,2\n2,0,1\n2,3,1\n",
    "origin,ill_date,death_date,death\n25/03/2019,1/4/2019,3 May 2020,1\n2019-03-26,,20200101,0\n",
]
PIECES = [
    *",;\t |\"'\n\r.-+e0129\0\x1a\ufeff\xa0é²٣İſ",
    *("NA", "inf", "1e308", "1e999", "1e-320", "-0", "9" * 30, "TRUE", "cens", "dead", "\n\n"),
    *("id", "count", "weight", "origin", "x_time", "follow_up", "2020-02-30", "1/2/03", " 25:61"),
    *("0000-01-01", "9999-12-31", "ſep 1 2020", "1.0", "1,000", '""', "Unnamed: 0"),
]


def mutated(rng):
    text = rng.choice(STARTS)
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        lines = text.split("\n")
        row, at = rng.randrange(len(lines)), rng.randrange(len(text) + 1)
        kind = rng.randrange(6)
        if kind == 0:
            text = text[:at] + rng.choice(PIECES) + text[at + rng.randrange(3) :]
        elif kind == 1:
            text = text[:at] + text[at + rng.choice([1, 5, 500]) :]
        elif kind == 2:
            text = "\n".join([*lines[:row], rng.choice(lines), *lines[row + rng.randrange(2) :]])
        else:
            separator = max(",;\t ", key=text.count)
            rows = [line.split(separator) for line in lines]
            column, piece = rng.randrange(len(rows[row])), rng.choice(PIECES)
            for cells in rows[1:] if kind == 3 else [rows[row]]:
                cells[column : column + 1] = [piece] * (column < len(cells) and any(cells))
            text = "\n".join(map(separator.join, rows))
    return text.encode(rng.choice(["utf-8"] * 8 + ["utf-16", "cp1252"]), errors="replace")


def assert_sound(data):
    subject, entry, exit, source, target = data.records
    assert np.array_equal(np.unique(subject), np.arange(len(data)))
    assert ((entry >= 0) & (entry <= exit) & np.isfinite(exit)).all()
    same = subject[1:] == subject[:-1]
    assert (entry[1:] == exit[:-1])[same].all()
    assert (source[1:] == np.where(target < 0, source, target)[:-1])[same].all()
    assert {x for x in zip(source, target, strict=True) if x[1] >= 0} <= set(data.edges)
    assert len(data.covariates) == len(data.sample.weight) == len(set(data.ids))
    assert repr(data)


@pytest.mark.parametrize("seed", range(4))
def test_any_text_reads_or_raises_data_error(seed):
    rng, read = random.Random(seed), 0
    for _ in range(300):
        content = mutated(rng)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", msm.DataWarning)
                assert_sound(read_text(content))
            read += 1
        except msm.DataError:
            pass
        except Exception as error:
            error.add_note(repr(content))
            raise
    assert 30 < read < 270


def test_random_bytes_are_refused():
    rng = random.Random(0)
    for start in (b"", b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"\xff\xfe", b"X\n\0\0", b"$FL2"):
        for size in (0, 1, 50, 2000):
            with warnings.catch_warnings(), pytest.raises(msm.DataError):
                warnings.simplefilter("ignore", msm.DataWarning)
                read_text(start + rng.randbytes(size))
