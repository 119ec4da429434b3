"""Does the future depend on more than the present state?"""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmjax._api.checks import common
from msmjax._api.checks.common import as_p
from msmjax._api.checks.landmark_test import compare_with_landmark, landmark_estimator
from msmjax._api.data_notes import outside_landmark
from msmjax._backend.active import Array, computing
from msmjax._backend.choice import choose_backend
from msmjax._base.checks import as_numbers, check_choice, check_start
from msmjax._base.choices import Backend, CoxTies, Missing
from msmjax._base.errors import DataError, FitWarning, state_name, warn
from msmjax._data.histories import Histories
from msmjax._data.keywords import checks_keywords
from msmjax._data.people import how_many, people_of
from msmjax._data.read import Source
from msmjax._estimators.names import METHODS, name_of, suitable_methods, worthwhile
from msmjax._hypotheses.entry_time import entry_time_test, unknown_entries
from msmjax._inference.groups import read_complete, within
from msmjax._inference.options import DEFAULT_REPLICATES, Options
from msmjax._results.checks import MarkovCheck

_NUMBERS = ("s", "time", "n", "events", "estimate", "std_error", "statistic", "p_value")
_COLUMNS = ("test", "from_state", "to_state", *_NUMBERS, "p_adjusted", "note")
_CURVE_COLUMNS = ("s", "time", "from_state", "to_state", "aalen_johansen", "landmark")


def _starts(data: Histories, s: ArrayLike | None) -> Array:
    """By default, times by which some, but not all, of the moves between living states are made."""
    stays = data.stays
    if s is not None:
        starts = as_numbers("s", s)
        check_start(starts[-1], stays.exit.max())
        return starts
    onward = np.isin(stays.target, data.graph.transient)
    if not onward.any():
        return np.zeros(0)
    people = people_of(data)[stays.subject[onward]]
    return common.quantile_times(stays.exit[onward], people, (0.2, 0.35, 0.5, 0.65, 0.8))


def _finding(row: pd.Series, groups: Sequence[str]) -> str:
    where = within({name: row[name] for name in groups})
    source, target = (state_name(row[end]) for end in ("from_state", "to_state"))
    if row["test"] == "Cox":
        change = "higher" if row["estimate"] > 0 else "lower"
        return (
            f"A later entry into {source} goes with a {change} rate of moving to {target}{where}."
        )
    return (
        f"From {source} at time {row['s']:g}, the Aalen-Johansen chance of being in {target} at "
        f"time {row['time']:g} is {100 * abs(row['estimate']):.1f} percentage points "
        f"{'above' if row['estimate'] > 0 else 'below'} the landmark estimate{where}."
    )


def _conclusion(frame: pd.DataFrame, data: Histories, options: Options) -> str:
    graph, groups = data.graph, list(frame.columns[: -len(_COLUMNS)])
    sampling = data.ranked.sampling
    suitable = suitable_methods(lambda method: method.objection(graph, sampling))
    methods = worthwhile(suitable, sampling)
    markov = ", ".join(name for name in methods if METHODS[name]().markov)
    free = ", ".join(name for name in methods if not METHODS[name]().markov)
    if frame.empty:
        return (
            "There is nothing to test: no state is both entered and left, so nobody has an earlier "
            f"history that could matter. The Aalen-Johansen estimators ({markov}) apply."
        )
    tested = frame[frame["p_value"].notna()]
    if tested.empty:
        return (
            "The Markov property could not be tested, because too few subjects pass through a "
            f"middle state. The Markov-free estimators ({free}) do not depend on it."
        )
    rejected = tested[tested["p_adjusted"] <= 1 - options.level + 1e-12].sort_values("p_value")
    several = f", allowing for {len(tested)} tests" if len(tested) > 1 else ""
    evidence = f"{as_p(tested['p_adjusted'].min())}{several}"
    if len(rejected):
        sentences = [
            f"The outlook depends on a subject's past, not only on the present state ({evidence}).",
            *(_finding(row, groups) for _, row in rejected.head(3).iterrows()),
            f"For predictions from a later time, the data support the Markov-free estimators "
            f"({free}) and not the Aalen-Johansen estimators ({markov}).",
        ]
        if sampling == "complete":
            sentences.append("State occupation from time 0 does not need the Markov property.")
    else:
        sentences = [
            f"There is no evidence against the Markov property, that the outlook depends on the "
            f"present state alone ({evidence}).",
            f"The data support the Aalen-Johansen estimators ({markov}), which are usually the "
            f"more precise, as well as the Markov-free ones ({free}).",
        ]
        if (tested["test"] == "landmark").any():
            sentences += common.check_resolution(options.n_boot or 0, len(tested), options.level)
    if untested := len(frame) - len(tested):
        sentences.append(f"{untested} of the {len(frame)} tests could not be made; see the notes.")
    return " ".join(sentences)


