"""The command line: flags to public functions, nothing else.

Nothing here imports JAX or pandas until a command runs, so help and usage errors are immediate.
"""

import click

from msmjax._cli import checks, curves, data, performance, regression, study
from msmjax._cli.runtime import Commands


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="multistate-jax", prog_name="msmjax")
def main() -> None:
    """Multi-state survival analysis. Try: msmjax transitions --dataset colon --s 365"""


for _module in (curves, checks, regression, study, performance, data):
    for _command in _module.COMMANDS:
        main.add_command(_command)
