"""Tables and figures hold the numbers of the results, under the right labels."""

import io

import matplotlib.figure
import numpy as np
import pytest

import jaxswing as js
from jaxswing import desk
from tests.paths import DATA

TITLE = "$3 to $4 _{ ^"  # As mathtext, this would not even parse.


@pytest.fixture(scope="module")
def deal():
    return desk.read_deal(DATA / "deal_short.toml")


@pytest.fixture(scope="module")
def run(deal):
    return lambda verb: verb(deal.contract, deal.model, deal.market, method=deal.method)


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert figure.canvas.manager is None, "pyplot must not own the figure"
    return figure


def test_every_export_loads():
    assert all(callable(getattr(desk, name)) for name in desk.__all__)
    assert not hasattr(desk, "read_deals")


def test_tables_of_a_valuation_and_its_greeks(run):
    valuation, greeks = run(js.value), run(js.greeks)
    assert desk.table(valuation).loc["intrinsic", "value"] == valuation.intrinsic
    assert desk.table(greeks).loc["vega[0]"].tolist() == [greeks.vega.item(), "per 1.0 of sigma"]
    by_date = desk.table(greeks, by="date")
    assert by_date.loc["2026-12-01"].tolist() == [3.492, greeks.delta.tolist()[6]]
    december = pytest.approx(by_date.loc["2026-12", "delta"].sum())
    assert desk.table(greeks, by="month").loc["2026-12", "delta"] == december
    assert desk.table(greeks, by="product").loc["2026-12"].tolist() == [3.492, december]
    assert desk.table(greeks, by=np.repeat(["a", "b"], 6)).loc["b", "delta"] == december


def test_tables_of_a_policy_and_its_simulation(deal, run):
    policy = run(js.policy)
    by_date = desk.table(policy)
    assert by_date["expected_cash_flow"].sum() == pytest.approx(policy.premium)
    assert by_date["expected_taken"].iloc[-1] == pytest.approx(policy.expected_volume.sum())
    assert by_date.loc["2026-11-25", ["minimum", "maximum"]].tolist() == [100, 1100]
    triggers = desk.trigger_table(policy)
    assert triggers.loc["2026-11-25", 0.0] == policy.trigger_prices()[0, 0]
    simulation = policy.simulate(paths=50)
    assert desk.table(simulation)["cash_flow"].mean() == pytest.approx(simulation.mean)
    by_month = desk.table(simulation, by="month", contract=deal.contract)
    assert by_month.loc["2026-11", "mean_volume"] == pytest.approx(simulation.mean_volume[:6].sum())
    for result, by, field in ((simulation, "date", "contract"), (deal, None, "result")):
        with pytest.raises(js.InputError, match=f"^{field}: "):
            desk.table(result, by=by)


def test_tables_of_bounds_and_of_a_fit():
    assert desk.table(js.Bounds(1.0, 2.0, 0.1, 0.2, 9)).loc["upper"].tolist() == [2.0, 0.2]
    quotes = [js.OptionQuote(0.5, volatility=v, label=str(v)) for v in (0.4, 0.6)]
    with pytest.warns(RuntimeWarning, match="misses 2 of 2 quotes"):
        fit = js.calibrate(js.GaussianFactors(0.3, 0.0), quotes, js.Market(3.0), fit=["sigma"])
    assert desk.table(fit)["residual"].to_dict() == pytest.approx({"0.4": 0.1, "0.6": -0.1}, 1e-4)
    assert desk.table(fit, by="parameter")["value"].tolist() == pytest.approx([0.5], 1e-4)


def test_figures_show_the_results_and_keep_text_as_text(run):
    policy, greeks = run(js.policy), run(js.greeks)
    labels = [TITLE] * 6 + ["$b$"] * 6
    (axes,) = drawn(desk.plot_delta(greeks, by=labels, title=TITLE)).axes
    assert [bar.get_height() for bar in axes.patches] == list(greeks.bucket_delta().values())
    (axes,) = drawn(desk.plot_expected_volume(policy, title=TITLE)).axes
    np.testing.assert_array_equal(axes.patches[-1].get_data().values, policy.expected_volume)
    (axes,) = drawn(desk.plot_cash_flow(policy.simulate(paths=500), title=TITLE)).axes
    assert sum(bar.get_height() for bar in axes.patches) == pytest.approx(100)


@pytest.mark.slow
def test_the_boundary_of_an_undated_seller_with_period_bounds(deal):
    periods = [(0.1, 0.3, 1, 2), (0.4, 0.6, 1, 2)]
    contract = js.Swing(np.arange(1, 7) / 10, 3.0, (0, 1), (3, 4), side="sell", periods=periods)
    policy = js.policy(contract, deal.model, js.Market(3.0), method=deal.method)
    axes, colours = drawn(desk.plot_exercise_boundary(policy)).axes
    assert axes.get_title().startswith("When to sell: the spot is below the trigger")
    assert colours.get_ylabel() == "trigger price"
    assert axes.collections[0].get_array().count(axis=0).all(), "each date has a trigger"
    assert axes.get_ylim()[0] > -1
    assert desk.table(policy).index.name == "time"


def test_storage_has_a_boundary_for_each_direction(deal):
    contract = js.Storage(
        np.arange(1, 7) / 10, capacity=2, injection=1, withdrawal=1, injection_cost=0.1
    )
    policy = js.policy(contract, deal.model, js.Market(3.0), method=deal.method)
    panels = drawn(desk.plot_exercise_boundary(policy)).axes[:2]
    inject, withdraw = (axes.collections[0].get_array() for axes in panels)
    assert (withdraw - inject).min() > 0.09
    assert desk.table(policy)["expected_inventory"].iloc[-1] == pytest.approx(0, abs=1e-9)


def test_a_failed_save_leaves_the_old_picture(tmp_path, monkeypatch):
    def fill_the_disk(self, path, **_):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", fill_the_disk)
    (path := tmp_path / "a.png").write_text("old")
    with pytest.raises(js.InputError, match="No space left"):
        desk.save_figure(matplotlib.figure.Figure(), path)
    assert [(p, p.read_text()) for p in tmp_path.iterdir()] == [(path, "old")]
