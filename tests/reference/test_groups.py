"""Tests between groups and quantiles, against survival 3.5-3 and cmprsk in R 4.2.2.

The colon data are in months, so that most times are tied. In R they are:

    colon <- transform(colon, z = ceiling(time1 / 30), t = ceiling(Stime / 30), L = age %% 10)
    colon$cause <- with(colon, ifelse(z < t | (event1 & !event), 1, 2 * event1))
"""

import numpy as np
import pytest

from msmjax import datasets, reference
from msmjax.reference import Path
from tests.compare import close
from tests.reference.cases import as_paths, tied_paths

COLON = datasets.colon().assign(
    time1=lambda d: np.ceil(d.time1 / 30),
    Stime=lambda d: np.ceil(d.Stime / 30),
    band=lambda d: d.age // 20,
    L=lambda d: d.age % 10,
)
PATHS = as_paths(COLON)
LATE = COLON[COLON.Stime > COLON.L]
LATE_PATHS = reference.illness_death(LATE.time1, LATE.event1, LATE.Stime, LATE.event, LATE.L)
NA = np.nan


def agrees(test, statistic, df, p_value):
    assert test[:3] == pytest.approx((statistic, df, p_value), rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("by", "options", "expected"),
    [
        # survdiff(Surv(z, cause == 1) ~ rx), and with + strata(sex)
        ("rx", {"move": (0, 1)}, (25.1602670247876, 2, 3.43967519053244e-06)),
        ("rx", {"move": (0, 1), "strata": COLON.sex}, (26.027282532005, 2, 2.22970500498549e-06)),
        ("rx", {"states": {1}}, (25.1602670247876, 2, 3.43967519053244e-06)),
        # survdiff(Surv(z, cause == 2) ~ sex)
        ("sex", {"move": (0, 2)}, (0.328060835884082, 1, 0.566803175339503)),
        # survdiff(Surv(z, event1) ~ rx)
        ("rx", {"states": {1, 2}}, (21.0158885346034, 2, 2.73185590708274e-05)),
        # survdiff(Surv(t, event) ~ rx + strata(sex)), and ~ I(age %/% 20)
        ("rx", {"states": {2}, "strata": COLON.sex}, (11.7916287593909, 2, 0.00275093512487897)),
        ("band", {"states": {2}}, (10.6782027568631, 4, 0.0304288423621878)),
    ],
)
def test_survdiff(by, options, expected):
    agrees(reference.log_rank(PATHS, COLON[by], **options), *expected)


def test_delayed_entry():
    """survdiff takes none, so these are mantelhaen.test(correct = FALSE) of the tables of arm by
    event among those with entry < u <= exit, one table for each event time u."""
    test = reference.log_rank(PATHS, COLON.rx, move=(1, 2))  # (z, t]
    agrees(test, 4.54559921974013, 2, 0.103023350777378)
    test = reference.log_rank(LATE_PATHS, LATE.rx, move=(1, 2))  # (pmax(z, L), t]
    agrees(test, 2.75894107122252, 2, 0.251711790213624)
    test = reference.log_rank(LATE_PATHS, LATE.rx, states={2})  # (L, t]
    agrees(test, 14.7368886176545, 2, 0.000630848822054819)
    test = reference.log_rank(LATE_PATHS, LATE.rx, states={1, 2})  # (L, z]
    agrees(test, 19.2638844532158, 2, 6.55995168844353e-05)


@pytest.mark.parametrize(
    ("by", "strata", "recurrence", "death"),
    [
        # cuminc(z, cause, by, strata)$Tests[, "stat"]
        ("rx", None, 26.56799791750644, 3.09022713475446),
        ("rx", COLON.sex, 27.49715470195963, 3.29838673955095),
        ("band", None, 11.8582646780295, 18.0064123746627),
    ],
)
def test_cuminc(by, strata, recurrence, death):
    first = reference.gray_test(PATHS, COLON[by], {1}, strata=strata)
    second = reference.gray_test(PATHS, COLON[by], {2}, competing={1}, strata=strata)
    close([first.statistic, second.statistic], [recurrence, death], 1e-10)
    assert first.df == second.df == COLON[by].nunique() - 1


