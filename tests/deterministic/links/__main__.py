"""Runs seeds of the simulation of links."""

import sys

from tests.deterministic.links.seeds import scenario_of
from tests.deterministic.links.world import simulate
from tests.deterministic.runner import main, parser_for

if __name__ == "__main__":
    sys.exit(main(parser_for("tests.deterministic.links", scenario_of, simulate).parse_args()))
