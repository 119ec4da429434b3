"""The command for gap-time distributions."""

from functools import partial
from typing import Any

import click

import msmjax as msm
from msmjax._cli import flags
from msmjax._cli.values import Numbers


@click.command()
@flags.flags(
    click.option("--x", "x", type=Numbers(), help="Values of the first gap.  [default: observed]"),
    click.option("--y", "y", type=Numbers(), help="Values of the second gap.  [default: observed]"),
    click.option(
        "--kind",
        type=flags.one_of("joint", "marginal", "conditional"),
        help="Both gaps, the second alone, or the second given the first.  [default: joint]",
    ),
    click.option(
        "--method",
        type=flags.one_of("ckm", "kmw", "kmpw", "lin", "beran"),
        help="The estimator. Without --given, --bandwidth is the window of beran.  [default: kmw]",
    ),
    flags.presmoothing,
    click.option("--variant", type=click.IntRange(1, 2), help="For beran.  [default: 1]"),
    flags.groups,
    flags.limits,
    click.option(
        "--style",
        type=flags.one_of("curves", "contour", "heatmap"),
        help="For --plot.  [default: heatmap for a large grid, else curves]",
    ),
)
@flags.reads_data
@flags.shows_result
def gaps(data: Any, style: str | None = None, **options: Any) -> Any:
    """How long until a first event, and from then until a second?"""
    result = msm.gap_distribution(data, **options)
    result.plot = partial(result.plot, style=style)  # type: ignore[method-assign]
    return result


COMMANDS = [gaps]
