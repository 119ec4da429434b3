"""Commands for model checks, influence and sensitivity analysis."""

from typing import Any

import click

import msmjax as msm
from msmjax._base import choices
from msmjax._cli import flags, values
from msmjax._cli.flags import option

_memory = flags.flags(
    option("--chunk-size", int, "Replicates or derivatives computed at once."), flags.max_memory
)
_resampling = flags.flags(flags.by, flags.level, flags.n_boot, flags.seed, _memory)
_times = option("--times", values.NUMBERS, "Values of t.  [default: the quartiles]")
_per_subject = flags.flags(flags.starts, _times, flags.method, flags.by, _memory)


@click.command()
@option("--gamma", values.NUMBERS, "Log hazard ratios of the censored.  [default: ±2]")
@option("--shift", values.NUMBERS, "Instead: shifts of the presmoother's predictor.")
@option("--in-states", values.MULTIPLIERS, "Where gamma applies.  [default: all]")
@option("--in-groups", values.MULTIPLIERS, "For whom.  [default: all but --versus]")
@flags.switch("--tipping-points", "Make the tipping points the table that is printed or written.")
@flags.flags(flags.starts, _times, flags.method, flags.groups, flags.limits)
@flags.analysis
def sensitivity(data: "msm.Histories", tipping_points: bool = False, **rest: Any) -> "msm.Result":
    """What if censoring is informative, or the presmoother is off?"""
    if tipping_points and "versus" not in rest:
        raise click.UsageError("--tipping-points needs --by and --versus.")
    states, groups = rest.pop("in_states", None), rest.pop("in_groups", None)
    result = msm.sensitivity(data, states=states, groups=groups, **rest)
    if not tipping_points:
        return result
    table = msm.Result(result.title, result.tipping_points(), result.notes)
    table.plot = result.plot  # type: ignore[method-assign]
    return table


COMMANDS = [
    flags.forward(
        "check_presmoothing",
        "Does the presmoother fit the data?",
        flags.presmooth,
        option("--bins", int, "Bins of the Hosmer-Lemeshow test.  [default: 10]"),
        _resampling,
    ),
    flags.forward(
        "check_markov",
        "Does the outlook depend on more than the present state?",
        option("--s", values.NUMBERS, "Landmark times.  [default: five quantiles]"),
        option("--ties", choices.CoxTies, "For Cox.  [default: efron]"),
        _resampling,
    ),
    flags.forward(
        "influence",
        "Which subjects move the estimates most?",
        flags.flags(_per_subject, flags.given, flags.bandwidth),
    ),
    flags.forward(
        "pseudo_values", "Outcomes for a regression on transition probabilities.", _per_subject
    ),
    sensitivity,
]
