import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import caremarket as cm
from caremarket.formula.scope import FrameScope
from caremarket.formula.syntax import names_in, parse_expression

FRAME = pd.DataFrame(
    {"a": [1.0, 2.0, 4.0], "b": [0.5, -1.0, 3.0], "kind": ["x", "y", "x"], "odd name": [1, 2, 3], "gap": [1, np.nan, 0]}
)
SCOPE = FrameScope(FRAME, {"twice": "2 * a"})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(a <= 2) | (b > 2)", [1, 1, 1]),
        ("~(kind == 'x') & (a > 1)", [0, 1, 0]),
        ("1 < a <= 2", [0, 1, 0]),
        ("`odd name` + twice", [3, 6, 11]),
        ("where(b > 0, a, -a)", [1, -2, 4]),
        ("fillna(gap, 7)", [1, 7, 0]),
        ("center(a) * 3", [-4, -1, 5]),
    ],
)
def test_values(text, expected):
    assert SCOPE.values(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "a.real",
        "a[0]",
        "lambda: 1",
        "[a]",
        "open('x')",
        "log(a, base=2)",
        "a if b else 1",
        "f'{a}'",
        "(c := 1)",
        "a and b",
        "None",
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(cm.InputError):
        parse_expression(text)
    with pytest.raises(cm.InputError):
        cm.Formula.parse(f"b + I({text})")


def test_a_missing_value_does_not_pass_for_false():
    with pytest.raises(cm.InputError, match="'gap' is missing"):
        SCOPE.values("gap > 0")


def test_text_does_not_pass_for_a_number():
    with pytest.raises(cm.InputError, match="holds text"):
        SCOPE.values("kind == 1")


def test_unbracketed_comparisons_are_explained():
    with pytest.raises(cm.InputError, match="brackets"):
        SCOPE.values("a > 1 & b > 0")


def test_a_circular_definition_is_named():
    with pytest.raises(cm.InputError, match="u → v → u"):
        names_in("u", {"u": "v + 1", "v": "u"})


ARITHMETIC = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner) | st.builds("abs(-{})".format, inner)
    ),
    max_leaves=8,
)


@settings(derandomize=True, database=None, deadline=None)
@given(ARITHMETIC)
def test_arithmetic_agrees_with_python(text):
    expected = [eval(text, {"a": a, "b": b}) for a, b in zip(FRAME["a"], FRAME["b"], strict=True)]
    assert SCOPE.values(text) == pytest.approx(expected)


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(
    st.lists(
        st.sampled_from([*"ab()[].,'`+-*/<>=&|~: 19_", "**", "log", "kind", "scale", "__class__", "C"]), max_size=10
    ).map("".join)
)
def test_any_text_gives_numbers_or_a_clear_error(text):
    try:
        values = SCOPE.values(text)
    except cm.InputError as error:
        assert str(error)
    else:
        assert values.shape == (3,) and np.isfinite(values).all()
