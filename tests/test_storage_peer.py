"""The Monte Carlo peer for storage finds premiums that are known."""

import json

import numpy as np
import pytest

from tests.paths import DATA

pytestmark = pytest.mark.slow
TERMS = {case["name"]: case for case in json.loads((DATA / "terms.json").read_text())}


@pytest.fixture
def peer():
    pytest.importorskip("pystopt")
    from benchmarks import storage_peer

    return storage_peer


def test_no_volatility_gives_the_intrinsic_value(peer):
    case, store = TERMS["linear ratchets, intrinsic"], peer.ratchet_store()
    model = peer.models(store["times"])["intrinsic"]
    mean, error = peer.storage_peer(**store, **model, paths=16, levels=2_000, moves=32, cells=[1])
    # The peer follows a feasible plan, so its grid can only lose value.
    assert -1.0 < mean - case["premium"] < case["uncertainty"] and error < 1e-3


@pytest.mark.parametrize("name", ["slow store, one factor", "slow store, winter-summer factor"])
def test_slow_stores(peer, name):
    case, rate = TERMS[name], np.array([[0.0], [1.0]])
    mean, error = peer.storage_peer(
        np.array(case["days"]) / 365,
        **{key: np.array(case[key]) for key in ("forward", "sigma", "alpha")},
        **{key: case[key] for key in ("capacity", "opening", "closing")},
        scales=np.array(case["scales"]) if "scales" in case else None,
        injection=rate,
        withdrawal=rate,
        injection_cost=0.0,
        withdrawal_cost=0.0,
        paths=2_000,
        levels=101,
    )
    assert error < 1.0 and mean == pytest.approx(case["premium"], abs=4 * error)
