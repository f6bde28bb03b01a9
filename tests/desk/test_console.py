"""Progress on a terminal."""

import sys
import time

import jax
import pytest

from jaxswing import progress
from jaxswing.desk import console


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.005)


def wait_for(text):
    for _ in range(30_000):
        if text in sys.stderr.getvalue():
            return
        time.sleep(0.001)
    pytest.fail(f"{text!r} never appeared")


def test_nothing_is_written_to_a_file_or_a_pipe(capsys):
    with console.stage("pricing"), console.compilation_notice():
        assert list(progress.track("ab", "letters")) == ["a", "b"]
        jax.eval_shape(jax.jit(lambda: time.sleep(0.05)))
    assert capsys.readouterr().err == ""


def test_a_stage_is_shown_and_then_erased(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with console.stage("pricing"):
        wait_for("\rpricing: ")
    assert capsys.readouterr().err.endswith(" \r")


def test_compiling_is_shown_only_while_it_lasts(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with console.compilation_notice():
        jax.jit(lambda: wait_for("\rcompiling"))()
        assert capsys.readouterr().err.endswith(" \r")
        time.sleep(0.05)
    assert capsys.readouterr().err == ""


def test_a_stage_and_its_compilation_share_one_line(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with console.compilation_notice(), console.stage("pricing"):
        jax.jit(lambda: wait_for("\rpricing, compiling: "))()
    assert "\n" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("terminal", "show", "shown"), [(True, None, True), (True, False, False), (False, True, True)]
)
def test_a_loop_is_counted(terminal, show, shown, capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert list(progress.track("abc", "letters", show=show)) == ["a", "b", "c"]
    assert ("letters: 0/3" in capsys.readouterr().err) == shown
