import datetime
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from hdfe_dask.formula.nodes import Column
from hdfe_dask.formula.parse import parse_effects, parse_formula, parse_offset
from hdfe_dask.formula.scope import Scope
from hdfe_dask.formula.stepwise import expand
from hdfe_dask.inference.options import Vcov
from tests.support.views import scanned, view_of


def scope_of(text, context, subset=None, panel_id=None, time_step=None):
    return Scope.of(subset, panel_id, time_step, context, [text], lambda: ["x", "y", "g"])


def names(text, constants=None):
    return [":".join(v.name for v in term.variables) for term in parse_formula(text, constants or {}).terms]


@pytest.mark.parametrize(
    ("named", "written"),
    [
        ("I(x > cutoff)", "I(x > 0.5)"),
        ("I(x ** degree)", "I(x ** 3)"),
        ("poly(x, degree)", "poly(x, 3)"),
        ("i(g, ref=base)", "i(g, ref='a')"),
        ("C(g, levels=states)", "C(g, levels=['a', 'b'])"),
        ("g.isin(states)", "g.isin(['a', 'b'])"),
        ("bs(x, knots=knots)", "bs(x, knots=[1.0, 2.0])"),
        ("I(x < day.year)", "I(x < 2020)"),
        ("I(x < day)", "I(x < pd.Timestamp('2020-02-03'))"),
        ("log(x)", "np.log(x)"),
    ],
)
def test_a_constant_is_as_if_written_out(named, written):
    context = {"cutoff": np.float32(0.5), "degree": np.int64(3), "base": "a", "states": {"b", "a"}, "x": 9}
    context |= {"knots": np.array([1.0, 2.0]), "day": datetime.date(2020, 2, 3), "log": np.log}
    (found,), (expected,) = (
        parse_formula(f"y ~ {text}", scope_of(text, context).constants).terms[0].variables for text in (named, written)
    )
    assert (found.name, found.node, found.coding) == (named, expected.node, expected.coding)


def test_only_what_is_used_is_kept_and_the_data_win():
    states, x, unused, ref = ["a"], 1, 2, 3  # noqa: F841
    scope = Scope.of("x > @x", None, None, 0, ["y ~ i(g, ref='unused') + g.isin(states) + x"], lambda: ["x"])
    states.append("b")
    assert scope.context == {"states": ("a",), "@x": 1}
    assert Scope.of("x > @x + unused", None, None, None, ["y ~ states"], pytest.fail).context == {"@x": 1}
    assert scope_of("y ~ I(x > unused)", 1).context == {"unused": 2}
    assert Scope.of(None, None, None, {"other": 1}, ["y ~ x"], pytest.fail) == Scope()


def test_a_function_keeps_the_values_that_it_had():
    cutoff = 1
    scope = scope_of("above(x)", {"above": lambda x: x > cutoff})
    cutoff = 5
    assert pickle.loads(pickle.dumps(scope)).context["above"].call(3)


def test_json_keeps_constants_and_asks_for_functions():
    constants = {
        "a": [1, 2**70, 0.1, -np.inf, "s", None, True, [1]],
        "b": {1: "x", (1, 2): pd.Period("2020Q1")},
        "c": pd.Timestamp("2020-01-01 00:00:00.000000001", tz="Asia/Tokyo"),
        "e": pd.Timedelta(-1, "ns"),
    }
    text = "own(x, a, b, c, e)"
    scope = scope_of(text, constants | {"own": lambda x, *rest: x + 1}, "x > 0", "g + y", 0.5)
    loaded = Scope.from_dict(json.loads(json.dumps(scope.to_dict(), allow_nan=False)))
    assert (loaded.subset, loaded.panel_id, loaded.time_step) == ("x > 0", ("g", "y"), 0.5)
    assert all(loaded.context[name] == scope.context[name] for name in constants)
    assert names(f"y ~ {text}", loaded.constants) == [text]
    view = view_of(pd.DataFrame({"x": [1]}))
    with pytest.raises(hd.DataError, match=r"fit.with_data\(data, context=\{'own': ...\}\)"):
        scanned(type(view)(view.source, loaded), [text])
    again = loaded.with_context({"own": lambda x, a, *rest: x + a[0], "a": [7]})
    assert scanned(type(view)(view.source, again), [text])[1][0].to_pylist() == [2]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("I(x * z)", {"context": {"z": pd.Series([1.0, 2.0])}}, "Store it as a column of the data"),
        ("I(x * z)", {"context": {"z": object()}}, "only numbers, text, dates"),
        ("f(x)", {"context": {"f": lambda x: x}, "panel_id": "g,y"}, "Rename it"),
        ("own(2)", {"context": {"own": lambda x: x}}, "given no column"),
        ("x", {"context": "globals"}, "context must be a dict"),
        ("x", {"panel_id": "g"}, "must name two columns"),
        ("x", {"panel_id": ("g", "g")}, "must name two columns"),
        ("x", {"time_step": 2}, "Give panel_id"),
        ("x", {"panel_id": "g,y", "time_step": "monthly"}, "Did you mean 'month'"),
        ("x", {"panel_id": "g,y", "time_step": 0}, "must be a positive number"),
        ("x | g[[x], y]", {}, "Cannot read the fixed effect"),
        ("x | g[[]]", {}, "Cannot read the fixed effect"),
        ("l(x, 0.5)", {}, "must be whole"),
        ("l(x, g)", {}, "written out as a constant"),
        ("log(l(x, [1, 2]))", {}, "several lags are several terms"),
        ("log(l(x, 1:2))", {}, "Cannot read"),
        ("l(x, 1:99999999)", {}, "fewer lags"),
    ],
)
def test_refusals(text, options, words):
    with pytest.raises(hd.FormulaError, match=words):
        parse_formula(f"y ~ {text}", scope_of(text, **{"context": None} | options).constants)


