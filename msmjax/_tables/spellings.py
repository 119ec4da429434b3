"""Words that people write for a missing value, a flag or a censoring, all in lower case."""

MISSING_TEXT = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "."})
# "None" or "-" can be a real category, so these are missing only among numbers, dates and flags.
MISSING_NUMBER = MISSING_TEXT | {
    *("none", "missing", "unknown", "n.a.", "nat", "-", "--", "–", "—", "?", "\\n"),
    *("#null!", "#na", "#nv"),
}
# In place of the time of an event, these say that it happened or may have.
NOT_KNOWN = frozenset({"unknown", "?"})

FLAGS = {
    **dict.fromkeys(("1", "true", "t", "yes", "y", "dead", "died", "deceased", "event"), True),
    **dict.fromkeys(("0", "false", "f", "no", "n", "alive", "censored", "cens"), False),
    # What a spreadsheet writes for TRUE and FALSE in other languages.
    **dict.fromkeys(("wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), True),
    **dict.fromkeys(("falsch", "faux", "falso", "onwaar"), False),
}

CENSORING = frozenset({"cens", "censor", "censored", "censoring", "(censored)"})
# Where no row is censored, one of these in a column of destinations may be meant to say so.
MAYBE_CENSORING = frozenset(
    {"0", "-1", "99", "999", "false", "no", "none", "alive", "lost", "unknown"}
)
DEATH = frozenset({"dead", "death", "died", "deceased"})
