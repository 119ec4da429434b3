"""Refusals that an option settles. Their advice is tried on the table before it is given."""

from collections.abc import Callable, Hashable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Int

from msmjax._base.errors import DataError
from msmjax._data.options import ReadingOptions

# One answer can lead to another question; no sound table needs more in a row than this.
_MOST_QUESTIONS = 6
QuestionKind = Literal[
    # Advice that leads here gives the likeliest answer.
    "choice",
    # No answer is likelier than another, so advice that leads here gives each.
    "judgement",
    # Only the first answer that works is shown. If none does, the remark is all the advice.
    "guesses",
    # More likely an error in the data than a matter of options, so other advice stops at it.
    "fault",
]


class Answer:
    """Options, and the clause that says when they are right, such as "if 2 marks the event".

    One that `is_unlikely` is offered only if the table can be read with it.
    """

    def __init__(self, when: str, *, is_unlikely: bool = False, **options: object) -> None:
        self.when, self.is_unlikely, self.options = when, is_unlikely, options


class Question(DataError):
    """The table can be read in more than one way. The likeliest answer comes first.

    Attributes:
        remark: a sentence to follow the answers.
        kind: how the answers are offered.
    """

    def __init__(
        self, problem: str, *answers: Answer, remark: str = "", kind: QuestionKind = "choice"
    ) -> None:
        super().__init__(problem)
        self.answers, self.remark, self.kind = answers, remark, kind


class MissingValues(Question):
    """Rows that lack a value which the layout needs."""

    def __init__(
        self, problem: str, fix: str, rows: Int[np.ndarray, " row"], may_advise: bool = True
    ) -> None:
        when = "to leave out those subjects, if being missing says nothing about the outcome"
        super().__init__(f"{problem}. {fix}", *[Answer(when, missing="drop")] * may_advise)
        self.problem, self.rows = problem, rows


def ask_about_role(problem: str, when: str, role: str, name: Hashable) -> Question:
    """Whether a column has a role, or is a covariate."""
    as_covariate = Answer("if it is a covariate", columns={role: None})
    return Question(problem, Answer(when, columns={role: name}), as_covariate)


class _Call(NamedTuple):
    options: ReadingOptions
    answers: tuple[Answer, ...]
    # The fault that no option settles, if the call stops at one.
    fault: DataError | None = None

    def __str__(self) -> str:
        spelled = self.options.call(name for answer in self.answers for name in answer.options)
        return f"{spelled} {', and '.join(answer.when for answer in self.answers)}"


Attempt = Callable[[ReadingOptions], object]


def answered(question: Question, given: ReadingOptions, attempt: Attempt) -> DataError:
    """The refusal, with a whole call for each answer. `attempt` reads the table with options."""
    calls = _offered(question, _Call(given, ()), attempt, every=True)
    parts = [str(question), _advice(calls), question.remark]
    if question.kind == "guesses" and question.remark:
        del parts[2 if calls and calls[0].fault is None else 1]
    return DataError(" ".join(filter(None, parts)))


def _offered(question: Question, before: _Call, attempt: Attempt, *, every: bool) -> list[_Call]:
    """The calls for every answer, or for the likeliest."""
    calls: list[_Call] = []
    for answer in question.answers:
        own = _followed(before, answer, attempt)
        works = any(call.fault is None for call in own)
        if works and question.kind == "guesses":
            return own
        if question.kind == "guesses":
            calls = calls or own
        elif works or not answer.is_unlikely:
            calls += own
            if not every:
                break
    return calls


def _followed(before: _Call, answer: Answer, attempt: Attempt) -> list[_Call]:
    """The answer, with the answers to whatever is asked next."""
    call = _Call(before.options.updated(answer.options), (*before.answers, answer))
    try:
        attempt(call.options)
    except Question as question:
        goes_on = len(call.answers) < _MOST_QUESTIONS and call.options != before.options
        goes_on &= question.kind != "fault"
        every = question.kind == "judgement"
        calls = _offered(question, call, attempt, every=every) if goes_on else []
        return calls or [call._replace(fault=question)]
    except DataError as fault:
        return [call._replace(fault=fault)]
    return [call]


def _advice(calls: Sequence[_Call]) -> str:
    if not calls:
        return ""
    text = f"Use {'; or '.join(map(str, calls))}."
    if calls[0].fault is not None:
        which = "the first" if len(calls) > 1 else "that"
        text += f" With {which}, one more fault remains: {calls[0].fault}"
    return text