@pytest.mark.parametrize(
    ("ci", "lower", "upper"),
    [
        # quantile(survfit(Surv(Stime, event) ~ 1, heart, conf.type =), c(0.25, 0.5, 0.75, 0.9))
        ("linear", [18, 69, 334, 1032], [53, 219, 1387, NA]),
        ("log", [18, 72, 343, 1387], [58, 263, NA, NA]),
        ("log-log", [16, 69, 340, 1032], [51, 219, NA, NA]),
    ],
)
def test_quantiles_on_each_scale(ci, lower, upper):
    found = reference.time_to_state(as_paths(datasets.heart()), {2}, [0.25, 0.5, 0.75, 0.9], ci=ci)
    close(found.T, [[36, 100, 980, NA], lower, upper], nan=True)


def test_quantiles_of_a_composite_and_with_delayed_entry():
    # quantile(survfit(Surv(z, event1) ~ 1, conf.int = 0.9), c(0.1, 0.25, 0.5))
    found = reference.time_to_state(PATHS, {1, 2}, [0.1, 0.25, 0.5], level=0.9)
    close(found, [[6, 6, 7], [13, 12, 14], [53, 42, 68]])
    # quantile(survfit(Surv(L, t, event) ~ 1), c(0.1, 0.25, 0.5))
    found = reference.time_to_state(LATE_PATHS, {2}, [0.1, 0.25, 0.5])
    close(found, [[14, 12, 16], [27, 24, 31], [86, 72, NA]], nan=True)


def test_quantiles_with_a_competing_state():
    # Where pstate, and pstate ± 1.96 std.err, of survfit(Surv(z, factor(cause)) ~ 1) reach each.
    found = reference.time_to_state(PATHS, {1}, [0.1, 0.25, 0.5], ci="linear")
    close(found, [[6, 6, 7], [13, 12, 16], [77, 53, NA]], nan=True)


def test_the_middle_of_a_flat_stretch():
    # quantile(survfit(Surv(1:10, 1:10 <= 8) ~ 1), c(0.5, 0.8, 0.9))
    paths = [Path([0, t], [0, 1], t) if t <= 8 else Path([0], [0], t) for t in range(1, 11)]
    found = reference.time_to_state(paths, {1}, [0.5, 0.8, 0.9], edges=((0, 1),))
    close(found, [[5.5, 3, NA], [9, 6, NA], [NA, 8, NA]], nan=True)


ANALYSES = [
    lambda paths, groups, **w: reference.log_rank(paths, groups, states={1}, **w)[:3],
    lambda paths, groups, **w: reference.gray_test(paths, groups, {1}, **w)[:3],
    lambda paths, groups, **w: reference.time_to_state(paths, {1}, [0.2, 0.3], **w),
]


@pytest.mark.parametrize("analysis", ANALYSES)
def test_weights_count_subjects(analysis):
    paths, groups = tied_paths(1), np.arange(40) % 3
    counts = np.random.default_rng(0).integers(0, 4, 40)
    copies = np.repeat(np.arange(40), counts)
    repeated = analysis([paths[i] for i in copies], groups[copies])
    close(analysis(paths, groups, weights=counts), repeated)


@pytest.mark.parametrize("analysis", ANALYSES)
def test_those_who_start_in_the_state_are_not_at_risk(analysis):
    paths, groups = tied_paths(2, 80), np.arange(82) % 2
    more = [*paths, Path([0, 3], [1, 2], 3), Path([0], [1], 9)]
    close(analysis(more, groups), analysis(paths, groups[:80]))


def test_groups_that_cannot_be_compared():
    paths, groups = tied_paths(3), np.arange(40) % 2
    two = reference.log_rank(paths, groups, move=(1, 2))
    three = reference.log_rank([*paths, Path([0], [0], 5)], [*groups, 2], move=(1, 2))
    close(three[:3], two[:3])
    nothing = reference.gray_test([Path([0], [0], 5)] * 2, [0, 1], {1})
    close(nothing[:3], [NA, 0, NA], nan=True)


def test_refusals():
    with pytest.raises(ValueError, match="either a move"):
        reference.log_rank(PATHS, COLON.rx, move=(0, 1), states={1})
    with pytest.raises(ValueError, match="no move"):
        reference.log_rank(PATHS, COLON.rx, move=(1, 0))
    with pytest.raises(ValueError, match="one per subject"):
        reference.log_rank(PATHS, [0, 1], move=(0, 1))
    with pytest.raises(ValueError, match="followed from time 0"):
        reference.gray_test(LATE_PATHS, LATE.rx, {1})
    with pytest.raises(ValueError, match="between 0 and 1"):
        reference.time_to_state(PATHS, {1}, 50)
