"""Commands that simulate."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

import msmjax as msm
from msmjax._cli import flags
from msmjax._cli.runtime import enable_compilation_cache
from msmjax._cli.study_file import StudyFile, build
from msmjax._cli.values import refuse_overwriting

_file = click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))


@contextmanager
def _executor(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    if not re.fullmatch(r"((tcp|tls)://)?[^/\s]+:\d+", address):
        raise click.UsageError(f"--scheduler {address} is not of the form tcp://HOST:PORT.")
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask: install the extra [cluster].") from None
    with Client(address, set_as_default=False) as client:
        yield client


def _heading(labels: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in labels.items())


def _folder(checkpoint: Path | None, labels: dict[str, Any]) -> Path | None:
    """Named by its place in the grid, and not by its number, so that the grid can grow."""
    if checkpoint is None or not labels:
        return checkpoint
    text = ",".join(f"{name}={value}" for name, value in sorted(labels.items()))
    readable = re.sub(r"[^A-Za-z0-9=,.]+", "_", text)[:80]
    return checkpoint / f"{readable}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


class _Grid:
    """The studies of a grid, shown and saved as one result."""

    def __init__(self, studies: list[tuple[dict[str, Any], Any]], *, integrated: bool) -> None:
        import pandas as pd

        frames = []
        for labels, found in studies:
            frame = found.integrated() if integrated else found.to_frame()
            own = {f"scenario.{k}" if k in frame else k: v for k, v in labels.items()}
            frames.append(frame.assign(**own)[[*own, *frame]])
        self.studies, self.table = studies, msm.Result("", pd.concat(frames, ignore_index=True))
        self.to_csv, self.to_json = self.table.to_csv, self.table.to_json

    def save(self, path: Path) -> None:
        if path.suffix.lower() in flags.TABLE_PATH.suffixes:
            self.table.save(path)
            return
        paths = [path]
        if self.studies[0][0]:
            paths = [path.with_stem(f"{path.stem}-{k + 1}") for k in range(len(self.studies))]
            refuse_overwriting(*paths)
        for own, (labels, found) in zip(paths, self.studies, strict=True):
            found.title = ", ".join(filter(None, [found.title, _heading(labels)]))
            found.save(own)

    def __repr__(self) -> str:
        return "\n\n".join(f"{_heading(own)}\n{found!r}".strip() for own, found in self.studies)


@click.command()
@_file
@flags.flags(
    click.option("--replicates", type=int, help="Data sets of each size, in place of the file's."),
    flags.seed,
    flags.switch("--integrated", "For --out and --format: a row per curve, not per point."),
    click.option(
        "--checkpoint",
        type=click.Path(file_okay=False, path_type=Path),
        help="A folder that keeps finished chunks, to resume or to extend the study.",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
)
@flags.shows_result
def study(
    file: Path, integrated: bool | None, checkpoint: Path | None, scheduler: str | None, **more: Any
) -> Any:
    """Compare estimators with the truth, in the scenarios of a TOML file."""
    refuse_overwriting()
    enable_compilation_cache()
    plan = StudyFile.read(file)
    options = plan.options | {name: value for name, value in more.items() if value is not None}
    if missing := [name for name in ("methods", "n") if name not in options]:
        raise ValueError(f"{file} needs {' and '.join(missing)}, above its first [table].")
    scenarios, studies = plan.scenarios(), []
    with _executor(scheduler) as executor:
        for labels, scenario in scenarios:
            where = {"executor": executor, "checkpoint": _folder(checkpoint, labels)}
            studies.append((labels, msm.run_study(scenario, **options, **where)))
    return _Grid(studies, integrated=bool(integrated))


@click.command()
@_file
@flags.flags(
    click.option("--n", "n", type=int, required=True, help="The number of subjects."),
    flags.seed,
    click.option("--replicate", default=0, help="Which data set of the study.  [default: 0]"),
    click.option("--to", type=flags.one_of(*flags.LAYOUTS), default="long", show_default=True),
    click.option("--out", type=flags.TABLE_PATH, help="The file to write.  [default: print CSV]"),
)
def simulate(
    file: Path, n: int, seed: int | None, replicate: int, to: str, out: Path | None
) -> None:
    """Draw one data set from the [scenario] of a TOML file."""
    refuse_overwriting()
    enable_compilation_cache()
    plan = StudyFile.read(file)
    if plan.grid:
        click.echo("Warning: [grid] is left out, and the [scenario] is drawn as it is.", err=True)
    seed = plan.options.get("seed", 0) if seed is None else seed
    data = msm.simulate(build(plan.scenario), n=n, seed=seed, replicate=replicate)
    table = msm.Result(f"{to} layout", data.to_frame(layout=to))
    if out:
        table.save(out)
    else:
        click.echo(table.to_csv(), nl=False)


COMMANDS = [study, simulate]
