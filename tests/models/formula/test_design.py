import contextlib
import json
import pickle
import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psomh
from psomh import GLMM
from psomh.models.definition import definition_of
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.glmm.formula_source import FamilyRequest, formula_rows, new_design
from psomh.models.glmm.glmm import parts_of

N = 60
RICH = "y ~ poly(x, 2)*f + bs(z, df=4) + cr(w, df=3) + offset(center(n)) + (scale(x)|g) + (1|f:h)"


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    numbers = {name: rng.normal(size=N) for name in "yxz"}
    groups = {"f": list("abc"), "g": list("pqrst"), "h": [10, 9]}
    labels = {name: rng.choice(levels, N) for name, levels in groups.items()}
    counts = {"n": rng.integers(3, 9, N), "k": rng.integers(0, 4, N), "w": rng.uniform(1, 2, N)}
    return pd.DataFrame(numbers | labels | counts)


def saved(model):
    return definition_of(model).saved()


def rows(model):
    return parts_of(model).store.rows()


def assert_same_model(first, second):
    assert_same_rows(rows(first), rows(second))
    for a, b in zip(parts_of(first).others, parts_of(second).others, strict=True):
        assert (a.labels, a.names) == (b.labels, b.names)


def assert_same_rows(first, second):
    for name in ("y", "offset", "trials", "weights"):
        assert_allclose(getattr(first, name), getattr(second, name), atol=1e-12)
    assert_allclose(first.terms["coef"].values, second.terms["coef"].values, atol=1e-12)
    assert list(first.terms) == list(second.terms)
    for a, b in zip(first.terms.values(), second.terms.values(), strict=True):
        assert_array_equal(a.codes, b.codes)
        assert a.values is b.values is None or np.allclose(a.values, b.values)


@pytest.mark.parametrize(
    "side",
    [
        "x*z + w",
        "0 + x:z",
        "x*f",
        "f*g",
        "0 + f + g",
        "f:g",
        "f/x",
        "C(h) + np.log(w) + I(x ** 2)",
        "C(f, contr.sum) + C(g, contr.treatment('r'))",
        "poly(x, 3):f + scale(z) + center(w)",
        "bs(x, df=5, degree=2)",
        "cr(x, df=4)",
    ],
)
def test_columns_are_formulaics(data, side):
    centred = side.replace("df=4", "df=4, constraints='center'")
    expected = formulaic.model_matrix(centred, data)
    model = GLMM.from_formula(f"y ~ {side}", data)
    assert_allclose(saved(model)["X"], expected, atol=1e-12)
    assert centred != side or saved(model)["names"] == list(expected)


def test_arithmetic_and_awkward_names(data):
    data = data.rename(columns={"y": "yield", "x": "body mass", "z": "x.1", "g": "class"})
    formula = (
        "yield ~ `body mass` + I(-x.1^2/2) + I(w > 1.5 & f != 'a') + relevel(f, 'c') + (1|class)"
    )
    model = GLMM.from_formula(formula, data)
    assert saved(model)["names"][1] == "body mass"
    expected = [
        -(data["x.1"] ** 2) / 2,
        (data.w > 1.5) & (data.f != "a"),
        data.f == "a",
        data.f == "b",
    ]
    assert_allclose(saved(model)["X"][:, 2:], np.column_stack(expected))


@pytest.mark.parametrize(
    ("bars", "expected"),
    [
        ("(1|g)", {"g": ["Intercept"]}),
        ("(x|g)", {"g": ["Intercept", "x"]}),
        ("(0 + x|g)", {"g": ["x"]}),
        ("(x + z||g)", {"g": ["Intercept"], "x|g": ["x"], "z|g": ["z"]}),
        ("(x + z - 1|g) + (1|g)", {"x+z|g": ["x", "z"], "g": ["Intercept"]}),
        ("(0 + f|g)", {"g": ["f[a]", "f[b]", "f[c]"]}),
        ("(1|g/f/h) + (1|g)", dict.fromkeys(["g", "g:f", "g:f:h"], ["Intercept"])),
        ("(1|g:f) + (0 + x|f:g)", {"g:f": ["Intercept"], "x|g:f": ["x"]}),
    ],
)
def test_random_terms(data, bars, expected):
    terms = saved(GLMM.from_formula(f"y ~ {bars}", data))["terms"]
    assert {name: term["names"] for name, term in terms.items()} == expected
    for name, term in terms.items():
        groups = data[name.rpartition("|")[2].split(":")].astype(str).agg(":".join, axis=1)
        assert [term["labels"][code] for code in term["codes"]] == list(groups)
        if term["names"][-1] in data:
            assert_array_equal(term["values"][:, -1], data[term["names"][-1]])


