"""Commands for model checks, influence and sensitivity analysis."""

from typing import Any

import click

import msmjax as msm
from msmjax._cli import flags
from msmjax._cli.values import Given, Numbers


class Multipliers(click.ParamType):
    name = "a,b=x,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if not isinstance(value, str):
            return value
        # With several columns in --by, a group's own name has commas.
        parts = [part.rpartition("=") for part in value.split(";" if ";" in value else ",")]
        try:
            return {
                (name if equals else last).strip(): float(last) if equals else 1.0
                for name, equals, last in parts
                if name or last
            }
        except ValueError:
            self.fail(f"{value!r} is not a list such as 1,2 or 1=1,2=-0.5.", param, ctx)


_memory = flags.flags(
    click.option("--chunk-size", type=int, help="Replicates or derivatives computed at once."),
    click.option("--max-memory", help="Memory budget, such as 500MB.  [default: 2GB]"),
)
_resampling = flags.flags(flags.by, flags.level, flags.n_boot, flags.seed, _memory)
_times = click.option("--times", type=Numbers(), help="Values of t.  [default: the quartiles]")


@click.command("check-presmoothing")
@flags.presmooth
@click.option("--bins", type=int, help="Bins of the Hosmer-Lemeshow test.  [default: 10]")
@_resampling
@flags.reads_data
@flags.shows_result
def check_presmoothing(data: Any, **options: Any) -> Any:
    """Does the presmoother fit the data?"""
    return msm.check_presmoothing(data, **options)


@click.command("check-markov")
@click.option("--s", "s", type=Numbers(), help="Landmark times.  [default: five quantiles]")
@click.option("--ties", type=flags.one_of("efron", "breslow"), help="For Cox.  [default: efron]")
@_resampling
@flags.reads_data
@flags.shows_result
def check_markov(data: Any, **options: Any) -> Any:
    """Does the outlook depend on more than the present state?"""
    return msm.check_markov(data, **options)


@click.command()
@flags.flags(flags.starts, _times, flags.method, flags.by, _memory)
@click.option("--given", type=Given(), help="Condition on values of a numeric column.")
@click.option("--bandwidth", type=float, help="For --given.  [default: direct plug-in]")
@flags.reads_data
@flags.shows_result
def influence(data: Any, **options: Any) -> Any:
    """Which subjects move the estimates most?"""
    return msm.influence(data, **options)


@click.command("pseudo-values")
@flags.flags(flags.starts, _times, flags.method, flags.by, _memory)
@flags.reads_data
@flags.shows_result
def pseudo_values(data: Any, **options: Any) -> Any:
    """Outcomes for a regression on transition probabilities."""
    return msm.pseudo_values(data, **options)


@click.command()
@click.option("--gamma", type=Numbers(), help="Log hazard ratios of the censored.  [default: ±2]")
@click.option("--shift", type=Numbers(), help="Instead: shifts of the presmoother's predictor.")
@click.option("--in-states", type=Multipliers(), help="Where gamma applies.  [default: all]")
@click.option("--in-groups", type=Multipliers(), help="For whom.  [default: all but --versus]")
@flags.switch("--tipping-points", "Make the tipping points the table that is printed or written.")
@flags.flags(flags.starts, _times, flags.method, flags.groups, flags.limits)
@flags.reads_data
@flags.shows_result
def sensitivity(
    data: Any, in_states: Any = None, in_groups: Any = None, tipping_points: Any = None, **rest: Any
) -> Any:
    """What if censoring is informative, or the presmoother is off?"""
    if tipping_points and "versus" not in rest:
        raise click.UsageError("--tipping-points needs --by and --versus.")
    result = msm.sensitivity(data, states=in_states, groups=in_groups, **rest)
    if not tipping_points:
        return result
    table = msm.Result(result.title, result.tipping_points(), result.notes)
    table.plot = result.plot  # type: ignore[method-assign]
    return table


COMMANDS = [check_presmoothing, check_markov, influence, pseudo_values, sensitivity]
