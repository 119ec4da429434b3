"""An unknown keyword is refused with the nearest real one."""

import inspect

import pytest

import msmjax as msm

FUNCTIONS = [name for name in msm.__all__ if inspect.isfunction(getattr(msm, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_names_its_nearest_option(name):
    function = getattr(msm, name)
    parameters = inspect.signature(function).parameters.values()
    real = max((p.name for p in parameters if p.kind is p.KEYWORD_ONLY), key=len, default="n_boot")
    with pytest.raises(TypeError, match=f"'{real}x' of {name}. The nearest is '{real}'.$"):
        function(None, **{f"{real}x": 1})


@pytest.mark.parametrize(
    ("keyword", "advice"),
    [
        ("nboot", r"The nearest is 'n_boot'\.$"),
        ("conf_level", r"The nearest is 'level'\.$"),
        ("strata", r"The nearest is 'by'\.$"),
        ("time", r"The nearest is 'times'\.$"),
        ("censored", r"It is an option for reading: pass msmjax.read\(source, censored="),
        ("event_code", r"The nearest is 'event_codes', an option for reading"),
    ],
)
def test_reading_is_mentioned_only_for_an_option_of_read(keyword, advice):
    with pytest.raises(TypeError, match=advice):
        msm.state_occupation(msm.datasets.heart(), **{keyword: 1})
