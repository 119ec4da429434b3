"""Studies of Cox models and of the log-rank test, beside a loop in R on all cores."""

from collections.abc import Callable
from functools import partial

import msmjax as msm
from experiments.benchmarks.harness import Case, Peer
from msmjax._backend.threads import n_cores

DATA_SETS = 10_000


def _study(scenario: object, analysis: "msm.Analysis", n: int) -> Callable[[int], object]:
    study = partial(msm.run_study, scenario, methods=[analysis], n=n, replicates=DATA_SETS)
    return lambda seed: study(seed=seed).performance()


def cox_study() -> Callable[[int], object]:
    sc = msm.scenarios
    rates, effects = {(1, 2): 1, (1, 3): 0.3, (2, 3): 1}, {(1, 2): -0.5, (2, 3): 0.3}
    scenario = sc.CoxMarkov(rates, effects, covariate=0.5, censoring=sc.Uniform(0, 4))
    return _study(scenario, msm.Analysis(msm.cox, "x"), 200)


def trial_power() -> Callable[[int], object]:
    sc = msm.scenarios
    arms = {"control": sc.Markov({(1, 2): 0.5}), "treated": sc.Markov({(1, 2): 0.4})}
    trial = sc.Trial(arms, accrual=2, dropout=0.05, events=300)
    return _study(trial, msm.Analysis(msm.compare, by="arm"), 500)


def _in_r(one: str, summary: str, function: str) -> Peer:
    loop = f"parallel::mclapply(1:{DATA_SETS}, one, mc.cores = {n_cores()})"
    timed = f"one <- function(k) {{{one}}}\nfound <- simplify2array({loop})\n{summary}"
    return Peer("survival", timed, repeats=1, function=function)


_COX = _in_r(
    """
    x <- rbinom(200, 1, 0.5); end <- runif(200, 0, 4)
    onset <- rexp(200, exp(-0.5 * x)); death <- rexp(200, 0.3)
    later <- onset + rexp(200, exp(0.3 * x)); first <- pmin(onset, death, end)
    d <- data.frame(x, first, ill = onset == first, dead = death == first,
                    last = pmin(later, end), died = later <= end)
    fits <- list(coxph(Surv(first, ill) ~ x, d), coxph(Surv(first, dead) ~ x, d),
                 coxph(Surv(first, last, died) ~ x, d[d$ill, ],
                       control = coxph.control(timefix = FALSE)))
    sapply(fits, function(fit) c(coef(fit), sqrt(vcov(fit))))""",
    "rowMeans(abs(found[1, , ] - c(-0.5, 0, 0.3)) < 1.96 * found[2, , ])",
    "coxph",
)
_LOG_RANK = _in_r(
    """
    arm <- rep(0:1, each = 250); time <- rexp(500, 0.5 - 0.1 * arm)
    entry <- runif(500, 0, 2); lost <- rexp(500, 0.05)
    cutoff <- sort((entry + time)[time <= lost], partial = 300)[300]
    end <- pmin(lost, pmax(cutoff - entry, 0))
    d <- data.frame(arm, time = pmin(time, end), event = time <= lost & entry + time <= cutoff)
    survdiff(Surv(time, event) ~ arm, d)$chisq""",
    "mean(found > qchisq(0.95, 1))",
    "survdiff",
)

CASES = [
    Case(
        "analyses/cox",
        "analyses",
        "10,000 data sets of n = 200, with three Cox fits each",
        cox_study,
        (_COX,),
        rounds=3,
        function="run_study",
    ),
    Case(
        "analyses/log-rank",
        "analyses",
        "the power of the log-rank test from 10,000 trials of 500, cut off at 300 events",
        trial_power,
        (_LOG_RANK,),
        rounds=3,
        function="run_study",
    ),
]
