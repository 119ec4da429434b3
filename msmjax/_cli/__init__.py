"""The command line: flags to public functions, nothing else.

Nothing here imports JAX or pandas until a command runs, so help and usage errors are immediate.
"""

from collections.abc import Iterator, Mapping
from importlib import import_module

import click

from msmjax._cli.runtime import Commands

_MODULES = ("curves", "data", "checks", "regression", "study", "performance")


def _every_command() -> Iterator[click.Command]:
    for module in _MODULES:
        yield from import_module(f"{__name__}.{module}").COMMANDS


class _ByName(Mapping[str, click.Command]):
    """Imports only as many modules as it takes to find a command."""

    def __getitem__(self, name: str) -> click.Command:
        for command in _every_command():
            if command.name == name:
                return command
        raise KeyError(name)

    def __iter__(self) -> Iterator[str]:
        return (str(command.name) for command in _every_command())

    def __len__(self) -> int:
        return sum(1 for _ in self)


@click.group(
    cls=Commands, commands=_ByName(), context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="multistate-jax", prog_name="msmjax")
def main() -> None:
    """Multi-state survival analysis. Try: msmjax transitions --dataset colon --s 365"""
