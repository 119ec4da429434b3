"""`msm.bootstrap` of a user's function."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import msmjax as msm
from tests.compare import close
from tests.inference.centres import COLON, ROW

GAPPY = COLON.assign(score=np.where(ROW < 4, np.nan, ROW))


def mean(name):
    return lambda sample, weights: weights @ sample.covariates[name] / weights.sum()


def test_a_mean_has_its_textbook_error_and_an_unread_column_does_not_matter():
    fit = msm.bootstrap(GAPPY, mean("age"), n_boot=4000)
    frame = pickle.loads(pickle.dumps(fit)).to_frame()
    assert list(frame) == ["estimate", "std_error", "lower", "upper"]
    close(frame["estimate"], COLON["age"].mean())
    close(frame["std_error"] / COLON["age"].sem(), 1, 0.04)
    close(fit.replicates().std(), frame["std_error"], 1e-10)


def test_a_dict_keeps_its_names_and_order_under_groups_and_clusters():
    def both(sample, weights):
        return {"old": mean("age")(sample, weights), "male": mean("sex")(sample, weights)}

    options = {"by": "rx", "versus": "Obs", "cluster": "centre", "resampling": "wild"}
    frame = msm.bootstrap(COLON, both, n_boot=4000, **options).to_frame()
    assert frame["name"].tolist() == ["old", "male"] * 2
    means, arm = COLON.groupby("rx")[["age", "sex"]].mean(), COLON.groupby("rx")["age"]
    close(frame["estimate"], (means - means.loc["Obs"])[:2].to_numpy().ravel())
    sign = (COLON["rx"] == "Lev") * 1.0 - (COLON["rx"] == "Obs")
    own = sign * (COLON["age"] - arm.transform("mean")) / arm.transform("size")
    close(frame["std_error"][0] / np.linalg.norm(own.groupby(COLON["centre"]).sum()), 1, 0.04)


def test_an_incomplete_column_that_is_read_is_refused_or_dropped():
    with pytest.raises(msm.DataError, match="'score' is missing for 4 subjects"):
        msm.bootstrap(GAPPY, mean("score"))
    with pytest.warns(msm.DataWarning, match="Left out 4"):
        fit = msm.bootstrap(GAPPY, mean("score"), missing="drop", se=None)
    close(fit.to_frame()["estimate"], GAPPY["score"].mean(), 1e-10)


def test_a_vector_sees_the_variables_around_it_as_they_are_now():
    def powers(sample, weights):
        return jnp.array([1, 2]) * factor * mean("sex")(sample, weights)

    for factor in (1, 3):
        frame = msm.bootstrap(COLON, powers, se=None).to_frame()
        close(frame["estimate"], (frame["cell"] + 1) * factor * COLON["sex"].mean())


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda s, w: np.average(s.covariates["age"], weights=w), "Use jax.numpy in place"),
        (lambda s, w: 1.0 if w.sum() > 9 else 0.0, "jnp.where in place of `if`"),
        (lambda s, w: w[w > 0].sum(), r"weights \* mask"),
        (lambda s, w: jnp.eye(2), r"not values of shape \(2, 2\)"),
        (lambda s, w: {"all": w}, "a dict of numbers"),
        (lambda s, w: None, "not this NoneType"),
        (lambda s, w: w, "more values for a larger sample"),
        (lambda s, w: w @ COLON["age"].to_numpy(), "Take every value about them from `sample`"),
        (lambda s, w: jnp.mean(w * s.covariates["age"]), "does not ignore subjects of weight 0"),
        (3, "is not a function"),
    ],
)
def test_mistakes_say_what_to_do(function, message):
    with pytest.raises(ValueError, match=message):
        msm.bootstrap(COLON, function)


def test_an_unknown_covariate_lists_the_others():
    with pytest.raises(KeyError, match="numeric covariates are: age, centre, sex"):
        msm.bootstrap(COLON, mean("rx"))
