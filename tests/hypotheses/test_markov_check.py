"""`check_markov`: the Cox test against R, the landmark test against the reference."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from msmjax import reference
from msmjax._api.checks.common import holm
from msmjax._backend.active import computing
from msmjax._hypotheses.entry_time import entry_time_test
from tests.compare import close
from tests.hypotheses.cases import COLON
from tests.published import COLON_OBS_MARKOV_TEST
from tests.reference.cases import sample


def cox_test(*arguments):
    with computing("numpy"):
        return entry_time_test(*arguments)


@cache
def colon():
    return msm.check_markov(COLON, s=[365, 730], n_boot=199)


def test_the_published_cox_tests():
    frame = msm.check_markov(COLON, by="rx", s=365, n_boot=19).to_frame()
    test = frame.query("rx == 'Obs' and test == 'Cox'")
    close(test["estimate"], COLON_OBS_MARKOV_TEST["coefficient"], 5e-9)
    close(test["p_value"], COLON_OBS_MARKOV_TEST["p_value"], 5e-6)
    close(colon().to_frame()["p_value"][0], 0.154, 5e-4)


@pytest.mark.parametrize(
    ("ties", "coxph"),
    # survival 3.5-3: coxph(Surv(entry, exit, to == "relapse") ~ entry) on the stays in response.
    [("efron", (0.004170640323, 0.001397752209)), ("breslow", (0.004170267896, 0.001397994752))],
)
def test_the_cox_test_on_a_larger_graph_equals_coxph(ties, coxph):
    data = msm.read(msm.datasets.myeloid())
    test = cox_test(data, *map(data.states.index, ("response", "relapse")), ties)
    close([test["estimate"], test["std_error"]], coxph, 1e-10)


def test_sampling_weights_give_the_robust_error_of_coxph():
    test = cox_test(msm.read(COLON.assign(weight=1 + COLON["age"] % 3)), 1, 2, "efron")
    close([test["estimate"], test["std_error"]], [-0.0002648558035, 0.0001865518725], 1e-10)


def test_nobody_is_at_risk_before_recruitment():
    frame = COLON.assign(truncation=np.floor(COLON["Stime"] * (COLON["age"] % 4) / 4))
    ill = frame[frame["time1"] < frame["Stime"]]
    since = np.maximum(ill["time1"], ill["truncation"])
    expected = reference.cox(since, ill["Stime"], ill["event"], ill[["time1"]] / 1000)
    close(1000 * cox_test(msm.read(frame), 1, 2, "efron")["estimate"], expected[0][0], 1e-8)


def test_the_curves_are_the_two_estimates_and_the_statistic_their_largest_gap():
    curves, paths = colon().curves(), sample("colon")[0]
    rows = curves.query("s == 365 and from_state == 2 and to_state == 2").iloc[:40]
    close(rows["aalen_johansen"], reference.aj(paths, 365, rows["time"])[:, 1, 1])
    close(rows["landmark"], reference.lm(paths, 365, rows["time"])[:, 1, 1])

    s = curves["s"].to_numpy()[:, None]
    healthy, alive = COLON["time1"].to_numpy() > s, COLON["Stime"].to_numpy() > s
    size = np.where(curves["from_state"] == 1, healthy.sum(axis=1), (alive & ~healthy).sum(axis=1))
    gaps = np.sqrt(size) * (curves["aalen_johansen"] - curves["landmark"]).abs()
    close(colon().to_frame()["statistic"][1], gaps.max(), 1e-9)


def test_the_pp_plot():
    panel = colon().plot().axes[0]
    rows = colon().curves().query("s == 365 and from_state == 1 and to_state == 2")
    close(panel.lines[0].get_xydata(), rows[["landmark", "aalen_johansen"]])


def with_memory(strength):
    """Colon's first times, then a stay whose mean grows as their power `strength`. Uncensored."""
    rng, ill = np.random.default_rng(0), COLON["time1"] < COLON["Stime"]
    stay = np.ceil(rng.exponential(500 * (COLON["time1"] / 400) ** strength))
    return COLON.assign(Stime=COLON["time1"] + ill * stay, event1=1, event=1)


def test_the_conclusion_names_the_estimators_that_the_data_support():
    markov, other = (msm.check_markov(with_memory(x), s=365, n_boot=199) for x in (0, 1.5))
    assert "The data support the Aalen-Johansen estimators (aj, paj)" in markov.conclusion
    assert (other.to_frame()["p_adjusted"] <= 0.01).all()
    assert (
        "later entry into state 2 goes with a lower rate of moving to state 3" in other.conclusion
    )
    assert "and not the Aalen-Johansen estimators (aj, paj)" in other.conclusion


def test_an_infinite_coefficient_is_no_result():
    # Whoever fell ill last dies first.
    z = np.arange(1.0, 13)
    frame = pd.DataFrame({"time1": z, "event1": 1, "Stime": 40 - z, "event": 1})
    with pytest.warns(msm.FitWarning, match="2 → 3 has no result"):
        check = msm.check_markov(frame)
    assert check.to_frame()["p_value"].isna().all()
    assert "could not be tested" in check.conclusion
    assert not check.plot().axes[0].lines


def test_competing_risks_have_nothing_to_test():
    frame = pd.DataFrame({"id": [1, 2, 3], "time": [1, 2, 3], "from": "a", "to": ["b", "c", "b"]})
    assert "nothing to test" in msm.check_markov(frame).conclusion


def test_holms_adjustment_skips_tests_that_were_not_made():
    adjusted = holm(pd.Series([0.04, np.nan, 0.01, 0.03]))
    np.testing.assert_allclose(adjusted, [0.06, np.nan, 0.03, 0.06])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"s": 9000}, "past all follow-up"), ({"ties": "exact"}, "ties"), ({"level": 95}, "level")],
)
def test_bad_requests_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        msm.check_markov(COLON, **options)
