"""Solves generated problems at low effort, and judges each by its exact optimum."""

import argparse
import json
import os
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import numpy as np
from joblib import Parallel, cpu_count, delayed
from threadpoolctl import threadpool_limits

from common import ARGUMENTS, ROOT, size
from stored import table

sys.path.insert(0, str(ROOT / "tests"))
os.environ["STOPENV_PROGRESS"] = "0"

from generated import endless, graphs
from generated.cases import case, is_env_seed
from generated.verdicts import Verdict, judge


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, help="these in place of a range")
    parser.add_argument("--first", type=int, default=1, help="the first seed")
    parser.add_argument("--count", type=int, default=size(500, 1))
    parser.add_argument("--envs", action="store_true", help="only the seeds that are ordinary envs")
    parser.add_argument("--graphs", action="store_true", help="running rewards and switching")
    parser.add_argument("--endless", action="store_true", help="no horizon, renewal and limits")
    parser.add_argument("--processes", type=int, default=size(cpu_count(), 1))
    parser.add_argument("--default", action="store_true", help="solve with no effort or options")
    parser.add_argument("--out", type=Path, default=os.devnull, help="for a line of JSON a case")
    parser.add_argument("--store", action="store_true", help="keep the table for the docs")
    given = parser.parse_args(ARGUMENTS)
    seeds = given.seeds or range(given.first, given.first + given.count)
    given.seeds = [seed for seed in seeds if is_env_seed(seed) or not given.envs]
    if not given.seeds:
        parser.error("no seed is left to run; every tenth is an env")
    return given


def judged(seed: int, given: argparse.Namespace) -> Verdict:
    if given.endless:
        return endless.judge(endless.endless(seed))
    return graphs.judge(graphs.graph(seed)) if given.graphs else judge(case(seed), given.default)


def figures(verdicts: list[Verdict]) -> Iterator[tuple[object, ...]]:
    tests = {
        "crash or are refused": lambda v: v.crash,
        "the interval lies above the optimum": lambda v: v.side == "above",
        "the interval lies below the optimum": lambda v: v.side == "below",
        "it misses by more than its width, with no warning": lambda v: v.silently_wrong,
        "the policy is behind lsm": lambda v: v.behind,
        "the controller does not earn lower": lambda v: v.controller,
        "the run warns": lambda v: v.warnings,
    }
    for name, test in tests.items():
        seeds = [verdict.seed for verdict in verdicts if test(verdict)]
        listed = " ".join(map(str, seeds[:20])) + " ..." * (len(seeds) > 20)
        yield (name, f"{len(seeds)} of {len(verdicts)}, {len(seeds) / len(verdicts):.1%}", listed)
    # A bound for someone who knows a hidden cause is loose by its nature.
    observed = [verdict for verdict in verdicts if verdict.upper_kind == "observed"]
    for kind, some in (("", verdicts), (", where nothing is hidden", observed)):
        for name, field in (("the optimum", "gap"), ("the deviation", "gap_in_deviations")):
            gaps = {v.seed: gap for v in some if (gap := getattr(v, field)) is not None}
            if gaps:
                median, worst = np.median([*gaps.values()]), max(gaps, key=gaps.get)
                both = f"median {median:.3%}, worst {gaps[worst]:.1%}"
                yield (f"the gap as a share of {name}{kind}", both, worst)
    slowest = max(verdicts, key=lambda verdict: verdict.seconds)
    mean = np.mean([verdict.seconds for verdict in verdicts])
    yield ("processor seconds", f"mean {mean:.1f}, most {slowest.seconds:.1f}", slowest.seed)


if __name__ == "__main__":
    given, verdicts = arguments(), []
    parallel = Parallel(given.processes, return_as="generator", batch_size=1)
    with threadpool_limits(1), given.out.open("w", encoding="utf-8", buffering=1) as out:
        for verdict in parallel(delayed(judged)(seed, given) for seed in given.seeds):
            verdicts.append(verdict)
            print(json.dumps(asdict(verdict)), file=out)
            if verdict.faults:
                title = f"seed {verdict.seed}: {verdict.description}"
                print(title, *verdict.faults, sep="\n    ", flush=True)
    name = "generated" + "-graphs" * given.graphs + "-endless" * given.endless
    with table(name, "of these problems | figure | seeds", is_whole=given.store) as row:
        for cells in figures(verdicts):
            row(*cells)
