import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anqs_dist.errors import InputError
from anqs_dist.studies.curve_plan import fill_template


@pytest.mark.parametrize(
    ("field", "value"),
    [("{r}", -3), ("{-r}", 3), ("-{r}", 3), ("{ r/2 }", -1.5), ("{r*2}", -6), ("{1 - 1e-1*r + r}", -1.7)],
)
def test_sums_are_substituted(field, value):
    filled = fill_template(f"H 0 0 {field}; H # {{x}}", {"r": -3.0})
    assert filled.split() == ["H", "0", "0", f"{value:.1f};", "H", "#", "{x}"]


@pytest.mark.parametrize(
    "field",
    [
        "{r*r}",
        "{r**2}",
        "{cos(r)}",
        "{__import__('os')}",
        "{r.real}",
        "{r 2}",
        "{r/0}",
        "{}",
        "1{r}",
        "{r",
        "{d}",
        "0",
    ],
)
def test_anything_else_is_refused(field):
    with pytest.raises(InputError):
        fill_template(f"H 0 0 {field}", {"r": 1.0})


@settings(derandomize=True, max_examples=50)
@given(st.floats(-9, 9), st.floats(-9, 9), st.floats(-9, 9))
def test_any_linear_form_has_its_value(factor, shift, value):
    filled = fill_template(f"{{{factor!r}*r {shift:+}}}", {"r": value})
    assert float(filled) == pytest.approx(factor * value + shift, abs=1e-11)
