"""Requests a second in a closed loop."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from perf.bench import Bench, BenchError, Report
from perf.speed import contenders, rounds
from perf.speed.contenders import Contender, Result, Target
from perf.speed.rounds import Rounds, generator_mark, method, rate_cell, ratio_cell

UNPIPELINED = "--connections 32"
DEEP = "--connections 16 --depth 128"
PIPELINED = "--connections 16 --depth 16"
MEMIF = "--connections 256"


@dataclass(frozen=True)
class Trial:
    """Loads that run one after another on the same servers."""

    loads: Mapping[str, str]
    dataset: str = ""
    memory_mb: int = contenders.MEMORY_MB
    evidence: str | None = None  # a statistic that must be above zero afterwards
    may_miss: bool = False  # then a miss is not counted as a request served


def _check(trial: Trial, load: str, name: str, target: Target, results: Sequence[Result]) -> None:
    if not trial.may_miss and any(result.misses for result in results):
        raise BenchError(f"{name}, {load}: gets missed keys that were stored")
    if trial.evidence is not None:
        target.resume()
        if target.server.stat(trial.evidence) == 0:
            raise BenchError(f"{name}, {load}: {trial.evidence} is still 0")
        target.pause()


def _run(bench: Bench, field: Sequence[Contender], trials: Sequence[Trial]) -> dict[str, Rounds]:
    results = {}
    for trial in trials:
        with rounds.started(field, trial.dataset, trial.memory_mb) as targets:
            for load, arguments in trial.loads.items():
                results[load] = rounds.closed_loop(bench, targets, f"{trial.dataset} {arguments}")
                for name, target in targets.items():
                    _check(trial, load, name, target, results[load][name])
    return results


def _rates(results: Sequence[Result]) -> list[float]:
    return [result.rate * (1 - result.misses / max(result.replies, 1)) for result in results]


def _rates_by_cpu(results: Sequence[Result]) -> list[float]:
    return [(result.replies - result.misses) / result.server_cpu_s
            for result in results if result.server_cpu_s]


def _report(bench: Bench, wire: str, results: Mapping[str, Rounds],
            ratios: Sequence[tuple[str, str]], by_cpu: bool = False) -> Report:
    """A row for each load, a column for each contender, and one for each pair in `ratios`."""
    names = list(next(iter(results.values())))
    report = Report(method(bench), ["Requests a second", *names, *(
        f"{ours.rpartition(' ')[2]} ÷ {theirs}" for ours, theirs in ratios)])
    for load, row in results.items():
        rates = {name: _rates(row[name]) for name in names}
        report.add(load, [*(rate_cell(rates[name]) + generator_mark(row[name]) for name in names),
                          *(ratio_cell(rates[ours], rates[theirs]) for ours, theirs in ratios)])
        report.figures[f"{wire}: {load}"] = {name: [rates[name]] for name in names}
        if by_cpu:
            rates = {name: _rates_by_cpu(row[name]) for name in names}
            report.add("… a second of the server's CPU",
                       [*(rate_cell(rates[name]) if rates[name] else "" for name in names),
                        *(ratio_cell(rates[ours], rates[theirs]) for ours, theirs in ratios)])
    return report


def _against_peers(bench: Bench, wire: str, field: Sequence[Contender], trials: Sequence[Trial],
                   by_cpu: bool = False) -> Report:
    ours, *peers = field
    return _report(bench, wire, _run(bench, field, trials),
                   [(ours.name, peer.name) for peer in peers], by_cpu)


def loopback(bench: Bench) -> Report:
    """Kernel sockets on loopback, against memcached and Pogocache."""
    field = [contenders.loopback(bench, program) for program in bench.with_peers()]
    return _against_peers(bench, "Loopback", field, [Trial(
        {"32 connections, unpipelined": UNPIPELINED, "16 connections, depth 128": DEEP})], True)


def veth(bench: Bench) -> Report:
    """The same veth link and Linux client: AF_XDP against memcached."""
    field = [contenders.veth(bench, program, timed_rounds=True)
             for program in bench.with_memcached()]
    return _against_peers(bench, "veth", field, [
        Trial({"32 connections, unpipelined": UNPIPELINED,
               "32 connections, depth 16": f"{UNPIPELINED} --depth 16"}),
        Trial({"16 connections, 100 kB values": "--connections 16"},
              "--value-bytes 100000 --keys 1000")], by_cpu=True)


def memif(bench: Bench) -> Report:
    """No kernel at either end, against testpmd reflecting the UDP requests."""
    udp, tcp = contenders.memif(bench, udp=True), contenders.memif(bench)
    reference = contenders.testpmd(bench)
    results = _run(bench, [udp, tcp, reference], [Trial({"256 flows, a request a packet": MEMIF})])
    return _report(bench, "memif", results,
                   [(udp.name, reference.name), (tcp.name, reference.name)])


def _on_loopback(bench: Bench, trials: Sequence[Trial], by_cpu: bool = False) -> Report:
    field = [contenders.loopback(bench, program) for program in bench.with_memcached()]
    return _against_peers(bench, "Loopback", field, trials, by_cpu)


def reads(bench: Bench) -> Report:
    """Other ways to read, on loopback: 16 connections at depth 16."""
    return _on_loopback(bench, [Trial({
        "Standard": PIPELINED,
        "Zipf 0.99": f"{PIPELINED} --zipf 0.99",
        "One hot key": f"{PIPELINED} --keys 1",
        "Meta protocol": f"{PIPELINED} --meta",
        "100-key multi-gets, depth 1": "--connections 16 --multiget 100 --get-percent 100",
    })])


def writes(bench: Bench) -> Report:
    """More writes, on loopback: 16 connections at depth 16."""
    return _on_loopback(bench, [
        Trial({"50% sets": f"{PIPELINED} --get-percent 50"}),
        # On one core, a full memcached sometimes refuses a write, which only --meta tolerates.
        Trial({"Every set evicts (`ms`)": f"{PIPELINED} --get-percent 0 --new-keys"},
              "--keys 1500000 --meta", memory_mb=64, evidence="evictions", may_miss=True),
    ])


_SIZES = [
    Trial({"1 kB, depth 16": PIPELINED}, "--value-bytes 1000 --keys 200000"),
    Trial({"16 kB, depth 1": "--connections 16"}, "--value-bytes 16000 --keys 12500"),
    Trial({"500 kB, depth 1": "--connections 16"}, "--value-bytes 500000 --keys 400"),
]


def sizes(bench: Bench) -> Report:
    """Larger values on loopback, 200 MB of each, through 16 connections."""
    return _on_loopback(bench, _SIZES, by_cpu=True)


def sizes_memif(bench: Bench) -> Report:
    """The same sizes on memif TCP, where no peer can run."""
    return _against_peers(bench, "memif", [contenders.memif(bench)], _SIZES)


def flash_reads(bench: Bench) -> Report:
    """Reads of 8 kB values, four times -m of them, with each server's defaults for flash."""
    field = [contenders.with_flash(bench, program) for program in bench.with_memcached()]
    return _against_peers(bench, "Flash", field, [Trial(
        {"32 connections, depth 4": "--depth 4 --get-percent 100"},
        "--value-bytes 8000 --keys 32000 --fill-rate 8000", memory_mb=64, evidence="get_extstore",
        may_miss=True)], by_cpu=True)


def keys(bench: Bench) -> Report:
    """Ten times the keys, on memif."""
    field = [contenders.memif(bench, udp=True), contenders.memif(bench)]
    few, many = "1M keys", "10M keys"
    results = _run(bench, field, [Trial({few: MEMIF}),
                                  Trial({many: MEMIF}, "--keys 10000000", memory_mb=2048)])
    report = _report(bench, "memif", results, [])
    medians = [[statistics.median(_rates(results[load][name])) for load in (many, few)]
               for name in results[few]]
    report.add(f"{many} ÷ {few}", [f"{large / small:.2f}" for large, small in medians])
    return report
