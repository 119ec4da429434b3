"""Tables in the shapes that trials, registries and other packages give them."""

import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from tests.data.advice import advised, both_ways, moves, warned
from tests.data.samples import read_text, records_of

# One study: A is ill at 4 and dies at 9, B dies at 6, C is ill at 2 and last seen at 7, and D is
# last seen at 8.
STAYS = [
    *((0, 0, 4, 0, 1), (0, 4, 9, 1, 2), (1, 0, 6, 0, 2)),
    *((2, 0, 2, 0, 1), (2, 2, 7, 1, -1), (3, 0, 8, 0, -1)),
]
ADTTE = """USUBJID,PARAMCD,AVAL,CNSR,TRTP,EVNTDESC
A,OS,9,0,x,Death
A,PFS,4,0,x,Progression
B,OS,6,0,y,Death
B,PFS,6,0,y,Death
C,PFS,2,0,x,Progression
C,OS,7,2,x,Lost
D,PFS,8,1,y,Cut-off
D,OS,8,1,y,Cut-off
"""
READ_AS_THEY_ARE = {
    "ADTTE": ADTTE,
    "cBioPortal": """PATIENT_ID,OS_STATUS,OS_MONTHS,PFS_STATUS,PFS_MONTHS
A,1:DECEASED,9,1:PROGRESSION,4
B,1:DECEASED,6,1:PROGRESSION,6
C,0:LIVING,7,1:PROGRESSION,2
D,0:LIVING,8,0:CENSORED,8""",
    "cBioPortal without numbers": """PATIENT_ID,OS_STATUS,OS_MONTHS,DFS_STATUS,DFS_MONTHS
A,DECEASED,9,Recurred/Progressed,4
B,DECEASED,6,DiseaseFree,6
C,LIVING,7,Recurred/Progressed,2
D,LIVING,8,DiseaseFree,8""",
    "a time for each move": """adm.id,j.01,j.02,j.12,cens
A,4,Inf,9,Inf
B,Inf,6,Inf,Inf
C,2,Inf,Inf,7
D,Inf,Inf,Inf,8""",
    "Inf for never": "ill_time,death_time,follow_up\n4,9,Inf\nInf,6,Inf\n2,Inf,7\nInf,Inf,8",
    "Inf for never ill": "time1,event1,Stime,event\n4,1,9,1\nInf,0,6,1\n2,1,7,0\nInf,0,8,0",
    "PFS and OS": "pfs_time,pfs,os_time,os\n4,1,9,1\n6,1,6,1\n2,1,7,0\n8,0,8,0",
    "censored after death": "ill_time,ill,death_time,death\n4,1,9,1\n50,0,6,1\n2,1,7,0\n8,0,8,0",
    "last contact before or after death": "ill_time,death_time,follow_up\n4,9,5\n,6,11\n2,,7\n,,8",
    "episodes": """id,entry,exit,state
A,4,9,ill
A,9,,dead
A,0,4,well
B,0,6,well
B,6,,dead
C,0,2,well
C,2,5,ill
C,5,7,ill
D,0,8,well""",
}
READ_AS_ADVISED = {
    "short names": "prtime,prstat,rfstime,rfsstat\n4,1,9,1\n50,0,6,1\n2,1,7,0\n8,0,8,0",
    "bare names": "rel,rel.s,srv,srv.s\n4,1,9,1\n6,0,6,1\n2,1,7,0\n8,0,8,0",
    "initials": "rtime,recur,futime,death\n4,1,9,1\n6,0,6,1\n2,1,7,0\n8,0,8,0",
    "coded 1/2": "rel_days,rel_event,os_days,os_event\n4,2,9,2\n6,1,6,2\n2,2,7,1\n8,1,8,1",
    "censoring flags": "pfs_time,pfs_cnsr,os_time,os_cnsr\n4,0,9,0\n6,0,6,0\n2,0,7,1\n8,1,8,1",
    "vital status": "ill_time,death_time,Vital Status\n4,9,Dead\n,6,Dead\n2,7,Alive\n,8,Alive",
    "a flag for alive": "ill_time,death_time,alive\n4,9,no\n,6,no\n2,7,yes\n,8,yes",
    "cBioPortal with more endpoints": """PATIENT_ID,OS_STATUS,OS_MONTHS,DFS_STATUS,DFS_MONTHS,\
DSS_STATUS,DSS_MONTHS
A,1:DECEASED,9,1:Recurred/Progressed,4,[Not Available],[Not Available]
B,1:DECEASED,6,0:DiseaseFree,6,1:DEAD WITH TUMOR,6
C,0:LIVING,7,1:Recurred/Progressed,2,,
D,0:LIVING,8,0:DiseaseFree,8,,
E,[Not Available],[Not Available],[Not Available],[Not Available],,""",
    "names with commas": '"ill, days",ill,"os, days",os\n4,1,9,1\n6,0,6,1\n2,1,7,0\n8,0,8,0',
    "a row for each endpoint": "patid,etype,time,status\n"
    "A,2,9,1\nA,1,4,1\nB,2,6,1\nB,1,6,0\nC,2,7,0\nC,1,2,1\nD,2,8,0\nD,1,8,0",
    "start and stop": "subject,start,stop,status\n"
    "A,0,4,1\nA,4,9,2\nB,0,6,2\nC,0,2,1\nC,2,7,0\nD,0,8,0",
    "from and to": "patient,days,from_state,to_state\n"
    "A,4,a,b\nA,9,b,c\nB,6,a,c\nC,2,a,b\nC,7,b,cens\nD,8,a,cens",
    "overlapping endpoints": """OS,OS.time,DSS,DSS.time,PFI,PFI.time
1,9,1,9,1,4
1,6,0,6,0,6
0,7,0,7,1,2
0,8,0,8,0,8""",
    "ADTTE with more parameters": ADTTE + "A,DOR,3,0,x,Progression\n",
    "dates of last contact": """origin,ill_date,death_date,last_seen
2020-01-01,2020-01-05,2020-01-10,2020-01-10
2020-02-01,,2020-02-07,2020-02-03
2020-03-01,2020-03-03,,2020-03-08
2020-04-01,,,2020-04-09""",
    "a registry's dates": """birth_date,enrol_date,ill,ill_date,death,death_date,last_visit_date
1950-01-01,2020-01-01,1,2020-01-05,1,2020-01-10,2020-01-10
1960-01-01,2020-02-01,0,,1,2020-02-07,2020-02-03
1970-01-01,2020-03-01,1,2020-03-03,0,,2020-03-08
1980-01-01,2020-04-01,0,,0,,2020-04-09""",
    "transfers between wards": """patient_id,ward,intime,outtime
A,General,2020-01-01 08:00,2020-01-05 08:00
A,ICU,2020-01-05 08:00,2020-01-10 08:00
A,Died,2020-01-10 08:00,
B,General,2020-02-01 13:30,2020-02-07 13:30
B,Died,2020-02-07 13:30,
C,General,2020-03-01 00:00,2020-03-03 00:00
C,ICU,2020-03-03 00:00,2020-03-08 00:00
D,General,2020-04-01 00:00,2020-04-09 00:00""",
    "stays with dates": """id,entry,exit,from,to
A,2020-01-01,2020-01-05,a,b
A,2020-01-05,2020-01-10,b,c
B,2020-02-01,2020-02-07,a,c
C,2020-03-01,2020-03-03,a,b
C,2020-03-03,2020-03-08,b,cens
D,2020-04-01,2020-04-09,a,cens""",
}


