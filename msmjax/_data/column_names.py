"""What the name of a column suggests. It settles nothing: it leads to a question or a warning."""

import re

from msmjax._data.header import folded
from msmjax._data.spellings import DEATH, ENDPOINTS, EVENTS, OVERALL_SURVIVAL

_WORD, _CAPITAL = re.compile(r"[^\W_]+"), re.compile(r"(?<=[a-z])(?=[A-Z])")
_ID = re.compile(
    r"(?:.* )?(?:id|barcode)|u?subjid|p?id|(?:subject|subj|patient|pat|pt|person|case|record)"
    r" ?(?:id|nr|no|num|number)?"
)
_GROUPS = frozenset(
    {"study", "trial", "site", "centre", "center", "hospital", "arm", "group", "cluster", "visit"}
)
_LAST_SEEN = re.compile(
    r"(?:.* )?(?:last ?(?:seen|contact|visit|known|alive|news|fu|follow ?up)|end of follow ?up"
    r"|censor(?:ing)? (?:date|time))(?: .*)?"
)
_CENSORING = frozenset({"cnsr", "cens", "censor", "censored", "censoring"})
_SPARED = frozenset({"alive", "living", "survived"})
_FLAG_WORDS = _CENSORING | {
    *("status", "stat", "s", "event", "flag", "ind", "indicator", "yn", "occurred", "observed"),
    *("had", "has", "is", "any", "ever"),
}
_TIME_WORDS = frozenset(
    {"time", "date", "dt", "t", "to", "of", "day", "days", "weeks", "months", "years"}
)
_FATAL = DEATH | _SPARED | {OVERALL_SURVIVAL, "vital", "survival", "surv", "srv", "mortality"}
_DURATIONS = frozenset(
    {
        *("operation", "operative", "operating", "op", "surgery", "procedure", "bypass", "clamp"),
        *("anaesthesia", "anesthesia", "ischaemia", "ischemia", "infusion", "wait", "waiting"),
        *("travel", "reaction", "sleep", "bleeding", "prothrombin", "doubling", "exercise"),
    }
)


def words(name: object) -> list[str]:
    """'OS_Time', 'os.time' and 'osTime' all give os and time."""
    return _WORD.findall(folded(_CAPITAL.sub(" ", str(name))))


def suggests_id(name: object) -> bool:
    return bool(_ID.fullmatch(" ".join(words(name)))) and not _GROUPS & {*words(name)}


def suggests_last_seen(name: object) -> bool:
    return bool(_LAST_SEEN.fullmatch(" ".join(words(name))))


def suggests_censoring(name: object) -> bool:
    """CNSR, os_censored or alive, in which 1 may well mean that there was no event."""
    return any(word in _CENSORING | _SPARED or word.endswith("cnsr") for word in words(name))


def is_two_faced(name: object) -> bool:
    """Data sets use cens, censor and censdead with 1 for the event as often as with 0."""
    return any(word.startswith("cens") and word != "censored" for word in words(name))


def suggests_death(name: object) -> bool:
    return any(word in _FATAL for word in words(name))


def suggests_endpoint(name: object) -> bool:
    return "".join(words(name)) in ("paramcd", "etype", "endpoint", "eventtype", "outcometype")


def names_event(name: object, starting: str = "") -> bool:
    known = (word in EVENTS or word in ENDPOINTS for word in words(name))
    return any(known) and folded(name).startswith(starting)


def suggests_duration(name: object) -> bool:
    return any(word in _DURATIONS for word in words(name))


def flag_stem(name: object) -> str | None:
    """What a flag is about: relapse for had_relapse, and pr for prstat. None if it has no word
    for a flag, and empty if it has nothing else."""
    return _stem(name, _FLAG_WORDS, r"stat(?:us)?|event|cnsr")


def time_stem(name: object) -> str | None:
    """As `flag_stem`, for a time: relapse for days_to_relapse, and pr for prtime."""
    return _stem(name, _TIME_WORDS, r"time|date|days|months|years")


def _stem(name: object, separate: frozenset[str], attached: str) -> str | None:
    whole = words(name)
    stem = re.sub(f"(?:{attached})$", "", " ".join(x for x in whole if x not in separate)).strip()
    return None if stem == " ".join(whole) else stem


def suggests_flag_of(name: object, state: object) -> bool:
    """`relapsed` or `rel_yn` for relapse, `vital_status` for death; not `relapse_site`."""
    stem, state = flag_stem(name), " ".join(words(state))
    stem = " ".join(words(name)) if stem is None else stem
    if suggests_death(state) and (stem in _FATAL or not stem):
        return True
    shared = next((k for k, (a, b) in enumerate(zip(stem, state, strict=False)) if a != b), None)
    shared = min(len(stem), len(state)) if shared is None else shared
    return stem == state or (shared >= (3 if shared == len(stem) else 4) and len(stem) - shared < 4)
