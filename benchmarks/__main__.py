"""The speed targets, then the comparison with the peers. Exits with 1 if a target is missed."""

import sys

from benchmarks import desk, fixings, monte_carlo, peers, real_terms, speed

parts = (
    speed.PARTS
    + real_terms.PARTS
    + fixings.PARTS
    + desk.PARTS
    + (monte_carlo.speed, monte_carlo.peers)
)
met = speed.run_parts(parts, [])
peers.main([])
sys.exit(0 if met else 1)
