"""Does the presmoother fit the data?"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from msmjax._api.assemble import describe_status
from msmjax._api.checks import common
from msmjax._api.checks.common import as_p, joined
from msmjax._backend.active import Array, computing, xp
from msmjax._backend.choice import choose_backend
from msmjax._backend.programs import HASTY, compiled
from msmjax._backend.sizes import padded
from msmjax._backend.streams import Seed, seed_words
from msmjax._backend.threads import on_host
from msmjax._base.checks import check_integer
from msmjax._base.choices import Backend, Missing
from msmjax._base.errors import DataError, FitWarning, warn
from msmjax._core.sample import Weights
from msmjax._core.statistic import FitStatus, Values
from msmjax._data.histories import CENSORED
from msmjax._data.keywords import checks_keywords
from msmjax._data.people import how_many
from msmjax._data.read import Source
from msmjax._estimators.binary_regression import BinaryRegression
from msmjax._estimators.fixed import FixedPresmoother
from msmjax._estimators.names import Presmooth, as_presmoother, presmoother_name
from msmjax._estimators.presmoothing import Presmoother, as_presmoother_object
from msmjax._hypotheses.model_check import Copies, FlagModel, ModelCheck, flag_models
from msmjax._hypotheses.regression_tests import Row, coefficient_rows, hosmer_lemeshow
from msmjax._inference.groups import read_complete, within
from msmjax._inference.null_replicates import NullReplicates, decided, null_replicates
from msmjax._inference.options import DEFAULT_REPLICATES, Options
from msmjax._inference.task import ModelBased, Task
from msmjax._results.checks import FittedFlags, PresmoothingCheck

# Up to this many rows, compiling takes longer than all the replicates.
_FEW_ROWS = 256
KS, HL = "Kolmogorov-Smirnov", "Hosmer-Lemeshow"
_NUMBERS = ("estimate", "std_error", "statistic", "df", "p_value", "p_adjusted")
_COLUMNS = ("model", "n", "events", "test", "term", *_NUMBERS, "note")


def _task(presmoother: Presmoother, model: FlagModel, fitted: Array | None, seed: Seed) -> Task:
    """Replicates draw their endings from `fitted`, or else from the sample's own flags."""
    flags = (model.ending == np.arange(len(model.outcomes) + 1)[:, None]).astype(float)
    data = Copies.of(model, flags[1:] if fitted is None else fitted)
    count = padded(flags.T, data.share.shape[1]).T.ravel()
    # A regression does not look at which model it is, so m0 and m2 can share a program.
    kind = "stay" if isinstance(presmoother, BinaryRegression) else model.kind
    check = ModelCheck(presmoother, kind)
    return Task(check, data, ModelBased(count, np.asarray(len(model)), seed, fitted=data.share[1:]))


@compiled(HASTY)
def _fit(check: ModelCheck, data: Copies, weights: Weights) -> tuple[Array, Values]:
    return check.fit(data, weights)[0][..., 0], check.values(data, weights)


def fit_sample(
    presmoother: Presmoother, model: FlagModel
) -> tuple[Float[Array, "destination stay"], float, int]:
    """The fitted probabilities, the distance, and the status of the fit."""
    task = _task(presmoother, model, None, seed_words(0))
    assert isinstance(task.statistic, ModelCheck)
    found = _fit(task.statistic, task.data, task.resampler.own_weights)
    fitted, ((distance,), status) = on_host(found)
    return fitted[:, : len(model)], distance.item(), status.item()


@compiled()
def _tested(distance: Array, drawn: NullReplicates) -> tuple[Array, Array]:
    distances = drawn.values[0, 0]
    usable = (drawn.status & FitStatus.NOT_CONVERGED.value == 0) & xp.isfinite(distances)
    p_value = common.resampled_p_value(distance, xp.where(usable, distances, xp.nan))
    return xp.where(usable.any(), p_value, xp.nan), (~usable).sum()