@checks_keywords
def check_markov(
    data: Source,
    *,
    s: ArrayLike | None = None,
    by: str | Sequence[str] | None = None,
    missing: Missing | None = None,
    ties: CoxTies = "efron",
    level: float = 0.95,
    n_boot: int = DEFAULT_REPLICATES,
    seed: int = 0,
    chunk_size: int | None = None,
    max_memory: float | str = "2GB",
    backend: Backend = "auto",
) -> MarkovCheck:
    """Tests of the Markov property on any graph, and which estimators the data support.

    A Cox model per transition tests the time of entry into its state. A resampling test takes
    the largest gap between Aalen-Johansen and the landmark estimate, which `plot()` draws
    against each other as Balboa and de Uña-Álvarez do in "Estimation of Transition
    Probabilities for the Illness-Death Model: Package TP.idm".

    Args:
        data: `Histories`, or anything that `read` takes.
        s: the landmark times; by default, five quantiles of the entries into middle states.
        by: one or several columns whose groups are checked separately.
        missing: "drop" leaves out the subjects who lack a column of `by`, and says so.
        ties: "efron" or "breslow", for the Cox models.
        level: the conclusion rejects at 1 - level.
        n_boot, seed, chunk_size, max_memory: for the resampling test.
        backend: as in `transition_probabilities`.

    Returns:
        A result with a `conclusion`. Its frame has a row per test: the columns of `by`, then
        test, from_state, to_state, s, time, n, events, estimate, std_error, statistic, p_value,
        p_adjusted (Holm's) and note.

    >>> import msmjax as msm
    >>> colon = msm.datasets.colon()
    >>> check = msm.check_markov(colon[colon.rx == "Obs"], s=365, n_boot=200)
    >>> check.to_frame()["p_value"].round(5).tolist()[0]
    0.06196
    """
    check_choice("ties", ties, get_args(CoxTies))
    n_boot = DEFAULT_REPLICATES if n_boot is None else n_boot
    options = Options.of(locals())
    histories, about_data = read_complete(data, options)
    graph, states = histories.graph, histories.states
    groups = common.groups_to_check(histories, by, _COLUMNS + _CURVE_COLUMNS)
    if not graph.edges:
        raise DataError("No move is seen, so there is no process whose Markov property to check.")
    about_data += common.account_for(histories)
    starts, edges = _starts(histories, s), [(h, j) for h, j in graph.edges if graph.origins(h)]

    rows = []
    curves = []
    work = len(histories.stays.exit) * graph.size**2 / 9
    on_the_sample = choose_backend(backend, work)
    # With one term, NumPy fits about as fast as XLA does.
    for_cox = choose_backend(backend, len(histories.stays.exit) / 20)
    # This test takes long to compile, so NumPy stays ahead for more replicates than usual.
    replicates = n_boot * max(len(starts), 1) / 6
    resampled = choose_backend(
        backend, work, replicates=replicates, count_groups=lambda: len(groups)
    )
    for group in groups if edges else ():
        for h, j in edges:
            with computing(for_cox):
                test = entry_time_test(group.data, h, j, ties)
            if test.get("note", "").startswith("fit failed"):
                name = f"{states[h]} → {states[j]}{within(group.labels)}"
                warn(f"The Cox test of {name} has no result; its {test['note']}.", FitWarning)
            labels = {"test": "Cox", "from_state": states[h], "to_state": states[j]}
            rows.append(group.labels | labels | test)
        with computing(resampled):
            cohort = replace(group, options=options)
            test, compared = compare_with_landmark(cohort, starts, on_the_sample)
        rows.append(group.labels | {"test": "landmark"} | test)
        curves += [curve.assign(**group.labels) for curve in compared]

    names = list(groups[0].labels)
    frame = pd.DataFrame(rows, columns=[*names, *_COLUMNS], dtype=object)
    frame = frame.astype(dict.fromkeys(_NUMBERS, float)).fillna({"note": ""}).infer_objects()
    for end in ("from_state", "to_state"):
        frame[end] = pd.Series([row.get(end, "") for row in rows])
    frame["p_adjusted"] = common.holm(frame["p_value"])
    notes = [f"{how_many(histories):,} subjects"]
    if curves:
        notes[0] += (
            f"; aj against {name_of(landmark_estimator(graph))} at s = "
            f"{', '.join(f'{x:g}' for x in starts)}; {options.n_boot:,} replicates, seed {seed}"
        )
        for start in starts:
            about_data += outside_landmark(histories, start, "The landmark subsamples")
    notes += about_data + unknown_entries(histories)
    whole = pd.concat(curves, ignore_index=True) if curves else pd.DataFrame()
    whole = whole.reindex(columns=[*names, *_CURVE_COLUMNS])
    conclusion = _conclusion(frame, histories, options)
    return MarkovCheck("Check of the Markov property", frame, notes, conclusion, whole)
