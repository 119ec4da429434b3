"""Runs the calls that a message offers, as a user would paste them."""

import ast
import re
import shlex
import warnings

import pytest
from click.testing import CliRunner

import msmjax as msm
from msmjax._cli import main
from tests.data.samples import read_text

_CALL = re.compile(r"(?:Use|use|with|or|;|,|\.) (\w+=[^ (].*?) \((--[^)]*)\)")


def calls_in(message):
    """Each call, as keywords and as command-line words."""
    found = []
    for python, flags in _CALL.findall(str(message)):
        keywords = ast.parse(f"f({python})", mode="eval").body.keywords
        found.append(({k.arg: ast.literal_eval(k.value) for k in keywords}, shlex.split(flags)))
    return found


def quietly(text, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msm.DataWarning)
        return read_text(text, **options)


def both_ways(text, keywords, flags):
    """The histories, after checking that the command line reads the same."""
    data = quietly(text, **keywords)
    result = CliRunner().invoke(main, ["describe", "-", *flags], input=text)
    assert result.exit_code == 0, result.output
    assert data.transition_counts().to_string() in result.stdout
    return data


def advised(text, match, which=0, **options):
    """The histories that following a refusal's advice gives."""
    with pytest.raises(msm.DataError, match=match) as refusal:
        read_text(text, **options)
    assert "yours" not in str(refusal.value)
    assert "The layouts need" not in str(refusal.value)
    return both_ways(text, *calls_in(refusal.value)[which])


def warned(text, match, **options):
    """The histories, and the calls that their one warning offers."""
    with pytest.warns(msm.DataWarning, match=match) as caught:
        data = read_text(text, **options)
    assert len(caught) == 1
    assert str(caught[0].message) in repr(data)
    return data, calls_in(caught[0].message)


def moves(data):
    """The table of moves, without its zeros: {"a->b": 2, "a->censored": 1}."""
    counts = data.transition_counts().stack()
    return {f"{source}->{target}": n for (source, target), n in counts.items() if n}