def test_labels_with_colons_stay_distinct():
    data = {"y": [1, 2], "a": ["p:q", "p"], "b": ["r", "q:r"]}
    assert len(saved(GLMM.from_formula("y ~ (1|a:b)", data))["terms"]["a:b"]["labels"]) == 2


def test_unused_categories_are_groups_but_not_columns(data):
    data["f"] = pd.Categorical(data.f, ["z", "c", "b", "a"])
    model = GLMM.from_formula("y ~ f + (1|f) + (1|h)", data)
    assert saved(model)["names"] == ["Intercept", "f[T.b]", "f[T.a]"]
    assert [term["labels"] for term in saved(model)["terms"].values()] == [
        list("zcba"),
        ["9", "10"],
    ]


@pytest.mark.parametrize(
    "y",
    [
        ["Yes", "no", "Yes"],
        ["lived", "died", "lived"],
        [True, False, True],
        ["ja", "nein", "ja"],
        pd.Categorical(["a", "b", "a"], ["b", "a"]),
    ],
)
def test_binary_responses(y):
    assert rows(GLMM.from_formula("y ~ 1", {"y": y}, family="bernoulli")).y.tolist() == [1, 0, 1]


def test_counts_offsets_and_weights(data):
    formula = "cbind(k, n - k) ~ x + offset(log(w))"
    model = GLMM.from_formula(formula, data, family="binomial", offset="z", weights=data.w)
    X, offset = np.column_stack([np.ones(N), data.x]), np.log(data.w) + data.z
    expected = GLMM(data.k, X, family="binomial", trials=data.n, offset=offset, weights=data.w)
    assert_same_model(model, expected)


def test_missing_values(data):
    data["unused"], weights, basis = np.nan, data.w.to_numpy().copy(), data[["z", "w"]].to_numpy()
    data.loc[[3, 8], "x"], data.loc[5, "g"], weights[9] = np.nan, None, np.nan
    formula, keep = "y ~ scale(x) + (1|g)", np.setdiff1d(range(N), [3, 5, 8, 9])
    with pytest.raises(ValueError, match=r"'x' \(rows 3, 8\), 'g' \(row 5\), 'weights=' \(row 9\)"):
        GLMM.from_formula(formula, data, weights=weights)
    with pytest.warns(psomh.PsomhWarning, match="dropped 4 of 60"):
        model = GLMM.from_formula(
            formula, data, weights=weights, missing="drop", effects={"s": psomh.Basis(basis)}
        )
    effects = {"s": psomh.Basis(basis[keep])}
    expected = GLMM.from_formula(formula, data.iloc[keep], weights="w", effects=effects)
    assert_same_model(model, expected)
    assert "missing values: 4" in str(model)


def test_known_precision_follows_the_levels(data):
    order, precision = list("tsrqpo"), {"g": psomh.random_walk(6)}
    with pytest.raises(ValueError, match="level of each of its rows"):
        GLMM.from_formula("y ~ (1|g)", data, precision=precision)
    given = GLMM.from_formula("y ~ (1|g)", data, precision=precision, levels={"g": order})
    data["g"] = pd.Categorical(data.g, order)
    assert_same_model(given, GLMM.from_formula("y ~ (1|g)", data, precision=precision))
    assert parts_of(given).others[0].labels == order
    assert (parts_of(given).others[0].given != precision["g"]).nnz == 0


def test_a_saved_design_rebuilds_any_of_the_rows(data):
    model = GLMM.from_formula(RICH, data, weights="w")
    state = json.loads(
        json.dumps(parts_of(model).design.to_state(), sort_keys=True, allow_nan=False)
    )
    for design in (
        FormulaDesign.from_state(state),
        parts_of(pickle.loads(pickle.dumps(model))).design,
    ):
        for part in (slice(7, 8), slice(20, 50)):
            assert_same_rows(formula_rows(design, design.read(data[part])), rows(model).take(part))


