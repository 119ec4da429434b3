"""msmjax describe and msmjax convert."""

import inspect
import shlex

import pytest
from click.testing import CliRunner

import msmjax as msm
from msmjax._cli import main
from tests.data.samples import LAYOUTS, TEXTS, assert_is_the_study, frame_of

THREE = "time1,event1,Stime,event\n"
SUDDEN = "id,time,from,to\n1,2,a,b\n1,2,b,c\n"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MSMJAX_CACHE_DIR", "")


def run(line, text=None):
    return CliRunner().invoke(main, shlex.split(line), input=text, catch_exceptions=False)


@pytest.mark.parametrize("command", ["describe", "convert"])
def test_every_reading_option_is_a_flag(command):
    options = set(inspect.signature(msm.read).parameters) - {"source"}
    assert options <= {parameter.name for parameter in main.commands[command].params}


@pytest.mark.parametrize(
    ("flags", "text", "last_row"),
    [
        ("--layout long", "id,time,from,to,state\n1,2,a,b,TX", "1,0.0,2.0,a,b,TX"),
        ("--states well,ill,dead", THREE + "2,1,2,1", "1,0.0,2.0,well,dead"),
        ("--absorbing ''", "id,time,from,to\n1,2,dead,b", "1,0.0,2.0,dead,b"),
        ("--censored 0", "id,time,from,to\n1,2,1,0", "1,0.0,2.0,1,cens"),
        ("--event-codes 2", THREE + "1,2,3,1", "1,1.0,3.0,2,cens"),
        ("--same-time 0.5", SUDDEN, "1,2.0,2.5,b,c"),
        ("--short-follow-up extend", THREE + "1,0,3,1", "1,0.0,3.0,1,3"),
        ("--time-tolerance 1e-4", THREE + "1.00001,1,1,1", "1,0.0,1.0,1,3"),
        ("--decimal ,", THREE.replace(",", ";") + "1,125;1;1,125;1", "1,0.0,1.125,1,3"),
        ("--encoding cp1251", "id,time,from,to\n1,2,жив,умер".encode("cp1251"), "2.0,жив,умер"),
        (
            "--columns 'origin=Date in,death_time=Date out,death_status=Died,weight='"
            " --date-order mdy --unit weeks",
            "Date in,Date out,Died,Note\n01/02/2020,01/09/2020,yes,x",
            "1,0.0,1.0,start,death,x",
        ),
    ],
)
def test_each_flag_settles_its_question(flags, text, last_row):
    assert run(f"convert - --to long {flags}", text).stdout.endswith(last_row + "\n")
    assert not run("convert - --to long", text).stdout.endswith(last_row + "\n")


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_converted_files_read_back(layout, suffix):
    assert run(f"convert - --to {layout} --out new.{suffix}", TEXTS["long"]).exit_code == 0
    assert_is_the_study(msm.read(f"new.{suffix}"))


@pytest.mark.parametrize("layout", ["long", "wide"])
def test_labels_that_look_like_formulas_read_back(layout):
    run(f"convert - --states=-ve,=1+1,dead --to {layout} --out new.csv", TEXTS["illness-death"])
    assert msm.read("new.csv").states[1:] == ("=1+1", "dead")


def test_describe():
    assert run("describe --dataset myeloid").stdout == f"{msm.read(msm.datasets.myeloid())}\n"
    frame_of("wide").to_excel("trial.xlsx", sheet_name="Data")
    assert "récidive -> death" in run("describe trial.xlsx --sheet Data").stdout


@pytest.mark.parametrize(
    ("text", "message"), [(THREE + "-1,1,2,1", "negative in line 2"), (SUDDEN, "cannot hold")]
)
def test_an_error_is_one_line_and_leaves_no_file(text, message, tmp_path):
    result = run("convert - --to illness-death --out new.csv", text)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert message in result.stderr
    assert not list(tmp_path.iterdir())
