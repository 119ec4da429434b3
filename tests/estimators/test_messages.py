"""Questions that the data cannot answer, and options that make no sense."""

import pytest

import msmjax as msm
from tests.estimators.samples import REVERSIBLE, both_forms, continuous, table, walks

COLON = msm.datasets.colon()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "km"}, "Unknown method 'km'. Use one of aj, paj"),
        ({"s": 365, "times": [100, 730]}, "100 lies before s = 365"),
        ({"s": 9000}, "s = 9000 is past all follow-up, which ends at 3329"),
        ({"s": -1}, "s has -1.0. Each value must be finite and at least 0"),
        ({"times": []}, "is empty"),
        ({"times": "soon"}, "must be a number"),
        ({"by": "arm"}, "no column 'arm'. The covariates are: .*rx"),
        ({"by": "rx", "versus": "placebo"}, "The groups are: .*Obs"),
        ({"level": 95}, "between 0 and 1"),
        ({"ci": "wald"}, "ci='wald' is unknown"),
        ({"se": "plug-in", "n_boot": 10}, "n_boot needs the bootstrap"),
        ({"se": "plug-in", "method": "kmw"}, "no plug-in error for this estimate"),
        ({"ties": "sequential"}, "'aj' has no option ties"),
        ({"n_boot": 10**9}, "from 2 to 10,000,000"),
        ({"n_boot": 2.5}, "whole number"),
        ({"max_memory": "lots"}, "such as '2GB'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        msm.transition_probabilities(COLON, **options)


def test_too_large_an_output_is_refused_before_any_work():
    with pytest.raises(msm.DataError, match=r"rows, and the limit is 100,000,000"):
        msm.transition_probabilities(COLON, s=range(300), times=range(300, 100_000))


def test_a_method_that_does_not_suit_names_those_that_do():
    with pytest.raises(msm.DataError, match=r"progressive.*suit this data: aj, paj, lmaj, plmaj\."):
        msm.transition_probabilities(both_forms(walks(0, REVERSIBLE))[0], method="lm")
    frame = continuous(0, 30)
    with pytest.raises(msm.DataError, match=r"truncation. Methods that suit .*cs, cs-pl"):
        msm.transition_probabilities(frame.assign(truncation=frame.Stime / 2), method="kmw")


def test_a_risk_set_that_empties_early():
    frame = table((1, 1, 2, 1), (4, 1, 6, 1), (5, 1, 7, 0)).assign(truncation=[0.5, 3, 3.5])
    with pytest.warns(msm.MsmWarning) as caught:
        msm.transition_probabilities(frame, method="cs", se=None)
    messages = [str(w.message) for w in caught if w.category is msm.RangeWarning]
    assert "empties at time 2" in messages[0]
    assert "later s, such as 3" in messages[0]


def test_nobody_in_a_state_at_s():
    frame = table((3, 1, 5, 1), (4, 1, 6, 0), (7, 1, 7, 1))
    with pytest.warns(msm.UndefinedWarning, match="nobody is observed in state 2 at s"):
        fit = msm.transition_probabilities(frame, method="lm", s=1)
    assert set(fit.to_frame().from_state) == {1}
    assert set(msm.transition_probabilities(frame, method="lm").to_frame().from_state) == {1}
    assert set(msm.transition_probabilities(frame, s=1).to_frame().from_state) == {1, 2}


def test_a_missing_group_is_not_dropped():
    with pytest.raises(msm.DataError, match="'sex' is missing for 1 subject"):
        msm.transition_probabilities(COLON.assign(sex=COLON.sex.mask(COLON.index == 3)), by="sex")
