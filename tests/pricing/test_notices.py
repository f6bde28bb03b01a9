"""Long work says what it is, and work of hours is refused with settings that fit."""

import logging
import re
import signal
import sys
import threading
import time

import jax
import numpy as np
import pytest

import jaxswing as js
from jaxswing import progress
from jaxswing.desk import console
from jaxswing.pricing import cost
from jaxswing.pricing.problem import make_problem
from tests.cases import compilations, days

MODEL, MARKET = js.GaussianFactors(0.7, 4.0), js.Market(20.0, 0.03)
SWING = js.Swing(days(30, 1), 20.0, (0, 1), (10, 20))
DEAL = SWING, MODEL, MARKET


class Noticed(Exception):
    """Stops the work at its notice, so that nothing is compiled."""


@pytest.fixture(autouse=True)
def nothing_said(monkeypatch):
    monkeypatch.setattr(progress, "_said", set())


@pytest.fixture
def all_is_long(monkeypatch):
    monkeypatch.setattr(progress, "LONG_SECONDS", 0.0)


def notice_of(work, monkeypatch):
    def stop(notice):
        raise Noticed(notice)

    monkeypatch.setattr(progress.logger, "warning", stop)
    with compilations() as compiled, pytest.raises(Noticed) as caught:
        work()
    assert len(compiled) <= 2  # a random key
    return str(caught.value)


def store(**settings):
    injection = js.Ratchets([0, 100], [7.3, 3.1], kind="linear")
    return js.Storage(days(30, 1), capacity=100, injection=injection, withdrawal=9.7, **settings)


def agreement(**settings):
    banks = {"make_up": 7.3, "carry_forward": (24.1, 4.7)}
    terms = days(90, 1), 20.0, (0, 1), (21.7, 30), days(90, 1)[29::30]
    return js.SupplyAgreement(*terms, **banks, **settings)


def wait_until(condition):
    for _ in range(30_000):
        if condition():
            return
        time.sleep(0.001)
    pytest.fail("it never happened")


VERBS = {
    "a price": js.price,
    "a valuation": js.value,
    "the Greeks": js.greeks,
    "a policy": js.policy,
    "the bounds": js.bounds,
    "the rolling intrinsic value": js.rolling_intrinsic,
    "a surface": js.surface,
    "a book": lambda one, *rest, **options: js.price_book([one], *rest, **options),
    "the Greeks of a book": lambda one, *rest, **options: js.greeks_book([one], *rest, **options),
}


@pytest.mark.parametrize("name", VERBS)
def test_every_verb_gives_notice_before_it_works(name, all_is_long, monkeypatch):
    notice = notice_of(lambda: VERBS[name](*DEAL), monkeypatch)
    assert notice.startswith(f"jaxswing: {name} should take about ") and "30 dates" in notice
    # One step spans this swing's range, and it has no banks.
    assert "Cheaper" in notice and "volume_steps" not in notice and "bank_levels" not in notice


@pytest.mark.parametrize("name", VERBS)
def test_every_verb_refuses_work_past_the_time_limit(name, monkeypatch):
    monkeypatch.setenv("JAXSWING_MAX_HOURS", "1e-12")
    with pytest.raises(js.TooLargeError, match="would take about .* JAXSWING_MAX_HOURS"):
        VERBS[name](*DEAL)


@pytest.mark.parametrize("hours", ["2 h", "0", "nan"])
def test_a_bad_time_limit_is_named(hours, monkeypatch):
    monkeypatch.setenv("JAXSWING_MAX_HOURS", hours)
    with pytest.raises(js.InputError, match="JAXSWING_MAX_HOURS: expected a number"):
        js.price(*DEAL)


def test_a_notice_names_the_settings_that_the_work_has(all_is_long, monkeypatch):
    def notice(contract, method=None):
        return notice_of(lambda: js.price(contract, MODEL, MARKET, method=method), monkeypatch)

    found = notice(store(volume_steps=6))
    assert re.search(r"× \d+ moves.*ProductTree\(sizes=\(\d+,\)\).*volume_steps below 6", found)
    assert "bank_levels below 8" in notice(agreement(bank_levels=8))
    assert "method=VoronoiTree(size=50," in notice(SWING, js.VoronoiTree(100))


