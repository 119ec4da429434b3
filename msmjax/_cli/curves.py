"""Commands for transition probabilities and what is derived from them."""

from typing import Any

import click

import msmjax as msm
from msmjax._cli import flags
from msmjax._cli.values import Numbers


@click.command()
@flags.flags(flags.starts, flags.times, flags.method, flags.groups, flags.limits)
@flags.reads_data
@flags.shows_result
def transitions(data: Any, **options: Any) -> Any:
    """Where will a patient be at t, given the state at s?"""
    return msm.transition_probabilities(data, **options)


@click.command()
@flags.flags(flags.starts, flags.times, flags.groups, flags.limits)
@flags.reads_data
@flags.shows_result
def cumulative_hazards(data: Any, **options: Any) -> Any:
    """The Nelson-Aalen estimate of each move's cumulative hazard."""
    return msm.cumulative_hazards(data, **options)


@click.command()
@flags.flags(flags.times, flags.method, flags.groups, flags.limits)
@flags.reads_data
@flags.shows_result
def state_occupation(data: Any, **options: Any) -> Any:
    """What share of the patients is in each state at t?"""
    return msm.state_occupation(data, **options)


@click.command()
@click.option("--state", required=True, help="The state that is entered.")
@flags.flags(flags.times, flags.method, flags.groups, flags.limits)
@flags.reads_data
@flags.shows_result
def cumulative_incidence(data: Any, **options: Any) -> Any:
    """What share of the patients has ever entered a state by t?"""
    return msm.cumulative_incidence(data, **options)


@click.command()
@click.option("--horizon", type=Numbers(), required=True, help="The ends of the period.")
@flags.flags(flags.starts, flags.method, flags.groups, flags.limits)
@flags.reads_data
@flags.shows_result
def time_in_state(data: Any, **options: Any) -> Any:
    """The mean time spent in each state between s and a horizon."""
    return msm.time_in_state(data, **options)


@click.command()
@flags.flags(flags.groups, flags.limits)
@flags.reads_data
@flags.shows_result
def excess_stay(data: Any, **options: Any) -> Any:
    """The change in length of stay due to an intermediate event."""
    return msm.excess_stay(data, **options)


COMMANDS = [
    transitions,
    cumulative_hazards,
    state_occupation,
    cumulative_incidence,
    time_in_state,
    excess_stay,
]
