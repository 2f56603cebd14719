import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.deterministic.links.seeds import scenario_of
from tests.deterministic.links.world import simulate

_EACH = 30


@pytest.mark.parametrize("first", range(0, 4 * _EACH, _EACH))
def test_seeds_pass(first):
    failures = {seed: simulate(scenario_of(seed)).failure for seed in range(first, first + _EACH)}
    found = [f"{seed}: {failure}" for seed, failure in failures.items() if failure]
    assert not found, "\n".join(["`python -m tests.deterministic.links SEED` shows each", *found])


@pytest.mark.parametrize("seed", [867, 1074, 1674, 1976, 3764, 4703, 9892])
def test_seeds_that_found_a_fault_pass(seed):
    assert not simulate(scenario_of(seed)).failure


def test_a_seed_replays_exactly_in_other_processes():
    seeds = range(18)
    here = [[str(seed), simulate(scenario_of(seed)).timeline.digest()] for seed in reversed(seeds)]
    for hash_seed in ("1", "2"):
        lines = subprocess.run(
            [sys.executable, "-m", "tests.deterministic.links", f"0-{seeds[-1]}", "--jobs=1", "--digests"],
            cwd=Path(__file__).parents[3],
            env=os.environ | {"PYTHONHASHSEED": hash_seed},
            capture_output=True,
            text=True,
        ).stdout.splitlines()
        assert [line.split()[:2] for line in lines[: len(seeds)]] == here[::-1]
