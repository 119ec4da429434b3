"""Plots show what was estimated: all of it, and nothing else."""

import numpy as np
import pandas as pd
import pytest

import msmjax as msm
from tests.compare import close

TRIAL = pd.DataFrame(
    {"tstop": [2, 3, 30, 1, 5, 12], "event": [1, 1, 0, 1, 1, 0], "arm": list("aaabbb")}
)


@pytest.mark.parametrize("analysis", [msm.transition_probabilities, msm.cumulative_hazards])
def test_whole_curves_run_to_the_end_of_each_groups_follow_up(analysis):
    fit = analysis(TRIAL, by="arm")
    panel, frame = fit.plot().axes[-1], fit.to_frame()
    last = frame.groupby("arm").last()
    assert last.time.tolist() == [3, 5]
    close([line.get_xydata()[-1] for line in panel.lines], np.c_[[30, 12], last.estimate])


def test_a_cox_prediction_runs_to_the_end_of_follow_up():
    panel = msm.cox(TRIAL).predict(se=None).plot().axes[0]
    assert panel.lines[0].get_xdata()[-1] == 30


def test_stacked_areas_and_a_difference_end_with_the_follow_up():
    panels = msm.state_occupation(TRIAL, by="arm").plot().axes
    assert [panel.get_xlim()[1] for panel in panels] == [30, 12]
    difference = msm.cumulative_incidence(TRIAL, state=1, by="arm", versus="a")
    assert difference.plot().axes[0].lines[0].get_xdata()[-1] == 12


def test_chosen_times_are_stacked_as_bars():
    fit = msm.state_occupation(TRIAL, times=[2, 10])
    (panel,) = fit.plot().axes
    bars = [(bar.get_center()[0], bar.get_height()) for bar in panel.patches]
    close(bars, fit.to_frame().sort_values(["state", "time"])[["time", "estimate"]])
    assert not panel.collections


def test_chosen_times_are_points_however_many():
    times = np.linspace(0, 12, 25)
    (panel,) = msm.cumulative_incidence(TRIAL, state=1, times=times).plot().axes
    assert panel.lines[0].get_linestyle() == "None"
    close([segment[:, 0] for segment in panel.collections[0].get_segments()], np.c_[times, times])


def test_a_map_of_chosen_gaps_colours_those_points_alone():
    fit = msm.gap_distribution(msm.datasets.bladder(), x=[3, 13], y=[5, 20], se=None)
    (painted,) = fit.plot(style="heatmap").axes[0].collections
    close(painted.get_offsets(), fit.to_frame().sort_values(["y", "x"])[["x", "y"]])