def assert_is_the_study(data):
    found = np.array(records_of(data.stays))
    np.testing.assert_allclose(found, STAYS, atol=1e-9)
    assert data.instant_moves == 0


@pytest.mark.parametrize("name", READ_AS_THEY_ARE)
def test_read_as_it_is(name):
    assert_is_the_study(both_ways(READ_AS_THEY_ARE[name], {}, []))
    assert_is_the_study(read_text(READ_AS_THEY_ARE[name]))


@pytest.mark.parametrize("name", READ_AS_ADVISED)
def test_the_first_refusal_gives_the_whole_call(name):
    assert_is_the_study(advised(READ_AS_ADVISED[name], "Use "))


def test_advice_keeps_the_options_that_were_given():
    frame = pd.DataFrame({"days": [3, 5], "status": [2, 1], "n": [4, 7]})
    data = advised(frame.to_csv(index=False), "Use ", columns={"count": "n"}, states=["a", "b"])
    assert moves(data) == {"a->b": 4, "a->censored": 7}


def test_advice_that_meets_a_fault_in_the_data_says_so():
    with pytest.raises(msm.DataError, match=r"event_codes=\[2\].*one more fault.*after the absorb"):
        read_text("ill_time,ill_status,death_time,death_status\n7,2,5,2\n3,1,3,1\n")


def test_advice_leaves_a_judgement_to_the_user():
    text = "rtime,recur,dtime,death\n4,0,9,1\n2,1,7,0\n"
    censored, extended = (advised(text, "No layout", which) for which in (0, 1))
    assert (censored.stays.exit[0], extended.stays.exit[0]) == (4, 9)


def test_three_causes_are_not_advised_to_be_censoring():
    data = advised("time,cause\n1,1\n2,2\n3,3\n", "if nobody was censored")
    assert moves(data) == {"0->1": 1, "0->2": 1, "0->3": 1}


def test_adtte_keeps_its_other_columns_and_takes_names():
    data = read_text(ADTTE, states=["alive", "progressed", "dead"])
    assert_is_the_study(data)
    assert "from CDISC's ADTTE" in repr(data)
    assert data.covariates["TRTP"].tolist() == ["x", "y", "x", "y"]
    assert data.covariates["EVNTDESC_OS"].tolist() == ["Death", "Death", "Lost", "Cut-off"]
    assert data.varying.empty


