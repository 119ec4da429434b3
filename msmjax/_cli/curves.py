"""Commands for transition probabilities, what is derived from them, and gap times."""

from functools import partial
from typing import Any

import click

import msmjax as msm
from msmjax._base.choices import GapKind, GapMethodName, GapPlotStyle
from msmjax._cli import flags, values
from msmjax._cli.flags import option

_estimate = flags.flags(flags.method, flags.groups, flags.limits)

COMMANDS = [
    flags.forward(
        "transition_probabilities",
        "Where will a patient be at t, given the state at s?",
        flags.flags(flags.starts, flags.times, _estimate),
        name="transitions",
    ),
    flags.forward(
        "cumulative_hazards",
        "The Nelson-Aalen estimate of each move's cumulative hazard.",
        flags.flags(flags.starts, flags.times, flags.groups, flags.limits),
    ),
    flags.forward(
        "state_occupation",
        "What share of the patients is in each state at t?",
        flags.flags(flags.times, _estimate),
    ),
    flags.forward(
        "cumulative_incidence",
        "What share of the patients has ever entered a state by t?",
        option("--state", str, "The state that is entered.", required=True),
        flags.flags(flags.times, _estimate),
    ),
    flags.forward(
        "time_in_state",
        "The mean time spent in each state between s and a horizon.",
        option("--horizon", values.NUMBERS, "The ends of the period.", required=True),
        flags.flags(flags.starts, _estimate),
    ),
    flags.forward(
        "time_to_state",
        "The median, or other quantiles, of the time to first entering a state.",
        option("--state", values.NAMES, "The states, of which any one counts.", required=True),
        option("--quantiles", values.NUMBERS, "The shares that have entered.  [default: 0.5]"),
        flags.flags(flags.groups, flags.pointwise_limits),
    ),
    flags.forward(
        "excess_stay",
        "The change in length of stay due to an intermediate event.",
        flags.flags(flags.groups, flags.limits),
    ),
]


@click.command()
@option("--x", values.NUMBERS, "Values of the first gap.  [default: observed]")
@option("--y", values.NUMBERS, "Values of the second gap.  [default: observed]")
@option(
    "--kind",
    GapKind,
    "Both gaps, the second alone, or the second given the first.  [default: joint]",
)
@option(
    "--method",
    GapMethodName,
    "The estimator. Without --given, --bandwidth is the window of beran.  [default: kmw]",
)
@flags.presmoothing
@option("--variant", click.IntRange(1, 2), "For beran.  [default: 1]")
@flags.groups
@flags.limits
@option(
    "--style",
    GapPlotStyle,
    "For --plot.  [default: heatmap for a large grid, else curves]",
)
@flags.analysis
def gaps(data: "msm.Histories", style: GapPlotStyle | None = None, **options: Any) -> "msm.Result":
    """How long until a first event, and from then until a second?"""
    result = msm.gap_distribution(data, **options)
    result.plot = partial(result.plot, style=style)  # type: ignore[method-assign]
    return result


COMMANDS.append(gaps)
