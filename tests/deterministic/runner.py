"""Runs seeds of a simulation. One seed alone also prints its plan and timeline."""

import argparse
import signal
import sys
import time
import traceback
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

_MOST_CPU = 30  # seconds for a seed; more is a loop that never awaits


def seeds(text):
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def _give_up(*_):
    raise TimeoutError(f"over {_MOST_CPU} s of CPU")


def run(seed, options):
    signal.signal(signal.SIGVTALRM, _give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, _MOST_CPU, _MOST_CPU)
    began, result = time.process_time(), options.simulate(options.scenario_of(seed))
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    failure = result.failure and (result.failure.kind, str(result.failure))
    return failure, time.process_time() - began, options.digests and result.timeline.digest()


def show(seed, options):
    print(options.scenario_of(seed), end="\n\n")
    result = options.simulate(options.scenario_of(seed))
    print(*result.timeline.lines(options.width), sep="\n")
    if result.failure and result.failure.__cause__:
        traceback.print_exception(result.failure.__cause__, file=sys.stdout)
    print(f"seed {seed}, digest {result.timeline.digest()}: {result.failure or 'passed'}")
    return bool(result.failure)


def summarise(numbers, options):
    failures, cpu = defaultdict(list), 0
    with ProcessPoolExecutor(options.jobs) as pool:
        outcomes = pool.map(run, numbers, [options] * len(numbers), chunksize=10)
        for seed, (failure, took, digest) in zip(numbers, outcomes, strict=True):
            cpu += took
            if failure:
                failures[failure[0]].append(seed)
            if failure or options.digests:
                print(
                    seed, *[digest] * options.digests, failure[1][:160] if failure else "passed", flush=True
                )
    for kind, found in sorted(failures.items(), key=lambda item: -len(item[1])):
        print(f"{len(found):6}  {kind}:", *found[:8])
    failed = sum(map(len, failures.values()))
    print(f"{failed} of {len(numbers)} seeds failed; {cpu / len(numbers):.3f} s of CPU for each")
    return bool(failed)


def parser_for(package, scenario_of, simulate):
    parser = argparse.ArgumentParser(f"python -m {package}", description=__doc__)
    parser.set_defaults(scenario_of=scenario_of, simulate=simulate)
    parser.add_argument("seeds", nargs="?", type=seeds, default=range(10_000), help="such as 7, or 0-999")
    parser.add_argument("--jobs", type=int, help="processes; by default one for each core")
    parser.add_argument("--digests", action="store_true", help="print each seed's, to compare two runs")
    parser.add_argument("--width", type=int, default=220, help="of the timeline's lines")
    return parser


def main(options):
    if len(options.seeds) == 1:
        return show(options.seeds[0], options)
    return summarise(options.seeds, options)
