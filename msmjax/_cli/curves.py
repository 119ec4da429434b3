"""Commands for transition probabilities and what is derived from them."""

from typing import Any

import click

import msmjax as msm
from msmjax._cli import flags


@click.command()
@flags.flags(flags.starts, flags.times, flags.method, flags.groups, flags.limits)
@flags.reads_data
@flags.shows_result
def transitions(data: Any, **options: Any) -> Any:
    """Where will a patient be at t, given the state at s?"""
    return msm.transition_probabilities(data, **options)


COMMANDS = [transitions]
