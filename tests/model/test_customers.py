"""What a user's function may do, and the errors for what it may not."""

import functools
import math
import pickle
import random
import re
import types
from argparse import Namespace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from gridclear import Demand, Grid, InputError, Model, gap_stats, query, solve, sweep
from tests.models import built_in, waiting_cost

CASE = (0.5, 0.3, 0.7, 0.62)
SHARE = 1.0
WEIGHTS = [0.5, 0.5]
SECOND = Demand.table([0, 0.5, 1], [1, 0.5, 0])
settings = types.ModuleType("settings")
settings.share = 1.0


@pytest.fixture(params=["never", pytest.param("always", marks=pytest.mark.slow)])
def both_ways(request, monkeypatch):
    monkeypatch.setenv("GRIDCLEAR_COMPILE", request.param)


def revenue(model, **parameters):
    return solve(*CASE, model=model, parameters=parameters).revenue_opt.item()


def threshold(theta, p1, p2):
    return p2 + (p1 - p2) * math.exp(-math.log(1 - theta))


def with_helpers(theta, p1, p2, alpha, demand, n=2, *, scale=1.0):
    early = 0
    for i in range(n):
        early += WEIGHTS[i] * (alpha * demand(p1) + (1 - alpha) * SECOND(threshold(theta, p1, p2)))
    late = built_in(theta, p1, p2, alpha, demand)[1]
    return SHARE * settings.share * scale * early, np.maximum(late, 0) * demand(0)


@pytest.mark.usefixtures("both_ways")
def test_a_model_may_use_helpers_globals_curves_and_other_models():
    assert revenue(with_helpers, scale=1) == pytest.approx(
        solve(*CASE).revenue_opt.item(), rel=1e-12
    )


@pytest.mark.usefixtures("both_ways")
def test_a_changed_global_is_seen_by_the_next_job(monkeypatch):
    grid = Grid(*CASE[:3], model=with_helpers)
    revenues = [query(grid).revenue_opt.item()]
    for owner, name in ((globals(), "SHARE"), (vars(settings), "share")):
        monkeypatch.setitem(owner, name, 0.5)
        revenues.append(query(grid).revenue_opt.item())
    assert revenues[0] > revenues[1] > revenues[2]


def test_a_closure_and_a_grid_survive_pickling():
    cost = 0.02
    model = Model(lambda t, p1, p2, a, d: waiting_cost(t, p1, p2, a, d, cost))
    copy = pickle.loads(pickle.dumps(Grid(*CASE, model=model))).model
    assert revenue(copy) == revenue(model) == revenue(waiting_cost, cost=0.02)


def test_parameters_become_axes_in_the_functions_order():
    grid = Grid(*CASE, model=built_in, parameters={"delta": "0.5:1:0.5", "rho": 0}, salvage=0)
    assert list(grid.axes) == ["p1", "p2", "alpha", "salvage", "rho", "delta", "capacity"]
    assert "built_in" in repr(grid)
    assert grid != Grid(*CASE, salvage=0)


def test_a_parameter_may_be_any_number_whatever_its_name():
    def model(theta, p1, p2, alpha, demand, beta, price=0.0):
        return demand(p1) * (beta + price), 0

    assert revenue(model, beta=3, price=-2) == 0.25


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda theta, p1, p2: 0, r"line \d+ of .*must be theta, p1, p2, alpha, demand"),
        (lambda p1, p2, theta, alpha, demand: 0, "must be theta, p1"),
        (lambda theta, p1, p2, alpha, cost=1: 0, "must be theta, p1"),
        (lambda theta, p1, p2, alpha, demand, **more: 0, "must be theta, p1"),
        (lambda theta, p1, p2, alpha, demand, salvage=0: 0, "name of an axis.*my_salvage"),
        (lambda theta, p1, p2, alpha, demand, c=0: 0, "name of an axis"),
        (lambda theta, p1, p2, alpha, demand, regime=0: 0, "or a result"),
        (functools.partial(with_helpers, n=1), "plain function"),
        ("models.py:mine", "plain function"),
    ],
)
def test_an_unfit_function_is_refused(function, message):
    with pytest.raises(InputError, match=message):
        Model(function)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": waiting_cost, "parameters": {"cots": 1}}, "Did you mean 'cost'"),
        ({"model": waiting_cost, "parameters": {"cost": math.nan}}, "parameter cost = nan"),
        ({"model": waiting_cost, "parameters": [0.1]}, "Give a dict"),
        ({"parameters": {"cost": 1}}, "none is given"),
        ({"model": lambda t, a, b, c, d, k: 0}, "needs its parameter k"),
        ({"model": waiting_cost, "risk_aversion": 0.5}, "does not support risk_aversion"),
        ({"model": waiting_cost, "patience": [0.5, 1]}, "does not support patience"),
    ],
)
def test_unfit_parameters_are_refused(options, message):
    for entry_point in (Grid, solve):
        with pytest.raises(InputError, match=message):
            entry_point(*CASE, **options)


