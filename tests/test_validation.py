import pytest
from pydantic import BaseModel, Field

from anqs_dist.errors import InputError
from anqs_dist.validation import validate


class Example(BaseModel, extra="forbid"):
    samples: int = Field(gt=0)


def test_valid_settings_give_the_model():
    assert validate(Example, {"samples": "3"}) == Example(samples=3)


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({"samples": 0}, "samples should be greater than 0, not 0"),
        ({"smaples": 1}, "samples is required; unknown setting 'smaples' (did you mean 'samples'?)"),
        ([1], "expected settings as names with values, not [1]"),
    ],
)
def test_problems_are_one_line_after_the_source(mapping, message):
    with pytest.raises(InputError) as caught:
        validate(Example, mapping, source="a.toml")
    assert str(caught.value) == f"a.toml: {message}"
