"""Runs seeds of the simulation of delivery."""

import sys
from dataclasses import replace

from tests.deterministic.runner import main, parser_for
from tests.deterministic.seeds import scenario_of
from tests.deterministic.world import simulate


def ignoring_stalls(seed):
    return replace(scenario_of(seed), checks_stalls=False)


if __name__ == "__main__":
    parser = parser_for("tests.deterministic", scenario_of, simulate)
    parser.add_argument(
        "--ignore-stalls",
        action="store_const",
        dest="scenario_of",
        const=ignoring_stalls,
        help="go on if a stall is not reported",
    )
    sys.exit(main(parser.parse_args()))
