"""What saving does to the files that are there, and to users' text."""

import errno
import io
import json
import os
import stat
import struct
import sys
from pathlib import Path
from xml.etree import ElementTree

import click
import pandas as pd
import pytest
from click.testing import CliRunner

import msmjax as msm
from msmjax._base.writing import atomically
from msmjax._cli import main
from msmjax._results.figures import panel_grid
from msmjax._results.report import Report, picture, tagged

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs modes and links")
TABLE = "id,tstop,event\n1,5,1\n2,6,0\n"
AWKWARD = ["a\rb", 'c"\r\nd', "e\x1b[31mf", "g\x01h"]


class Plotted(msm.Result):
    def plot(self):
        figure, (panel,) = panel_grid(1, self.title)
        panel.set_yticks([0.5], [self.title])
        return figure


def save(path):
    if str(path).endswith(".html"):
        Report("page", [], []).save(path)
    else:
        Plotted("plot", pd.DataFrame({"x": [1]})).save(path)


def old_file(path, mode=0o640):
    path.write_text("old")
    path.chmod(mode)
    return path


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("suffix", ["csv", "json", "parquet", "xlsx", "svg", "html"])
def test_a_file_keeps_its_mode_and_a_link_its_target(suffix, tmp_path, monkeypatch):
    target, link = old_file(tmp_path / "target", 0o600), tmp_path / f"link.{suffix}"
    link.symlink_to("target")
    save(tmp_path / f"new.{suffix}")
    monkeypatch.setenv("HOME", str(tmp_path))
    save(f"~/link.{suffix}")
    assert (link.readlink(), mode_of(target)) == (Path("target"), 0o600)
    assert target.read_bytes()[:4] == (tmp_path / f"new.{suffix}").read_bytes()[:4]
    (tmp_path / "plain").touch()
    assert mode_of(tmp_path / f"new.{suffix}") == mode_of(tmp_path / "plain")
    assert len(list(tmp_path.iterdir())) == 4


def test_the_scratch_file_is_private_and_the_owner_is_kept(tmp_path):
    path = old_file(tmp_path / "a.csv")
    if os.geteuid() == 0:
        os.chown(path, 1234, 4321)
    before = path.stat()
    with atomically(path) as scratch:
        assert mode_of(scratch) == 0o600
    after = path.stat()
    assert (after.st_uid, after.st_gid, mode_of(path)) == (before.st_uid, before.st_gid, 0o640)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's ACLs")
