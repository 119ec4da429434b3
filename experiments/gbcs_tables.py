"""Tables 2.11 and 2.12 of Moreira's thesis, from the German Breast Cancer Study.

The data is that of Hosmer, Lemeshow and May, as in the R package condSURV, and is not bundled:

    python -m experiments.gbcs_tables gbcs.csv

Table 2.12 was computed under two conventions that Table 2.11 and this package do not have. Its
IPCW rows (`kmw`) let a censoring precede a death on the same day, and its LIN rows count a second
gap of 0 as over, even a censored one. Each row is therefore given twice: as the package computes
it, and from data nudged into those conventions. The table prints a negative value as 0.
"""

import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

import msmjax as msm

X, Y = [567, 1084, 1685, 2195], [567, 1084, 1685]
COLUMNS = ["rectime", "censrec", "survtime", "censdead", "age"]
AGE_BANDWIDTH = 1.994353
# As printed, by x and then y.
TABLE_2_11 = {
    "ckm": "1164 1511 1679 1875 2553 2944 2401 3326 3912 2868 4025 4739",
    "lin": "1049 1403 1345 1602 2305 2745 2017 2871 3770 2094 3374 4273",
    "kmpw": "1166 1490 1639 1885 2525 2852 2419 3256 3993 2813 3747 4485",
    "kmw": "1155 1488 1676 1874 2547 2921 2324 3052 3426 2724 3838 4212",
}
TABLE_2_12 = {
    ("kmw", 35): "1202 1347 1865 1619 2513 3031 2052 2946 3464 2056 2950 3468",
    ("kmw", 65): "1110 1179 1218 2234 2458 2806 2710 2934 3282 2768 2992 3340",
    ("lin", 35): "1678 2060 2405 1898 2944 3867 0703 4781 5704 0848 4927 5850",
    ("lin", 65): "1082 1104 0000 1904 2198 1924 2998 2305 3673 3072 2378 3747",
}
# The rows that must agree to the printed digit; the others are shown for comparison.
REPRODUCED = {"2.11": ("lin", "kmpw", "kmw"), "2.12, nudged": ("kmw", "lin")}
HALF_A_DIGIT = 5.1e-5
# In days.
NUDGE = 0.01


def gap_times(path: Path) -> pd.DataFrame:
    """The time to recurrence, and the time from it to death."""
    study = pd.read_csv(path)
    if missing := [name for name in COLUMNS if name not in study]:
        raise click.ClickException(f"{path} lacks the columns {', '.join(missing)}.")
    return pd.DataFrame(
        {
            "time1": study["rectime"],
            "event1": study["censrec"],
            "time2": (study["survtime"] - study["rectime"]) * study["censrec"],
            "event2": study["censdead"] * study["censrec"],
            "age": study["age"],
        }
    )


def nudged(data: pd.DataFrame, method: str) -> pd.DataFrame:
    if method == "kmw":
        return data.assign(time1=data["time1"] - NUDGE * (1 - data["event2"]))
    return data.assign(time2=data["time2"] + NUDGE * data["event1"])


def rerun(data: pd.DataFrame, table: str, printed: str, **options: Any) -> pd.DataFrame:
    frame = msm.gap_distribution(data, x=X, y=np.add(Y, NUDGE), **options).to_frame()
    frame["printed"] = np.array(printed.split(), float) / 1e4
    frame["difference"] = frame["estimate"].clip(lower=0) - frame["printed"]
    return frame.assign(table=table, method=options["method"], y=frame["y"].round())


@click.command()
@click.argument("path", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--n-boot", default=1000, show_default=True, help="Replicates for Table 2.12.")
def main(path: Path, n_boot: int) -> None:
    """Print each estimate beside the published one. Fails if a reproducible row differs."""
    data = gap_times(path)
    # The tables go past the follow-up, and some second gaps are 0.
    warnings.simplefilter("ignore", msm.MsmWarning)
    parts = [
        rerun(data, "2.11", printed, method=name, se=None, ties=ties)
        for name, printed in TABLE_2_11.items()
        for ties in ["sequential" if name == "kmpw" else None]
    ]
    for (name, age), printed in TABLE_2_12.items():
        options = {"given": {"age": [age]}, "bandwidth": AGE_BANDWIDTH, "n_boot": n_boot}
        for table, frame in (("2.12", data), ("2.12, nudged", nudged(data, name))):
            parts.append(rerun(frame, table, printed, method=name, **options))
    rows = pd.concat(parts)
    shown = ["method", "age", "x", "y", "estimate", "lower", "upper", "printed", "difference"]
    for table, frame in rows.groupby("table"):
        text = frame[shown].dropna(axis=1, how="all").round(4).to_string(index=False)
        click.echo(f"Table {table}\n{text}\n")

    default = msm.gap_distribution(data, x=X, y=Y, given={"age": [35]}, se=None)
    bandwidth = default.diagnostics()["bandwidth"][0]
    click.echo(f"Plug-in bandwidth of age: {bandwidth:.6f}; the table used {AGE_BANDWIDTH}.")
    failed = abs(bandwidth / AGE_BANDWIDTH - 1) > 0.01
    for (table, method), frame in rows.groupby(["table", "method"]):
        worst = frame["difference"].abs().max()
        agrees = worst <= HALF_A_DIGIT
        failed |= method in REPRODUCED.get(table, ()) and not agrees
        verdict = "reproduced" if agrees else "not reproduced"
        click.echo(f"Table {table}, {method}: largest difference {worst:.5f}, {verdict}")
    if failed:
        raise click.ClickException("A figure that should be reproduced differs.")


if __name__ == "__main__":
    main()
