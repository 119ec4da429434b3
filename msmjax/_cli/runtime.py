"""The process around a command: messages, exit codes and the compilation cache."""

import errno
import os
import stat
import sys
import warnings
from pathlib import Path

import click

import msmjax as msm

# The key in `Context.meta` of the arguments as typed.
ARGUMENTS = "msmjax.arguments"


def _cache_folder() -> Path | None:
    """A folder that only this user can write, because compiled programs are code."""
    chosen = os.environ.get("MSMJAX_CACHE_DIR")
    if chosen == "":
        return None
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(chosen or Path(base or Path.home() / ".cache") / "msmjax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        info = folder.stat()
    except (OSError, RuntimeError):
        return None
    is_shared = info.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if hasattr(os, "getuid") and (info.st_uid != os.getuid() or is_shared):
        click.echo(f"Warning: {folder} is open to other users, so no cache is kept.", err=True)
        return None
    return folder


def enable_compilation_cache() -> None:
    """Through the environment, which JAX reads on import, so that a caller's JAX is left alone."""
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    if folder := _cache_folder():
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        # A damaged entry only costs a compilation.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    click.echo(f"Warning: {message}", err=True)


class Commands(click.Group):
    """Turns what a user can put right into one line on standard error, and exit code 1."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[ARGUMENTS] = list(args)
        # Otherwise click cuts whatever looks like a colour code out of the labels in a piped CSV.
        ctx.color = True
        return super().parse_args(ctx, args)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        given = [str(word).partition("=")[0] for word in rest]
        for option in command.params if command else ():
            # click would keep the last without a word.
            if not option.multiple and option.opts[0][0] == "-" and given.count(option.opts[0]) > 1:
                raise click.UsageError(
                    f"{option.opts[0]} is given twice. Give it once; a list is written as a,b."
                )
        return name, command, rest

    def invoke(self, ctx: click.Context) -> object:
        with warnings.catch_warnings():
            warnings.simplefilter("default", msm.MsmWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except (ValueError, OSError, ImportError, MemoryError) as error:
                if getattr(error, "errno", None) == errno.EPIPE:
                    raise
                raise click.ClickException(str(error) or type(error).__name__) from error
