"""What an analysis makes of moves at one instant, and of states seen at visits."""

from msmjax._base.errors import counted, warned
from msmjax._data.histories import Histories


def check_recording(data: Histories) -> list[str]:
    notes = []
    if data.instant_moves:
        notes += warned(
            f"For {counted(data.instant_moves, 'subject')}, two moves at one instant count as one "
            "jump to the later state, and the state in between as not visited. If it was visited, "
            "read the data with same_time= (--same-time), a short time to add to the later move."
        )
    if data.panel:
        notes += warned(
            "States were seen at visits only, and this estimate takes each move to happen at the "
            "visit that found it. homogeneous_markov allows for moves between visits."
        )
    return notes