def test_a_series_of_the_context_is_no_column():
    with pytest.raises(hd.FormulaError, match="'z' is in the context, and stands where a column would"):
        scanned(view_of(pd.DataFrame({"x": [1]}), ["z"], context={"z": np.ones(1)}), ["z"])


def test_lists_of_lags_are_named_as_fixest_names_them():
    assert names("y ~ l(x, -1:1) + f(z,1:2) + d(w, 2)") == "l(x, -1)|l(x, 0)|l(x, 1)|f(z, 1)|f(z, 2)|d(w, 2)".split("|")
    assert names("y ~ (l(x, c(1, 3))):z + l(`a b`)") == ["l(a b)", "l(x, 1):z", "l(x, 3):z"]
    assert names("y ~ l(log(x), ks) + f(x, 1:k)", {"ks": (2,), "k": 1}) == ["l(log(x), 2)", "f(x, 1)"]
    assert [own.text for own in expand("f(y, 0:1) ~ x")[0]] == ["f(y, 0) ~ x", "f(y, 1) ~ x"]
    assert parse_formula("y ~ l(`a b`)").variables[0].node == Column("l(`a b`)")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a:b + b^a", [("a^b", (), True)]),
        ("a[[x, z]]", [("a", ("x", "z"), False)]),
        ("a[[x]] + a + b[[x]] + b[z]", [("a", ("x",), True), ("b", ("x", "z"), True)]),
        ("g.isin([1, 2])[l(x, 1)]", [("g.isin([1, 2])", ("l(x, 1)",), True)]),
        ("I(x > 0)^firm + C(a // 10)", [("I(x > 0)^firm", (), True), ("I(a // 10)", (), True)]),
    ],
)
def test_effects(text, expected):
    found = parse_effects(text, "fixed effect")
    assert [(own.label, tuple(v.name for v in own.slopes), own.has_intercept) for own in found] == expected


def test_slopes_alone_leave_the_intercept_in_as_fixest_does():
    texts = ["z | id[[x]]", "z | id[[x]] + g", "z - 1 | id[[x]]", "z | id[x]"]
    assert [parse_formula(f"y ~ {text}").has_constant for text in texts] == [True, False, False, False]


@pytest.mark.parametrize(
    "text", ["I(age // 10)^firm + date.dt.year", "I(`a b` + 1)^`c^d`", "l(firm, 1) + I(g == 'a+:')"]
)
def test_clusters_are_read_back_as_they_were_saved(text):
    vcov = Vcov.parse({"CRV1": text}, None)
    assert Vcov.parse(vcov.to_dict()["vcov"], None).terms == vcov.terms


def test_an_offset_that_is_no_single_call_is_a_column_by_its_text():
    for text in ("log(a) + log(b)", "log(a) + b", "`a` + `b`", "my col"):
        assert parse_offset(text).node == Column(text)
    assert parse_offset("log(a * c)", {"c": 2}).node == parse_offset("log(a * 2)").node
