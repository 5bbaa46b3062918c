import contextlib

import formulaic
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from psomh import GLMM
from psomh.models.formula.grammar import Formula
from psomh.models.glmm.glmm import parts_of

DATA = {"y": np.arange(12.0), "x": np.arange(12.0) ** 1.5, "g": list("abc") * 4}


def combine(parts):
    return st.builds("({} {} {})".format, parts, st.sampled_from("+*:/"), parts) | st.builds(
        "({} + z)**2".format, parts
    )


SIDES = st.recursive(st.sampled_from("abcde"), combine, max_leaves=6)


@settings(max_examples=100)
@given(SIDES, st.sampled_from(["", " - a", " - 1", " + 0", " - a:b + 1", " + c*d:e"]))
def test_expansion_agrees_with_formulaic(side, tail):
    expected = {
        frozenset(factor.expr for factor in term.factors) - {"1"}
        for term in formulaic.Formula(side + tail)
    }
    found = Formula(f"y ~ {side}{tail}").fixed[""]
    assert set(map(frozenset, found)) == expected
    assert len(found) == len(expected)


WORDS = "x g y 0 1 2 + - * : / ^ | || ( ) ( ) , = == 'a' ` . [ ] { } ~ C I log poly bs offset cbind"


@settings(max_examples=150)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=9).map(" ".join) | st.text(max_size=12))
def test_any_text_gives_a_finite_model_or_a_clear_error(text):
    for formula in (f"y ~ {text}", f"y ~ I({text})", f"y ~ ({text}|g)", f"y ~ bs(x, {text})"):
        with contextlib.suppress(ValueError, TypeError):
            assert np.isfinite(
                parts_of(GLMM.from_formula(formula, DATA)).store.held.terms["coef"].values
            ).all()


@pytest.mark.parametrize(
    "term",
    [
        "print(x)",
        "np.load(x)",
        "x.sum()",
        "I(log(x).real)",
        "I(x[0])",
        "I((lambda v: v)(x))",
        "I([v for v in x])",
        "{x if x else x}",
        "I(log(x)(x))",
        "log(*x)",
        "log(x, out=x)",
        "poly(x, _state=1)",
        "poly(x, degree=x)",
        "I('a' * 1000)",
        "I(x ** 9 ** 9 ** 9)",
        "I(1)",
    ],
)
def test_only_listed_operations_are_accepted(term):
    for formula in (f"y ~ {term}", f"{term} ~ x", f"y ~ ({term}|g)", f"y ~ offset({term})"):
        with pytest.raises(ValueError, match="may use columns.*log.*poly"):
            Formula(formula)


def names(count, joint):
    return joint.join(f"x{i}" for i in range(count))


@pytest.mark.parametrize(
    "side",
    [
        names(20_000, " + "),
        names(5001, "+"),
        "(" * 21 + "x" + ")" * 21,
        names(40, "*"),
        f"({names(200, '+')})^3",
        "(a + b)^1000000",
        f"I({names(300, '+')})",
        "+".join(f"(1|g{i})" for i in range(101)),
        "+".join([f"({names(90, '+')})^2"] * 200),
    ],
    ids=range(9),
)
def test_limits(side):
    with pytest.raises(ValueError, match="limit"):
        Formula(f"y ~ {side}")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + g", "response ~ terms"),
        ("y ~ x + (1|g", "never closed"),
        ("y ~ x)", "unmatched"),
        ("y ~ x +", "term missing"),
        ("y ~ x + 1|g", "its own parentheses"),
        ("y ~ x:(1|g)", "misplaced"),
        ("y ~ x - offset(x)", "misplaced"),
        ("y ~ (0|g)", "no effects"),
        ("y ~ (1|)", r"\(terms \| group\)"),
        ("y ~ x^2", r"write I\(x\^2\)"),
        ("y ~ my column", "backticks"),
        ("y ~ .", "Name each column"),
        ("y ~ lgo(x)", "Did you mean 'log'"),
        ("y ~ poly(x, 1000)", r"degree in poly\(x, 1000\) must be in \[1, 20\]"),
        ("y ~ bs(x, df=1e9)", r"\[2, 200\]"),
        ("cbind(y) ~ x", "successes and failures"),
    ],
)
def test_mistakes_are_named(formula, message):
    with pytest.raises(ValueError, match=message):
        Formula(formula)