def raising(theta, p1, p2, alpha, demand):
    if theta > 0.5:
        raise ValueError("too sure")
    return demand(p1), 0.0


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (
            lambda t, p1, p2, a, d: (d(p1 * (1 - t) / (1 - t)), 0.0),
            "nan .* theta = 1, p1 = 0.5.*0/0",
        ),
        (lambda t, p1, p2, a, d: (d(p1), 0.5 - t), r"and -0\.\d+ at p2, at theta = 0\.5.*max\("),
        (lambda t, p1, p2, a, d: (d(p1), 1 / t), "inf at p2, at theta = 0,"),
        (raising, r"theta = 0\.5.*line \d+ of .*test_customers.py: raise ValueError.*too sure"),
    ],
)
def test_a_bad_value_names_its_cell(function, message, capfd):
    with pytest.raises(InputError, match=message):
        solve([0.2, 0.5], 0.3, 0.7, model=function)
    assert capfd.readouterr().err == ""


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize("result", [0.5, (1.0, 2.0, 3.0), None, ("1", "2"), (1j, 0)], ids=str)
def test_a_result_must_be_two_numbers(result):
    with pytest.raises(InputError, match="Return two numbers"):
        solve(*CASE, model=lambda theta, p1, p2, alpha, demand: result)


def with_scipy(theta, p1, p2, alpha, demand):
    share = stats.norm.sf(theta)
    return share * demand(p1), demand(p2)


@pytest.mark.slow
def test_code_that_numba_cannot_compile_does_only_small_jobs(monkeypatch):
    monkeypatch.delenv("GRIDCLEAR_COMPILE", raising=False)
    assert revenue(with_scipy) > 0
    with pytest.raises(InputError, match="Numba cannot compile") as raised:
        gap_stats(Grid("0:1:n=99", "0:1:n=99", "0:1:n=99", model=with_scipy))
    line = with_scipy.__code__.co_firstlineno + 1
    assert re.search(rf"line {line} of .*stats.norm.sf.*GRIDCLEAR_COMPILE=never", str(raised.value))


@pytest.mark.usefixtures("both_ways")
def test_comparisons_add_up_as_numbers():
    def three_types(theta, p1, p2, alpha, demand):
        n_waiting = (theta > 0.2) + (math.sqrt(theta) > 0.7) + (demand(theta) < 0.2)
        early = demand(p1) * (1 - (1 - alpha) * n_waiting / 3)
        return early, demand(p2) - early

    solved = solve(0.5, 0.3, 0.4, model=Model(three_types))
    assert (solved.theta_opt, solved.revenue_opt) == pytest.approx((0.2, 0.262))


def negative_powers(theta, p1, p2, alpha, demand):
    share = 0.0
    for i in range(1, 4):
        share += 2**-i
    return share * demand(p1), demand(p2) - share * demand(p1)


def large_integers(theta, p1, p2, alpha, demand):
    factorial = 1
    for k in range(1, 30):
        factorial *= k
    early = demand(p1) * (0.875 if factorial > 1e30 else 0.1)
    return early, demand(p2) - early


@pytest.mark.slow
@pytest.mark.parametrize("function", [negative_powers, large_integers])
def test_code_that_numba_computes_otherwise_does_only_small_jobs(function, monkeypatch):
    model = Model(function)
    with pytest.raises(InputError, match=r"Once compiled.* in place of .*with floats"):
        gap_stats(Grid("0.01:1:0.01", "0:1:0.01", [0.2, 0.4], model=model))
    monkeypatch.delenv("GRIDCLEAR_COMPILE", raising=False)
    assert solve(0.5, 0.3, 0.4, model=model).revenue_opt == pytest.approx(0.2975)


SHARES = np.array([1, 0.9, 0.7, 0.4])


@pytest.mark.usefixtures("both_ways")
def test_an_index_past_the_end_is_an_error():
    model = Model(lambda theta, p1, p2, alpha, demand: (SHARES[int(theta * 4)], 0.1))
    with pytest.raises(InputError, match=r"theta = 1.*IndexError"):
        revenue(model)


def changing(theta, p1, p2, alpha, demand):
    shares = SHARES
    shares *= 0.99
    return shares[0], 0.1


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (changing, "read-only"),
        (lambda theta, p1, p2, alpha, demand: (random.random(), 0.1), "other values each time"),
        (lambda theta, p1, p2, alpha, demand, n=3: (len(range(n)), 0.1), r"write int\(n\)"),
    ],
)
def test_a_function_whose_values_are_not_fixed_is_refused(function, message):
    given = {"n": 2} if function.__defaults__ else {}
    with pytest.raises(InputError, match=message):
        revenue(Model(function), **given)
    assert SHARES[0] == 1


class Settings:
    share = 0.1

    def doubled(self):
        return 2 * self.share


@pytest.mark.usefixtures("both_ways")
def test_the_data_of_a_class_or_an_object_is_read_when_a_job_begins(monkeypatch):
    settings = Settings()
    settings.extra = 0.1
    model = Model(lambda theta, p1, p2, alpha, demand: (Settings.share + settings.extra, 0.0))
    before = sweep(Grid(0.5, 0.3, 0.4, model=model))
    monkeypatch.setattr(Settings, "share", 0.3)
    assert solve(0.5, 0.3, 0.4, model=model).revenue_opt == pytest.approx(0.2)
    assert before.revenue_opt.values.item() == pytest.approx(0.1)
    with pytest.raises(InputError, match=r"method of the class Settings.*plain function"):
        revenue(Model(lambda theta, p1, p2, alpha, demand: (settings.doubled(), 0.0)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SimpleNamespace, Namespace])
def test_a_namespace_of_settings_compiles(kind, monkeypatch):
    monkeypatch.setenv("GRIDCLEAR_COMPILE", "always")
    settings = kind(hunters=0.1)
    model = Model(lambda theta, p1, p2, alpha, demand: (demand(p1), settings.hunters))
    assert solve(0.5, 0.3, 0.5, model=model).revenue_opt == pytest.approx(0.25 + 0.3 * 0.1)
