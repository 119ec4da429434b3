"""`influence` and `pseudo_values`."""

import numpy as np
import pytest

import msmjax as msm
from msmjax import reference
from tests.compare import close
from tests.hypotheses.cases import COLON, HEART
from tests.published import COLON_P12_365_730_STD_ERROR
from tests.reference.cases import as_paths

P12 = "from_state == 1 and to_state == 2"


def test_the_root_sum_of_squares_is_the_error_of_survfit():
    result = msm.influence(COLON, s=365, times=[730])
    frame = result.to_frame()
    values = frame.query(P12)["influence"]
    close(np.sqrt((values**2).sum()), COLON_P12_365_730_STD_ERROR["influence"], 5e-8)
    close(frame.groupby(["from_state", "to_state"])["influence"].sum(), 0)

    largest = frame["influence"].abs().groupby(frame["id"]).max().nlargest(20)
    close(result.most_influential(20)["influence"].abs(), largest)
    close([abs(bar.get_width()) for bar in result.plot().axes[0].patches], largest)


def test_influence_goes_through_the_fit_of_the_presmoother():
    counts = 1 + np.arange(len(HEART)) % 3
    frame = msm.influence(HEART.assign(count=counts), method="paj", s=20, times=[200]).to_frame()
    paths, direction = as_paths(HEART), np.random.default_rng(0).normal(size=len(HEART))
    above, below = (
        reference.paj(paths, 20, [200], weights=counts + step * direction)[0, 0, 1]
        for step in (1e-4, -1e-4)
    )
    values = frame.query(P12).sort_values("id")["influence"]
    close(values @ direction, (above - below) / 2e-4, 1e-8)


def test_a_subject_moves_its_own_group_only():
    together = msm.influence(COLON, by="sex", s=365, times=[730]).to_frame().query("sex == 1")
    alone = msm.influence(COLON[COLON["sex"] == 1], s=365, times=[730]).to_frame()
    close(together["influence"], alone["influence"])


def test_pseudo_values_equal_those_of_survival():
    result = msm.pseudo_values(COLON, times=[1825])
    frame = result.to_frame().query("to_state == 1")
    # survival 3.5-3: pseudo(survfit(Surv(time1, event1) ~ 1), times = 1825).
    expected = [-0.001038800054, 1.000983346871, 0.9514288092, 0.9277169878]
    close(frame["pseudo_value"].iloc[[0, 1, 170, 287]], expected, 1e-9)
    assert frame["age"].tolist() == COLON["age"].tolist()
    assert sum(bar.get_height() for bar in result.plot().axes[0].patches) == len(COLON)


@pytest.mark.parametrize("method", ["aj", "lin"])
def test_before_any_censoring_pseudo_values_are_the_states(method):
    ids = msm.read(COLON).ids
    frame = msm.pseudo_values(COLON, method=method, s=200, times=[400]).to_frame()
    own = COLON.set_index(ids).loc[frame["id"]]

    def state_at(t):
        return 1 + (own["time1"].to_numpy() <= t) + (own["Stime"].to_numpy() <= t)

    assert set(frame["id"]) == set(ids[COLON["Stime"] > 200])
    assert (frame["from_state"] == state_at(200)).all()
    close(frame["pseudo_value"], frame["to_state"] == state_at(400), 1e-10)


def test_bad_requests_are_explained():
    with pytest.raises(TypeError, match="influence has no option 'n_boot'"):
        msm.influence(COLON, n_boot=10)
    with pytest.raises(TypeError, match="pseudo_values has no option 'given'"):
        msm.pseudo_values(COLON, given={"age": [50]})
    with pytest.raises(msm.DataError, match="Ask for fewer times"):
        msm.influence(COLON, times=np.arange(100_000))
    with pytest.raises(msm.DataError, match="No move is seen after s"):
        msm.influence(COLON, s=3300)