def test_partitions_with_levels_given_in_advance(data):
    formula, data = "y ~ x*C(f) + (x|g) + (1|f:h)", data.sort_values(["f", "g"])
    cells = [(f, h) for f in "abc" for h in (9, 10)]
    _, design = new_design(formula, FamilyRequest("gaussian"), "raise", {})
    design.learn(design.read(data[:5]), {"f": list("abc"), "g": list("pqrst"), "f:h": cells})
    first, second = (formula_rows(design, design.read(part)) for part in (data[:5], data[5:]))
    assert_same_rows(first.followed_by(second), rows(GLMM.from_formula(formula, data)))


def test_order_of_rows_and_terms_leaves_the_density_unchanged(data):
    first = GLMM.from_formula("y ~ f + scale(x) + z + (x|g) + (1|h)", data)
    second = GLMM.from_formula("y ~ (1|h) + z + (x|g) + scale(x) + f", data[::-1])
    values = definition_of(first).sample_prior(5, np.random.default_rng(1))
    moved = values | {
        "coef": values["coef"][:, [saved(first)["names"].index(n) for n in saved(second)["names"]]]
    }
    assert_allclose(definition_of(second).log_prior(moved), definition_of(first).log_prior(values))
    likelihood = definition_of(first).log_likelihood(values, slice(None))
    assert_allclose(definition_of(second).log_likelihood(moved, slice(None))[:, ::-1], likelihood)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ log(x)", {}, r"log\(x\) must be finite, but row \d"),
        ("y ~ log(f)", {}, "f must be numeric"),
        ("f ~ x", {}, "f must be numeric"),
        ("f ~ x", {"family": "bernoulli"}, "two levels, but has 3"),
        ("y ~ I(f == 'A')", {}, "f is never 'A'"),
        ("y ~ stray", {}, "mostly numbers, but row 4 is 'n/a'"),
        ("y ~ flag", {}, "mostly numbers, but row 4 is 'n/a'"),
        ("y ~ text", {}, "numbers as text"),
        ("y ~ bs(x, knots=[100])", {}, "knots must lie between"),
        ("y ~ day", {}, "holds dates"),
        ("y ~ same", {}, "only one level"),
        ("y ~ poly(h, 2)", {}, "only 2 distinct"),
        ("y ~ C(x):C(z):f", {}, "limit of 5,000 columns"),
        ("y ~ (1|g) + (x|g)", {}, "Intercept varies by g in 2 terms"),
        ("y ~ (1|poly(x, 2))", {}, "several columns"),
        ("cbind(k, n) ~ x", {"family": "poisson"}, "binomial family"),
        ("cbind(k, k - n) ~ x", {"family": "binomial"}, "k - n must be whole"),
        ("k | n ~ x", {"family": "binomial"}, "logical or.*trials="),
        ("(x > 0) | 10 ~ x", {"family": "bernoulli"}, "not 10.*trials="),
        ("y ~ x", {"offset": [1, 2]}, "must have 60 rows"),
        ("y ~ x", {"missing": "omit"}, "missing must be one of"),
        ("y ~ (1|g)", {"levels": {"g": ["p", "q"]}}, "not among the model's levels"),
        ("y ~ (1|g)", {"levels": {"f": ["a"]}}, "each key of levels="),
        ("y ~ (1|g)", {"effects": {"g": psomh.Basis(np.ones(N))}}, "both have a term"),
    ],
)
def test_bad_input(data, formula, options, message):
    data["text"], data["flag"] = data.x.astype(str), data.h.astype(str)
    data["stray"] = data.text
    data.loc[4, ["stray", "flag"]] = "n/a"
    data["day"], data["same"] = pd.date_range("2020", periods=N), "a"
    with pytest.raises((ValueError, TypeError), match=message):
        GLMM.from_formula(formula, data, **options)


@pytest.mark.parametrize(
    ("spelling", "plain"),
    [
        ("relevel(factor(h), ref='10')", "I(h == 9)"),
        ("C(h, Treatment(reference=10))", "I(h == 9)"),
        ("C(f, Treatment(-1))", "C(f, ref='c')"),
        ("factor(f, levels=c('c', 'a', 'b'))", "C(f, ref='c')"),
        ("C(f, Sum) + C(g, Helmert())", "C(f, contr.sum) + C(g, contr.helmert)"),
        ("poly(x, 2, raw=T) + scale(z, scale=F)", "x + I(x^2) + center(z)"),
        ("scale(poly(x, 2, raw=TRUE))", "scale(x) + scale(x^2)"),
        ("standardize(x)", f"I(scale(x) * sqrt({N} / {N - 1}))"),
        ("Q('x') + log(w, 2) + I(!z > 0)", "x + log2(w) + I(z <= 0)"),
        ("((1 + x)|g) + ((0 + z)|h)", "(x|g) + (0 + z|h)"),
        ("(x - 1) + ((1|g))", "0 + x + (1|g)"),
    ],
)
def test_spellings_of_r_and_patsy(data, spelling, plain):
    assert_same_rows(*(rows(GLMM.from_formula(f"y ~ {side}", data)) for side in (spelling, plain)))


