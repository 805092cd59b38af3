"""What we assume of other libraries' private names. Run these before widening LINKS_KERNELS."""

import copy
import gc
import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

import pointgap as pg
from pointgap.inference.assessment.groups import deferred
from pointgap.models import internals
from pointgap.models.internals import for_threads, njit


def test_a_deferred_array_is_computed_once_and_only_when_read():
    calls = []
    lazy = xr.Dataset(
        {"x": deferred(lambda: calls.append(1) or np.arange(6), {"a": 2, "b": 3}, int)}
    )
    part = copy.deepcopy(xr.DataTree(lazy))["x"].isel(b=[2, 0]).transpose()
    assert (part.shape, calls) == ((2, 2), [])
    assert part.to_numpy().tolist() == [[2, 5], [0, 3]]
    lazy["x"][0, 0] = 9
    assert (lazy["x"].sum(), calls) == (24, [1])
    assert pickle.loads(pickle.dumps(deferred(partial(np.ones, 2), {"a": 2}, float))).sum() == 2


@pytest.mark.parametrize("mode", ["NUMBA", "FAST_COMPILE"])  # The second has no numba inside.
def test_threads_may_share_a_pytensor_function(mode):
    x, y = pt.dvector("x"), pt.dvector("y")
    shared = for_threads(pytensor.function([x, y], [(x * y).sum(), x - y], mode=mode))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda n: shared(np.ones(2), np.array([0.0, n])), range(200)))
    assert [(total, list(rest)) for total, rest in results] == [(n, [1, 1 - n]) for n in range(200)]


def test_an_untested_release_of_numba_compiles_in_the_plain_way(monkeypatch):
    monkeypatch.setattr(internals, "LINKS_KERNELS", False)
    inner = njit(lambda size: np.arange(size).sum(), cache=False)
    assert njit(lambda size: inner(size) + 1, cache=False)(4) == 7
    assert len(inner.signatures) == 1


def test_a_kernel_gets_machine_code_only_when_no_kernel_is_its_caller():
    inner = njit(lambda size: np.arange(size).sum(), cache=False)
    outer = njit(lambda size: inner(size) + 1, cache=False)
    assert (outer(4), inner.signatures) == (7, [])
    assert numba.njit(lambda size: inner(size))(5) == inner(5) == 10
    assert len(inner.signatures) == 1


def test_an_error_inside_a_linked_kernel_reaches_python():
    inner = njit(lambda size: np.empty(size), cache=False)
    with pytest.raises(ValueError, match="negative dimensions"):
        njit(lambda size: len(inner(size)), cache=False)(-1)


def test_compiling_leaves_the_garbage_collector_as_it_was_even_if_it_fails():
    before = gc.get_threshold()
    with pytest.raises(numba.TypingError):
        njit(lambda size: size.no_such_thing, cache=False)(1)
    assert gc.get_threshold() == before


def test_a_linked_kernel_keeps_its_own_options():
    inner = njit(lambda x: 1 / x, cache=False, error_model="numpy")
    assert njit(lambda x: inner(x), cache=False)(0.0) == np.inf
    strict = njit(lambda x: 1 / x, cache=False, error_model="python")
    with pytest.raises(ZeroDivisionError):
        njit(lambda x: strict(x), cache=False, error_model="numpy")(0.0)


def test_no_other_module_uses_those_names():
    private = re.compile(
        r"xarray\.core\.|numba\.core\.\w|jit_fn|_nrt\b"
        r"|^\s*(from|import) (?!pointgap)[\w.]*\._[a-z]",
        re.MULTILINE,
    )
    users = {
        name
        for folder, _, names in Path(pg.__file__).parent.walk(follow_symlinks=True)
        for name in names
        if name.endswith(".py") and private.search((folder / name).read_text("utf-8"))
    }
    assert users == {"internals.py", "linking.py"}