def _model_based_test(
    presmoother: Presmoother, model: FlagModel, fit: tuple, seed: Seed, options: Options
) -> tuple[float, int]:
    """The p-value when the endings are drawn from the fit and fitted again, and how many of those
    replicates failed."""
    fitted, distance, _ = fit
    with computing("numpy" if options.backend == "numpy" else "jax"):
        task = _task(presmoother, model, fitted, seed)
        is_small = len(task.data.regressors) <= _FEW_ROWS
        plan = task.plan(options, len(fitted))._replace(hasty=is_small)
        drawn = null_replicates(task, 1, options.n_boot or 0, plan)
        p_value, failed = decided(_tested, np.asarray(distance), drawn)
    return float(p_value), int(failed)


def _tests(
    presmoother: Presmoother, model: FlagModel, fit: tuple, bins: int, seed: Seed, options: Options
) -> list[Row]:
    endings, (fitted, distance, fit_status) = np.unique(model.ending), fit
    if not np.isfinite(fitted).all():
        raise ValueError(
            f"The presmoother gave values for {model.name} that are not probabilities. "
            "Make it return a number from 0 to 1 for every observed time."
        )
    raw = np.abs(fitted - (model.ending == np.arange(1, len(fitted) + 1)[:, None])).max() < 1e-9
    if raw or fit_status & FitStatus.NOT_CONVERGED:
        reason = describe_status(fit_status) or "the fit equals the flags"
        return [{"test": KS, "note": f"not tested: {reason}"}]

    rows: list[Row] = []
    is_regression = isinstance(presmoother, BinaryRegression)
    if isinstance(presmoother, BinaryRegression) and not fit_status & FitStatus.SEPARATION:
        rows += [{"test": "Wald"} | row for row in coefficient_rows(presmoother, model, fitted)]
    # The chi-square law is known after a likelihood fit, and with no fit at all.
    if (is_regression or isinstance(presmoother, FixedPresmoother)) and endings[0] == 0:
        test = hosmer_lemeshow(model.ending > 0, fitted.sum(axis=0), bins, 2 * is_regression)
        rows.append({"test": HL} | test)
    p_value, failed = _model_based_test(presmoother, model, fit, seed, options)
    notes = [describe_status(fit_status)]
    if failed:
        notes.append(f"{failed:,} replicates did not converge and were left out")
    test = {"statistic": distance, "p_value": p_value, "note": "; ".join(filter(None, notes))}
    return [*rows, {"test": KS} | test]


def _conclusion(frame: pd.DataFrame, name: str, options: Options) -> str:
    """`frame` has a column "about" that says in words what each row's model is."""
    alpha, main = 1 - options.level, frame[frame["test"] == KS]
    tested, skipped = main[main["p_value"].notna()], main[main["p_value"].isna()]
    rejected = tested[tested["p_adjusted"] <= alpha + 1e-12]
    several = f", allowing for {len(tested)} tests" if len(tested) > 1 else ""
    if tested.empty:
        sentences = [f"The {name} presmoother could not be checked, so nothing here supports it."]
    elif len(rejected):
        sentences = [
            f"The {name} presmoother does not fit the data on {joined(list(rejected['about']))} "
            f"({as_p(rejected['p_adjusted'].min())}{several}).",
            "Estimates presmoothed with it may be biased: use a method without presmoothing, "
            "or check a more flexible presmoother.",
        ]
    else:
        sentences = [
            f"There is no evidence that the {name} presmoother misfits the data "
            f"({as_p(tested['p_adjusted'].min())}{several}).",
            "Presmoothed estimates are reasonable, although a small study can hide a poor fit.",
            *common.check_resolution(options.n_boot or 0, len(tested), options.level),
        ]
        second = frame[frame["test"] == HL]
        if doubts := list(second["about"][common.holm(second["p_value"]) <= alpha]):
            doubt = f"The {HL} test disagrees on {joined(doubts)}, so look at the fitted curves."
            sentences.append(doubt)
    for note, rows in skipped.groupby("note", sort=False):
        reason = str(note).removeprefix("not tested: ")
        sentences.append(f"The fit for {joined(list(rows['about']))} was not tested: {reason}.")
    return " ".join(sentences)


