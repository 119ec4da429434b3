"""Words that people write for a missing value, a flag, a censoring or an event, in lower case."""

MISSING_TEXT = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "."})
# "None" or "-" can be a real category, so these are missing only among numbers, dates and flags.
MISSING_NUMBER = MISSING_TEXT | {
    *("none", "missing", "unknown", "n.a.", "nat", "-", "--", "–", "—", "?", "\\n"),
    *("#null!", "#na", "#nv"),
    # As cBioPortal and TCGA write it.
    *("[not available]", "[not applicable]", "[not evaluated]", "[unknown]", "[discrepancy]"),
}
# In place of the time of an event, these say that it happened or may have.
NOT_KNOWN = frozenset({"unknown", "?"})

FLAGS = {
    **dict.fromkeys(("1", "true", "t", "yes", "y", "dead", "died", "deceased", "event"), True),
    **dict.fromkeys(("0", "false", "f", "no", "n", "alive", "censored", "cens"), False),
    # What a spreadsheet writes for TRUE and FALSE in other languages.
    **dict.fromkeys(("wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), True),
    **dict.fromkeys(("falsch", "faux", "falso", "onwaar"), False),
    # cBioPortal's, before it put 1: and 0: in front of them.
    **dict.fromkeys(("recurred/progressed", "recurred", "progressed"), True),
    **dict.fromkeys(("living", "diseasefree"), False),
}

CENSORING = frozenset({"cens", "censor", "censored", "censoring", "(censored)"})
# In a column of destinations, one of these that nobody leaves is probably meant as censoring.
LIKELY_CENSORING = frozenset(
    {
        *("0", "-1", "99", "999", "false", "no", "none", "unknown", "alive", "living", "0:living"),
        *("event-free", "event free", "no event", "ongoing", "end of study", "end of follow-up"),
        *("lost", "ltfu", "lost to follow-up", "lost to follow up"),
    }
)
# These are as often competing events.
MAYBE_CENSORING = LIKELY_CENSORING | {"withdrawn", "withdrew", "dropout", "survived", "missing"}
DEATH = frozenset({"dead", "death", "died", "deceased"})
# Nobody writes one of these for a censoring, or calls a covariate so.
EVENTS = DEATH | {
    *("ill", "illness", "relapse", "relapsed", "recurrence", "recur", "progression", "progressed"),
    *("metastasis", "remission", "recovery", "transplant", "transplantation", "gvhd", "infection"),
    *("stroke", "dementia", "diabetes", "discharge", "discharged", "readmission", "failure"),
}

# The endpoints of cancer trials. Those of progression end at death too, if it comes first; they
# stand in the order in which one is suggested.
OVERALL_SURVIVAL = "os"
PROGRESSION = ("pfs", "pfi", "dfs", "rfs", "efs", "dfi", "ttp")
ENDPOINTS = (*PROGRESSION, "dss", OVERALL_SURVIVAL)