def test_the_estimate_counts_moves_sweeps_and_transitions():
    def work(contract, model=MODEL, method=None):
        return make_problem(contract, model, MARKET, method or js.ProductTree(sizes=64)).work

    fine, coarse = (work(store(volume_steps=steps)) for steps in (24, 6))
    assert fine._replace(states=coarse.states).seconds() > 1.2 * coarse.seconds()
    assert fine._replace(sweeps=2).seconds() == 2 * fine.seconds()
    two = js.GaussianFactors([0.4, 1.1], [0.2, 5.0])
    dense, product = (
        work(SWING, two, js.VoronoiTree(900)),
        work(SWING, two, js.ProductTree(sizes=(30, 30))),
    )
    assert dense.seconds() > 5 * product.seconds()


@pytest.mark.parametrize("share", [0.6, 0.04])
@pytest.mark.parametrize(
    ("contract", "settings"), [(store, {"volume_steps": 24}), (agreement, {"bank_levels": 16})]
)
def test_a_refusal_gives_settings_that_fit(contract, settings, share, monkeypatch):
    seconds = make_problem(contract(**settings), MODEL, MARKET, None).work.seconds(cost.GREEKS)
    monkeypatch.setenv("JAXSWING_MAX_HOURS", str(share * seconds / 3_600))
    with pytest.raises(js.TooLargeError) as caught:
        js.greeks(contract(**settings), MODEL, MARKET)
    given = {name: int(n) for name, n in re.findall(r"(\w+)=\(?(\d+)", str(caught.value))}
    method = js.ProductTree(sizes=given.pop("sizes"))
    assert bool(given) == (share < 0.1)
    lighter = make_problem(contract(**settings | given), MODEL, MARKET, method, task=cost.GREEKS)
    assert lighter.work.seconds(cost.GREEKS) <= share * seconds


@pytest.mark.parametrize("verb", [js.bounds, js.rolling_intrinsic])
def test_too_many_paths_are_refused_with_a_number_that_fits(verb, monkeypatch):
    deal = js.Swing(days(365, 1), 20.0, (0, 1), (217, 317)), MODEL, MARKET
    with pytest.raises(js.TooLargeError, match=r"use paths=\d+ \(") as caught:
        verb(*deal, paths=10**8)
    paths = int(re.search(r"paths=(\d+)", str(caught.value))[1])
    assert f"{paths:,} paths" in notice_of(lambda: verb(*deal, paths=paths), monkeypatch)


def test_quick_work_is_silent_and_starts_no_thread(caplog, monkeypatch):
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("a thread started"))
    js.price(*DEAL)
    assert caplog.messages == []


def test_a_notice_is_given_once_and_can_be_silenced(all_is_long, caplog):
    js.price(*DEAL, progress=False)
    with caplog.at_level(logging.ERROR, "jaxswing"):
        js.price(*DEAL)
    assert caplog.messages == []
    for sigma in (0.6, 0.7, 0.8):
        js.price(SWING, js.GaussianFactors(sigma, 4.0), MARKET)
    assert [(x.name, x.levelname) for x in caplog.records] == [("jaxswing", "WARNING")]
    js.price(*DEAL, progress=True)
    assert len(caplog.messages) == 2


def test_tracing_gives_one_notice(all_is_long, caplog):
    for _ in range(2):
        jax.eval_shape(lambda forward: js.price(SWING, MODEL, js.Market(forward)), np.array(20.0))
    assert len(caplog.messages) == 1 and "each time it runs" in caplog.text


@progress.reporting
def long_work(meanwhile):
    progress.announce("a test", 40.0, lambda: "its size.", None)
    for _ in progress.track("ab", "letters"):
        meanwhile()


def test_progress_reaches_a_log_where_there_is_no_terminal(caplog, monkeypatch):
    monkeypatch.setattr(progress, "RECORD_SECONDS", (0.002, 0.002))
    long_work(lambda: wait_until(lambda: "a test, letters 0/2: " in caplog.text))
    assert caplog.messages[0] == "jaxswing: a test should take about 40 s: its size."
    assert caplog.messages[-1].endswith(" s of about 40 s")
    caplog.clear()
    long_work(lambda: time.sleep(0.01))
    assert caplog.messages == []


def test_a_command_shows_one_notice_and_one_line(caplog, capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.005)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with console.compilation_notice(), console.stage("pricing"):
        long_work(lambda: wait_until(lambda: "s of about 40 s" in sys.stderr.getvalue()))
    shown = capsys.readouterr().err
    assert "\rpricing" in shown and "a test" not in shown and "\n" not in shown
    assert len(caplog.messages) == 1 and shown.endswith(" \r")


def test_ctrl_c_ends_the_progress_too():
    threads = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        long_work(lambda: signal.default_int_handler(signal.SIGINT, None))
    assert threading.active_count() == threads