@checks_keywords
def check_presmoothing(
    data: Source,
    *,
    presmooth: Presmooth = "logistic",
    by: str | Sequence[str] | None = None,
    missing: Missing | None = None,
    bins: int = 10,
    level: float = 0.95,
    n_boot: int = DEFAULT_REPLICATES,
    seed: int = 0,
    chunk_size: int | None = None,
    max_memory: float | str = "2GB",
    backend: Backend = "auto",
) -> PresmoothingCheck:
    """Coefficients and goodness-of-fit tests of every model that presmoothing would fit.

    The Kolmogorov-Smirnov test is that of Dikta, Kvesic and Schmidt (2006), Journal of the
    American Statistical Association 101, 521-530.

    Args:
        data: `Histories`, or anything that `read` takes.
        presmooth: a presmoother or its name.
        by: one or several columns whose groups are checked separately.
        missing: "drop" leaves out the subjects who lack a column of `by`, and says so.
        bins: the number of bins of the Hosmer-Lemeshow test.
        level: the conclusion rejects at 1 - level.
        n_boot, seed, chunk_size, max_memory: for the model-based bootstrap.
        backend: as in `transition_probabilities`.

    Returns:
        A result with a `conclusion`. Its frame has a row per coefficient and test: the columns
        of `by`, then model, n, events, test, term, estimate, std_error, statistic, df, p_value,
        p_adjusted (Holm's, over the Kolmogorov-Smirnov tests) and note.

    >>> import msmjax as msm
    >>> tests = msm.check_presmoothing(msm.datasets.heart(), n_boot=200).to_frame()
    >>> tests.query("test == 'Hosmer-Lemeshow'")["p_value"].round(3).tolist()[:2]
    [0.218, 0.566]
    """
    check_integer("bins", bins, 3, 1000)
    n_boot = DEFAULT_REPLICATES if n_boot is None else n_boot
    options = Options.of(locals())
    presmoother = as_presmoother_object(as_presmoother(presmooth or "logistic"))
    assert presmoother is not None
    histories, about_data = read_complete(data, options)
    name = presmoother_name(presmoother)
    groups = common.groups_to_check(histories, by, (*_COLUMNS, "about", "entry", "exit", "fitted"))
    if histories.weight is not None:
        raise DataError(
            "The tests of a presmoother treat every subject alike, so they do not hold under "
            "sampling weights. Remove the weight column to check the unweighted fit."
        )
    censored = histories.stays.target == CENSORED
    if censored.all() or not censored.any():
        lacking = "No move is seen" if censored.all() else "Nobody is censored"
        raise DataError(f"{lacking}, so there is no chance of censoring to model and to check.")
    about_data += common.account_for(histories)

    # These tests take long to compile, so NumPy stays ahead for more replicates than usual.
    resampled = choose_backend(
        backend,
        len(censored),
        code=presmoother,
        replicates=n_boot / 2,
        count_groups=lambda: len(groups),
    )
    options = replace(options, backend=resampled)
    rows, curves = [], []
    for group in groups:
        for number, model in enumerate(flag_models(group.data)):
            events, about = int((model.ending > 0).sum()), model.subject + within(group.labels)
            labels = group.labels | {"model": model.name}
            tests = [{"test": KS, "note": f"not tested: {describe_status(FitStatus.EMPTY)}"}]
            if len(model):
                with computing(choose_backend(backend, len(model), code=presmoother)):
                    fit = fit_sample(presmoother, model)
                    words = seed_words(seed, group.number, number)
                    tests = _tests(presmoother, model, fit, bins, words, options)
                moves = fit[0].sum(axis=0)
                curves.append(FittedFlags(labels, model.regressors, model.ending > 0, moves))
            if note := tests[-1]["note"]:
                warn(f"In the fit of {model.name}{within(group.labels)}: {note}.", FitWarning)
            shared = labels | {"n": len(model), "events": events, "about": about}
            rows += [shared | test for test in tests]

    frame = pd.DataFrame(rows).reindex(columns=[*groups[0].labels, *_COLUMNS, "about"])
    frame[["term", "note"]] = frame[["term", "note"]].astype(object).fillna("").astype(str)
    frame["p_adjusted"] = common.holm(frame["p_value"].where(frame["test"] == KS))
    people = how_many(histories)
    headline = f"{people:,} subjects; {options.n_boot:,} model-based replicates, seed {seed}"
    title, conclusion = f"Check of the {name} presmoother", _conclusion(frame, name, options)
    frame = frame.drop(columns="about")
    return PresmoothingCheck(title, frame, [headline, *about_data], conclusion, curves)
