"""The speed targets, then the comparison with the peers. Exits with 1 if a target is missed."""

import sys

from benchmarks import monte_carlo, peers, real_terms, speed

met = speed.run_parts(speed.PARTS + real_terms.PARTS + (monte_carlo.speed, monte_carlo.peers), [])
peers.main([])
sys.exit(0 if met else 1)
