"""The presmoothers on their own, against R and against their definitions."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, ndtr

import msmjax as msm
from msmjax import reference
from msmjax._cli import flags
from msmjax._estimators import names
from msmjax._estimators.names import as_presmoother, presmoother_name
from msmjax._estimators.presmoothing import Regression
from tests.compare import close
from tests.hypotheses.cases import HEART, jit_quickly

pytestmark = pytest.mark.usefixtures("x64")
ILL = HEART[HEART["time1"] < HEART["Stime"]]
TIMES, FLAGS = ILL[["time1", "Stime"]].to_numpy(float), ILL["event"].to_numpy(np.int32)
ONES, COUNTS = np.ones(len(ILL)), np.random.default_rng(0).poisson(1, len(ILL)).astype(float)
# R 4.2: glm(event ~ time1 + Stime, binomial(link)) on those who had a transplant.
GLM = {
    "probit": (ndtr, (1.299306390297, -0.005573174560, -0.001527757986)),
    "cloglog": (lambda x: 1 - np.exp(-np.exp(x)), (0.994590778354, -0.0053253703, -0.001843977807)),
    "cauchit": (lambda x: 0.5 + np.arctan(x) / np.pi, (1.8911014811, -0.0072222729, -0.0022874576)),
    "logistic:sqrt": (expit, (3.5176581509, -0.1267510075, -0.1153758019)),
}
SEPARATED = (TIMES[:, 1] < 300) == FLAGS
# The sample, a resample, and three degenerate resamples.
COLUMNS = np.column_stack([ONES, COUNTS, 0 * ONES, FLAGS, SEPARATED])


def fit(presmoother, times=TIMES, response=FLAGS, weights=COLUMNS):
    problem = Regression(times, response, weights, np.ones(len(times)), "m1")
    return map(np.asarray, jit_quickly(lambda p: presmoother.fit(p))(problem))


def glm(name, shift=0):
    inverse, (intercept, *slopes) = GLM[name]
    return inverse(shift + intercept + (np.sqrt(TIMES) if "sqrt" in name else TIMES) @ slopes)


@pytest.mark.parametrize("name", GLM)
def test_links_equal_glm_and_report_degenerate_fits(name):
    fitted, status = fit(as_presmoother(name))
    close(fitted[:, 0], glm(name), 1e-6)
    flag = msm.FitStatus
    assert status.tolist() == [0, 0, flag.EMPTY, flag.CONSTANT_RESPONSE, flag.SEPARATION]
    close(fitted[:, 2:4], np.column_stack([FLAGS, FLAGS]))
    close(fitted[SEPARATED, 4], FLAGS[SEPARATED], 1e-5)


def test_each_replicate_is_refitted():
    fitted, _ = fit(msm.Logistic(features=lambda times: jnp.log(times[:, 1])))
    drawn = COUNTS > 0
    close(fitted[drawn, 1], reference.logistic(FLAGS, np.log(TIMES[:, 1]), COUNTS)[drawn], 1e-9)


def test_splines_equal_glm_with_ns():
    k = np.arange(1, 41)
    fitted, _ = fit(msm.NaturalSplines(), k[:, None] ** 1.5, 1 * (k * 7 % 11 < 6), np.ones((40, 1)))
    close(fitted[[0, 9, 24, 39], 0], [0.4280156267, 0.5161395114, 0.5504525194, 0.5295500769], 1e-9)


@pytest.mark.parametrize(("n_regressors", "nodes"), [(1, 128), (2, 48)])
def test_nadaraya_watson_is_the_kernel_mean_up_to_binning(n_regressors, nodes):
    times = TIMES[:, -n_regressors:]
    # The error bound of linear interpolation, in units of the bandwidth.
    tolerance = (np.ptp(times) / (nodes - 1) / 250) ** 2 / 8
    fitted, status = fit(msm.NadarayaWatson(bandwidth=250), times)
    kernel = np.exp(-(((times[:, None] - times) / 250) ** 2).sum(axis=2) / 2)
    for column, weights in enumerate((ONES, COUNTS)):
        close(fitted[:, column], kernel @ (weights * FLAGS) / (kernel @ weights), tolerance)
    assert status[:4].tolist() == [0, 0, msm.FitStatus.EMPTY, msm.FitStatus.CONSTANT_RESPONSE]


def test_each_replicate_cross_validates_its_own_bandwidth():
    # Two sets of rows at the same times: one follows a wave, and the other is flat.
    rng = np.random.default_rng(0)
    times, first = np.tile(rng.random(3000), 2), np.arange(6000) < 3000
    truth = np.where(first, 0.5 + 0.4 * np.sin(20 * times), 0.5)
    weights = np.column_stack([first, ~first]).astype(float)
    fitted, _ = fit(msm.NadarayaWatson(), times[:, None], 1 * (rng.random(6000) < truth), weights)
    assert np.abs(fitted[:, 0] - truth)[first].mean() < 0.035
    assert fitted[~first, 1].std() < 0.012


def test_a_fixed_presmoother_takes_the_function_of_its_model():
    fitted, _ = fit(msm.FixedPresmoother(0.2, m1=lambda z, t: z / t))
    close(fitted[:, 1], TIMES[:, 0] / TIMES[:, 1])
    fitted, _ = fit(msm.FixedPresmoother(lambda z, t: t / 1000))
    assert (np.isnan(fitted[:, 0]) == (TIMES[:, 1] > 1000)).all()
    with pytest.raises(ValueError, match="needs the model 'm1'"):
        fit(msm.FixedPresmoother(m0=0.5))


@pytest.mark.parametrize("name", ["logistic:sqrt", "cloglog"])
def test_a_shift_is_added_to_the_linear_predictor_and_leaves_raw_flags(name):
    fitted, _ = fit(msm.ShiftedPresmoother(as_presmoother(name), shift=0.5))
    close(fitted[:, 0], glm(name, 0.5), 1e-6)
    close(fitted[:, 3], FLAGS)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: as_presmoother("loess"), "Use one of logistic, probit"),
        (lambda: as_presmoother("splines:many"), "degrees of freedom"),
        (lambda: as_presmoother("splines:40"), "from 1 to 12"),
        (lambda: as_presmoother("probit:cubic"), "sqrt, log1p, quadratic"),
        (lambda: as_presmoother("nadaraya-watson:0"), "positive number"),
        (lambda: as_presmoother("fixed"), "a probability"),
        (lambda: as_presmoother("fixed:2"), "from 0 to 1"),
        (lambda: msm.ShiftedPresmoother("probit", shift=1), "is not a presmoother"),
        (lambda: msm.ShiftedPresmoother(msm.Probit(), shift=[1, 2]), "one number"),
        (lambda: msm.InformativeCensoring(gamma=np.nan), "log scale"),
        (lambda: msm.InformativeCensoring(gamma="high"), "log scale"),
    ],
)
def test_bad_settings_are_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_help_lists_every_name_and_setting():
    (option,) = flags.presmooth(lambda: None).__click_params__
    for word in (*names.PRESMOOTHERS, *names._FEATURES):
        assert word in option.help
    assert presmoother_name(as_presmoother("Cloglog:log1p")) == "cloglog:log1p"