def test_a_bar_between_conditions_is_an_or(data):
    model = GLMM.from_formula("x > 0 | f == 'a' ~ 1", data, family="bernoulli")
    assert_array_equal(rows(model).y, (data.x > 0) | (data.f == "a"))


@pytest.mark.parametrize(
    "side",
    ["0 + b", "b/x", "x:b", "b:f", "x:I(z > 0)", "b", "b*x", "x/b", "0 + b + f", "f/b"],
)
def test_a_boolean_is_pointed_out_where_two_levels_would_differ(data, side):
    data["b"] = data.w > 1.5
    as_factor = side.replace("b", "C(b)").replace("I(", "C(")
    with warnings.catch_warnings(record=True, action="always") as said:
        X = saved(GLMM.from_formula(f"y ~ {side}", data))["X"]
    differs = np.linalg.matrix_rank(
        formulaic.model_matrix(as_factor, data)
    ) > np.linalg.matrix_rank(X)
    assert ["Write C(" in str(each.message) for each in said] == [True] * int(differs)


@pytest.mark.parametrize("pair", [[True, False], ["Yes", "No"], [1, 0]])
def test_a_success_that_means_no_is_pointed_out(pair):
    data = {"y": pd.Categorical(pair * 2, pair)}
    with pytest.warns(psomh.PsomhWarning, match=f"the success is '{pair[1]}'"):
        assert rows(GLMM.from_formula("y ~ 1", data, family="bernoulli")).y.tolist() == [0, 1] * 2
    GLMM.from_formula("y ~ 1", data, family="bernoulli", levels={"y": pair})


@pytest.mark.parametrize(
    ("spelling", "what"),
    [
        *((each, "numbers") for each in ("{}", "{}%", "EUR {}", "${},000", "{},5", "1 00{}")),
        *((each, "dates") for each in ("2020-01-0{}", "{}/1/20", "{} Jan 2020", "May {}, 2020")),
        ("{}:30", "times"),
        *((each, None) for each in ("site {}", "{}0-59", "{}0 mg", "Q{}")),
    ],
)
def test_values_written_as_text_are_pointed_out(data, spelling, what):
    data["t"] = [spelling.format(k + 1) for k in data.k]
    message = f"'t' seems to hold {what}"
    with pytest.warns(psomh.PsomhWarning, match=message) if what else contextlib.nullcontext():
        assert len(saved(GLMM.from_formula("y ~ t", data))["names"]) == 4
    GLMM.from_formula("y ~ C(t)", data)


def test_indexes_that_disagree_are_pointed_out(data):
    other = data.sort_values("x")
    for build in (
        lambda: GLMM(data.y, other[["x"]]),
        lambda: GLMM(data.y, data.x, weights=other.w),
        lambda: GLMM(data.y, np.ones(N), effects={"g": psomh.Grouped(other.k)}),
        lambda: GLMM.from_formula("y ~ x", {"y": data.y, "x": other.x}),
        lambda: GLMM.from_formula("y ~ x", data, offset=other.z),
        lambda: GLMM.from_formula("y ~ x", data, effects={"s": psomh.Basis(other[["z"]])}),
    ):
        with pytest.warns(psomh.PsomhWarning, match="index of .* is in another order"):
            assert_array_equal(rows(build()).y, data.y)
    with pytest.warns(psomh.PsomhWarning, match="index of X differs"):
        GLMM(data.y, data.set_index(["g", "f"])[["x"]])
    with pytest.warns(psomh.PsomhWarning, match=r"index of data\['x'\] is in another order"):
        psomh.Model(lambda a: -a * a, {"a": psomh.Real()}, data={"y": data.y, "x": other.x})


def test_two_spellings_of_one_answer_are_pointed_out():
    with pytest.warns(psomh.PsomhWarning, match="'no', although 'NO' seems to mean the same"):
        GLMM.from_formula("y ~ 1", {"y": ["no", "NO"]}, family="bernoulli")
