import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgehsi import InputError
from edgehsi.model.recipe import format_step, parse_recipe, parse_steps
from edgehsi.steps import step_types


def test_arguments_go_by_position_or_name_in_any_case():
    smooth, _, machine = parse_recipe(" SavGol( 11,2 ,deriv = 1, )|pca(4, whiten=True)|\n svm(c=3e1, gamma='auto')")
    assert (smooth.window, smooth.order, smooth.deriv, machine.C, machine.gamma) == (11, 2, 1, 30.0, "auto")


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("savgl(11) | sam", "Did you mean 'savgol'"),
        ("savgol(10, 2) | sam", "window must be odd"),
        ("savgol(11.5) | sam", "window must be a whole number, but is 11.5"),
        ("savgol(11, 2 | sam", "expected ',' or ')', but found '|' at character 14"),
        ("savgol(windw=11) | sam", "no argument 'windw'"),
        ("savgol(11, window=9) | sam", "given window twice"),
        ("savgol(window=11, 2) | sam", "without a name follows"),
        ("snv(1) | sam", "takes 0 arguments"),
        ("snv sam", "expected '|' between steps"),
        ("snv", "expected one classifier, but found 0"),
        ("sam | svm", "expected one classifier, but found 2"),
        ("sam | snv", "snv must come before the classifier"),
        ("", "expected the name of a step"),
        ("svm(C=1e999)", "too large"),
        ("svm(C=true)", "C must be a number"),
        ("tree(depth=99999999999999999999)", "depth must be within"),
        ("isodata(split=-1)", "split must be above 0"),
        ("resample(step=0) | sam", "step must be above 0"),
        ("sam(max_angle=10)", "radians"),
        ("__import__('os').system('true')", "there is no step"),
    ],
)
def test_a_mistake_is_named(text, told):
    with pytest.raises(InputError) as error:
        parse_recipe(text)
    assert told in str(error.value)


WORDS = [*step_types(), *"()|,=[]' -", "11", "2", "0.5", "-1", "0", "1e9", "true", "none", "window", "drop", "é"]


@pytest.mark.slow
@settings(max_examples=600)
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(WORDS), max_size=10).map("".join)))
def test_any_text_parses_or_is_refused_and_what_parses_can_be_written_back(text):
    try:
        steps = parse_steps(text)
    except InputError:
        return
    for with_defaults in (False, True):
        assert parse_steps(" | ".join(format_step(step, with_defaults) for step in steps)) == steps
