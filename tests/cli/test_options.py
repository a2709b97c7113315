"""The command line and the Python interface agree on each option, since both take it from one declaration."""

import inspect

import pytest
import typer
from support import command

import modelspec
from modelspec.api import options
from modelspec.cli.main import app
from modelspec.inference.estimate import Settings

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", ["analyze", "simulate", "loglik", "fit", "sweep", "profile"])
def test_a_command_and_its_method_have_the_same_defaults(name):
    keywords = inspect.signature(getattr(modelspec.ModelSpec, name)).parameters
    shared = [each for each in COMMANDS[name].params if each.name in keywords and not each.required]
    assert len(shared) >= 5
    assert {each.name: each.default for each in shared} == {each.name: keywords[each.name].default for each in shared}


def test_the_declared_tuning_is_what_the_methods_take():
    assert [option.name for option in options.TUNING] == list(options.Tuning.__annotations__)
    assert options.settings_for(1, 1, None, options.INTEGRATE.default, {}) == Settings()
    assert options.settings_for(1, 1, None, "none", {"chains": 2, "draws": None}) == Settings(
        chains=2, integrate="none"
    )


def test_a_value_out_of_range_is_refused_in_the_same_words():
    with pytest.raises(modelspec.SpecError, match="`chains` cannot be 65") as raised:
        modelspec.load("harbor-seal").fit(chains=65)
    outcome = command("fit", "harbor-seal", "--chains", 65)
    assert (outcome.status, outcome.err.strip()) == (2, str(raised.value))