def test_an_acl_is_kept_and_none_is_gained(tmp_path):
    # The owner, user 1234, the group, the mask and the others: a tag, rights and an id for each.
    entries = [(1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    shared, private = old_file(tmp_path / "shared.csv"), old_file(tmp_path / "private.csv")
    try:
        os.setxattr(shared, "system.posix_acl_access", acl)
    except OSError:
        pytest.skip("this file system has no ACLs")
    os.setxattr(tmp_path, "system.posix_acl_default", acl)
    save(shared)
    save(private)
    assert os.getxattr(shared, "system.posix_acl_access") == acl
    assert "system.posix_acl_access" not in os.listxattr(private)


def test_a_file_that_a_rename_would_change_is_written_in_place(tmp_path, monkeypatch):
    linked, foreign = old_file(tmp_path / "a.csv"), old_file(tmp_path / "c.csv")
    (tmp_path / "b.csv").hardlink_to(linked)
    save(linked)
    assert (tmp_path / "b.csv").read_text() == "x\n1\n"

    def refuse(*_):
        raise PermissionError(errno.EPERM, "not the owner")

    monkeypatch.setattr(Path, "chmod", refuse)
    save(foreign)
    assert (foreign.read_text(), mode_of(foreign)) == ("x\n1\n", 0o640)


def test_a_read_only_file_is_not_replaced(tmp_path, monkeypatch):
    path = old_file(tmp_path / "a.csv", 0o400)
    if os.geteuid() == 0:
        monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(PermissionError, match=r"a\.csv: it is read-only"):
        save(path)
    assert path.read_text() == "old"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("convert ~/in.csv --to long --out in.csv", "the input file"),
        ("convert in.csv --to long --out ~/in.csv", "the input file"),
        ("convert in.csv --to long --out hard.csv", "the input file"),
        ("transitions in.csv --plot soft.png", "the input file"),
        ("cox --dataset colon --predict in.csv --plot soft.png", "the file of new patients"),
        ("homogeneous-markov --dataset colon --predict in.csv --out hard.csv", "new patients"),
        ("study in.csv --out hard.csv", "the input file"),
        ("study in.csv --checkpoint . --out study.json", "the checkpoint's own file"),
        ("simulate in.csv --n 5 --out hard.csv", "the input file"),
        ("transitions --dataset colon --out new.csv --plot new.png", "as that of --out"),
    ],
)
def test_no_command_writes_over_what_it_reads(line, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("in.csv").write_text(TABLE)
    Path("hard.csv").hardlink_to("in.csv")
    Path("soft.png").symlink_to("in.csv")
    Path("new.png").symlink_to("new.csv")
    result = CliRunner().invoke(main, line.split())
    assert (result.exit_code, Path("in.csv").read_text()) == (2, TABLE)
    assert message in result.stderr


def test_redirected_standard_input_is_an_input_too(tmp_path, monkeypatch):
    (path := tmp_path / "in.csv").write_text(TABLE)
    with path.open() as file, pytest.raises(click.UsageError, match="is the input file"):
        monkeypatch.setattr(sys, "stdin", file)
        main(["convert", "-", "--to", "long", "--out", str(path)], standalone_mode=False)
    assert path.read_text() == TABLE


@pytest.mark.parametrize("suffix", ["csv", "tsv", "json", "parquet", "xlsx", "printed"])
def test_text_and_long_ids_come_back_as_they_were(suffix, tmp_path):
    labels = AWKWARD[:2] * 2 if suffix == "xlsx" else AWKWARD
    ids = [2**53 + k for k in range(4)]
    columns = {"id": ids, "tstop": [1, 2, 3, 4], "event": [1, 0, 1, 0], "site\rname": labels}
    (source := tmp_path / "in.json").write_text(
        json.dumps(pd.DataFrame(columns).to_dict("records"))
    )
    path = tmp_path / f"out.{suffix}"
    out = [] if suffix == "printed" else ["--out", str(path)]
    result = CliRunner().invoke(main, ["convert", str(source), "--to", "long", *out])
    assert result.exit_code == 0, result.output
    data = msm.read(path if out else io.BytesIO(result.stdout_bytes))
    assert data.covariates.to_dict("list") == {"site\rname": labels}
    assert list(map(int, data.ids)) == ids


@pytest.mark.parametrize(
    ("text", "suffix", "message"),
    [
        ("g\x01h", "xlsx", r"'g\\x01h'.*control character.*\.csv"),
        ("x" * 32_768, "xlsx", "32,767"),
        ("\udce9", "csv", "not valid Unicode"),
    ],
    ids=["control", "long", "surrogate"],
)
def test_text_that_a_format_cannot_hold_is_refused(text, suffix, message, tmp_path):
    result = msm.Result("", pd.DataFrame({"arm": pd.Series([text], dtype=object)}))
    with pytest.raises(ValueError, match=f"Column 'arm'.*{message}"):
        result.save(tmp_path / f"a.{suffix}")
    assert not list(tmp_path.iterdir())


def test_control_characters_are_shown_to_people_as_escapes(tmp_path):
    result = Plotted("g\x01h", pd.DataFrame({"arm": ["e\x1bf"]}))
    assert repr(result).split() == [r"g\x01h", "arm", r"e\x1bf"]
    result.save(tmp_path / "a.svg")
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")
    assert (tmp_path / "a.svg").read_text().count(r"g\x01h") == 2
    page = Report("page", [tagged("p", "a\rb"), picture(result.plot(), "plot")], [])
    assert r"<p>a\rb</p>" in page.to_html()
