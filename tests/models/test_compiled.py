import subprocess
import sys

_CALLEE = """
from pointgap.models.compiled import kernel

@kernel
def inner():
    return {}
"""
_CALLER = """
from pointgap.callee import inner
from pointgap.models.compiled import kernel

@kernel
def outer():
    return inner()
"""
_RUN = """
import sys, pointgap
pointgap.__path__.append(sys.argv[1])
from pointgap.caller import outer
print(outer(), sum(outer.stats.cache_hits.values()))
"""


def test_a_cached_kernel_is_renewed_when_one_that_it_calls_changes(tmp_path):
    (tmp_path / "caller.py").write_text(_CALLER)
    printed = []
    for value in (1, 1, 22):
        (tmp_path / "callee.py").write_text(_CALLEE.format(value))
        printed.append(subprocess.check_output([sys.executable, "-c", _RUN, tmp_path], text=True))
    assert [line.split() for line in printed] == [["1", "0"], ["1", "1"], ["22", "0"]]