def test_the_ids_of_a_standard_are_opaque():
    data = read_text("USUBJID,PARAMCD,AVAL,CNSR\n007,OS,4,0\n7,OS,5,1\n")
    assert data.ids.tolist() == ["007", "7"]


def test_one_parameter_of_adtte():
    data = read_text(ADTTE, states=["start", "PFS"])
    assert records_of(data.stays) == [(0, 0, 4, 0, 1), (1, 0, 6, 0, 1), (2, 0, 2, 0, 1), STAYS[-1]]
    assert "Left out 4 rows of the endpoints 'OS'" in repr(data)


def test_adtte_is_not_pooled_over_its_parameters():
    columns = {"tstop": "AVAL", "event": "CNSR"}
    warned(ADTTE, "'USUBJID' repeats", columns=columns, event_codes=[0])
    options = {"columns": columns | {"id": "USUBJID"}, "event_codes": [0]}
    assert_is_the_study(advised(ADTTE, "repeats an id", **options))


def test_pfs_censored_before_os_is_asked_about_only_if_a_death_is_at_stake():
    earlier = ADTTE.replace("D,PFS,8", "D,PFS,5")
    assert read_text(earlier).stays.exit[-1] == 5
    assert read_text(earlier, short_follow_up="extend").stays.exit[-1] == 8
    died = earlier.replace("D,OS,8,1", "D,OS,8,0")
    assert moves(advised(died, "1 subject, of whom 1 died", 1))["start->OS"] == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ADTTE + "A,PFS,5,0,x,Progression\n", r"two rows for one 'PARAMCD' in lines 3, 10"),
        ("USUBJID,PARAMCD,AVAL,CNSR,AVALU\nA,PFS,2,0,months\nA,OS,90,0,days\n", "different units"),
        ("USUBJID,PARAMCD,AVAL,CNSR,STARTDT\nA,PFS,2,0,1\nA,OS,9,0,2\n", "different dates"),
        (ADTTE.replace("B,PFS", "B,pfs"), "one endpoint in several ways.*'PFS', 'pfs'"),
        ("j.01,j.02,j.12\n4,6,Inf\n", "not in in line 2"),
        ("j.01,j.02,j.12\n4,Inf,Inf\n", "no later time of censoring in line 2"),
        ("id,entry,exit,state\n1,0,2,a\n1,3,4,b\n", "gap"),
        ("id,origin,time,from,to\n1,1,2,a,b\n1,2,5,b,c\n", "origin 'origin' changes within"),
    ],
)
def test_faults_in_these_tables(text, message):
    options = {"columns": {"origin": "origin"}} if "origin" in text else {}
    with pytest.raises(msm.DataError, match=message):
        read_text(text, **options)


def test_a_subject_without_a_row_for_an_endpoint():
    text = ADTTE.replace("D,PFS,8,1,y,Cut-off\n", "")
    data, (drop,) = warned(text, r"no row for 'PFS'.*subject D")
    assert_is_the_study(data)
    assert both_ways(text, *drop).ids.tolist() == ["A", "B", "C"]


def test_progression_on_the_day_of_death_is_kept_on_request():
    data = read_text(READ_AS_THEY_ARE["PFS and OS"], same_time=0.5)
    assert moves(data)["start->pfs"] == 3


def test_a_death_after_the_last_contact_is_censored_on_request():
    text = READ_AS_THEY_ARE["last contact before or after death"]
    assert "That event counts" in repr(read_text(text))
    assert "ill->death" not in moves(read_text(text, short_follow_up="censor"))


def test_a_guess_at_the_absorbing_state_is_announced_when_it_shortens_follow_up():
    text = "a_time,a,b_time,b\n4,1,9,1\n50,0,6,1\n2,1,7,0\n8,0,8,0"
    data, (confirm,) = warned(text, "1 subject, follow-up ends on entering 'b'")
    assert_is_the_study(data)
    assert_is_the_study(read_text(text, **confirm[0]))


def test_stset():
    frame = pd.DataFrame(
        {"pid": [7, 7, 8, 9], "_st": [1, 1, 0, 1], "_t0": [1, 3, None, 0], "_t": [3, 6, None, 4]}
    ).assign(_d=[0, 1, None, 0])
    with pytest.warns(msm.DataWarning, match=r"1 row with _st = 0: row 2 \(subject 8\)"):
        data = msm.read(frame)
    assert records_of(data.stays) == [(0, 1, 6, 0, 1), (1, 0, 4, 0, -1)]


def test_an_open_episode_in_a_state_that_can_be_left():
    text = "id,entry,exit,state\n1,0,2,ward\n1,2,,home\n2,0,,ward\n"
    warned(text, "1 subject counted as censored on entering")
