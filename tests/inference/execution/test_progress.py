import sys
import time

import pytest

from pointgap.inference import progress


@pytest.mark.parametrize(("is_notebook", "enabled"), [(True, True), (True, False), (False, True)])
def test_a_bar_is_drawn_only_if_wanted_and_redrawable(is_notebook, enabled, monkeypatch, capsys):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    if is_notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    with progress.progress("Counting", enabled, delay=0.01) as advance:
        advance(0.5)
        time.sleep(0.3)
    shown = capsys.readouterr()
    assert (shown.out, "Counting" in shown.err) == ("", enabled)
    assert ("\x1b[" in shown.err) == (is_notebook and enabled)


def test_long_work_writes_lines_to_a_log(monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    said = ""
    with progress.progress("Counting", True, delay=0.015) as advance:
        advance(0.5)
        for _ in range(200):
            time.sleep(0.05)
            if "done" in (said := said + capsys.readouterr().err):
                break
    assert "Counting: 0 s, 50% done" in said
