"""Every column's role is shown, and a doubtful one is asked about or warned of."""

import pytest
from click.testing import CliRunner

import msmjax as msm
from msmjax._cli import main
from tests.data.advice import advised, both_ways, moves, warned
from tests.data.samples import LAYOUTS, TEXTS, frame_of, read_text

TWO_ILL = {"start->ill": 2, "start->death": 1, "start->censored": 2, "ill->death": 1}
TWO_ILL |= {"ill->censored": 1}


def wide(**extra):
    """Five subjects, of whom two fall ill."""
    columns = {
        "ill_time": [40, 300, 70, 120, 250],
        "ill_status": [1, 0, 1, 0, 0],
        "death_time": [90, 300, 200, 120, 250],
        "death_status": [1, 0, 0, 1, 0],
    } | extra
    rows = zip(*([name, *values] for name, values in columns.items() if values), strict=True)
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_printing_gives_every_column_a_role(layout):
    many = frame_of(layout).assign(**{f"x{k}": 1 for k in range(30)})
    data = msm.read(many)
    assert [*data.roles, *data.covariates] == list(many)
    for text in (repr(data), data._repr_html_()):
        assert f"Read as the {layout} layout" in text
        assert all(name in text for name in many)
    assert data.roles["id"] == "subject"
    described = CliRunner().invoke(main, ["describe", "-"], input=TEXTS[layout]).stdout
    assert all(role in described for role in data.roles.values())


def test_a_role_says_what_the_values_were_taken_to_mean():
    roles = read_text(wide(death_status=["Y", "N", "N", "Y", "N"])).roles
    assert roles["death_status"] == "flag of death (event: 'Y'; no event: 'N')"
    assert read_text("tstop,event\n1,0\n2,1\n").roles["event"].endswith("(no move: 0)")


@pytest.mark.parametrize("role", ["count", "weight"])
@pytest.mark.parametrize("layout", ["wide", "long"])
def test_count_and_weight_are_announced_until_they_are_named(role, layout):
    frame = frame_of(layout)
    text = frame.assign(**{role: frame["id"].str.len()}).to_csv(index=False)
    data, (confirm, covariate) = warned(text, f"'{role}' was read as")
    confirmed = both_ways(text, *confirm)
    assert getattr(data, role).tolist() == getattr(confirmed, role).tolist() == [3, 1, 3, 3]
    assert not confirmed.notes
    assert role in both_ways(text, *covariate).covariates


@pytest.mark.parametrize("layout", ["long", "counting", "mstate", "visits"])
def test_weights_that_change_are_kept_by_row_and_written_back(layout):
    data = msm.read(frame_of("long").assign(weight=[1, 2, 3, 4, 5, 6]).iloc[::-1])
    assert data.record_weight.tolist() == [5, 6, 4, 3, 1, 2]
    assert data.select([3, 0]).record_weight.tolist() == [1, 2, 5, 6]
    assert msm.read(data.to_frame(layout=layout)).record_weight.tolist() == [5, 6, 4, 3, 1, 2]
    with pytest.raises(msm.DataError, match="cannot hold weights that change"):
        data.to_frame(layout="wide")


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("illness", [1, 0, 1, 0, 0]),
        ("had_ill", ["yes", "no", "yes", "no", "no"]),
        ("ill_cnsr", [0, 1, 0, 1, 1]),
        ("ill_yn", [2, 1, 2, 1, 1]),
        ("v17", [1, 0, 1, 0, 0]),
    ],
)
@pytest.mark.parametrize("last", [250, ""])
@pytest.mark.parametrize("options", [{}, {"states": ["start", "ill", "death"]}])
def test_a_flag_under_another_name(name, flags, last, options):
    text = wide(ill_time=[40, 300, 70, 120, last], ill_status=None, **{name: flags})
    assert moves(advised(text, "has no flag", **options)) == TWO_ILL


def test_a_flag_of_death_under_another_name():
    text = wide(death_status=None, died=[1, 0, 0, 1, 0])
    assert moves(advised(text, "'died' is named like its flag")) == TWO_ILL


def test_covariates_near_a_time_without_a_flag_stay_covariates():
    extra = {"ill_site": [1, "", 2, "", ""], "illness": [1, 0, 1, 0, 0], "sex": [1, 0, 0, 1, 1]}
    data = read_text(wide(ill_time=[40, "", 70, "", ""], ill_status=None, **extra))
    assert (moves(data), list(data.covariates)) == (TWO_ILL, list(extra))


def test_times_of_last_contact_without_any_flag_are_pointed_out():
    warned(wide(ill_time=[40, 300, 70, "", 250], ill_status=None), "2 subjects it is the end")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("anaesthesia_time", [30, "", "", 20, ""]),
        ("door_time", [30, 12, "", 20, 25]),
        ("door_time", [30, "", "", 900, ""]),
    ],
)
def test_a_covariate_called_time_is_asked_about(name, values):
    data = advised(wide(**{name: values}), f"'{name}' has no flag.*state or a covariate")
    assert (moves(data), list(data.covariates)) == (TWO_ILL, [name])


def test_a_time_that_may_be_a_state_is_read_as_one_with_a_warning():
    text = wide(stent_time=[30, "", "", 20, ""])
    data, (confirm, covariate) = warned(text, "'stent_time' has no flag, and was read as")
    assert moves(data) == moves(read_text(text, **confirm[0]))
    assert moves(data)["start->stent"] == 2
    assert moves(both_ways(text, *covariate)) == TWO_ILL


def test_a_time_named_after_an_event_needs_no_flag():
    assert "transplant" in read_text(wide(transplant_time=[30, 12, "", 20, 25])).states


def test_a_flag_that_would_leave_nobody_censored_is_pointed_out():
    warned("id,time,from,to,status\n1,2,a,b,1\n2,3,a,b,0\n", "Nobody is censored.*'status'")


def test_a_subject_on_two_rows_without_an_id_is_pointed_out():
    text = "patient,tstop,event\nA,1,1\nA,2,0\nB,3,0\n"
    _, (_, confirm) = warned(text, "'patient' repeats")
    assert len(read_text(text, **confirm[0])) == 3
