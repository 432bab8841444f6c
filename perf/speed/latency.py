"""Latency in an open loop: requests arrive at random, and are timed from when they were due."""

import statistics
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from perf import tables
from perf.bench import Bench, Report
from perf.speed import contenders, rounds
from perf.speed.contenders import Contender, Result
from perf.speed.rounds import method
from perf.speed.throughput import MEMIF, UNPIPELINED

QUANTILES = {"p50": "p50_us", "p99": "p99_us", "p99.9": "p999_us"}
_COLUMNS = [f"{name}, µs" for name in QUANTILES]

# A server that leaves more than this share of the offered requests unsent has not kept up.
_UNSENT_SHARE_MAX = 0.02

_EVENT_RATE = 500_000


def _medians(results: Sequence[Result]) -> list[float]:
    return [statistics.median(getattr(result, field) for result in results)
            for field in QUANTILES.values()]


def _cells(latencies_us: Sequence[float]) -> list[str]:
    return [f"{value:,.1f}" if value < 10 else f"{value:,.0f}" for value in latencies_us]


def _kept_up(results: Sequence[Result]) -> bool:
    return statistics.median(result.unsent / max(result.unsent + result.replies, 1)
                             for result in results) <= _UNSENT_SHARE_MAX


def _against_load(bench: Bench, wire: str, field: Sequence[Contender], load: str,
                  shares: Sequence[float]) -> Report:
    """The rates are round numbers near these shares of the last contender's closed loop."""
    with rounds.started(field) as targets, rounds.connected(bench, targets, load) as measure:
        capacity = statistics.median(result.rate for result in measure(0)[field[-1].name])
        results = {(rate, name): seen
                   for rate in (float(f"{capacity * share:.2g}") for share in shares)
                   for name, seen in measure(rate).items()}

    report = Report(method(bench), ["Offered a second", "Server", *_COLUMNS])
    curves = report.figures[wire] = {}
    for (rate, name), seen in sorted(results.items()):
        cells = ["overloaded", "", ""]
        if _kept_up(seen):
            cells = _cells(_medians(seen))
            curves.setdefault(name, []).append([rate, *_medians(seen)])
        report.rows.append([tables.quantity(rate), name, *cells])
    return report


def on_veth(bench: Bench) -> Report:
    """Latency against load on the veth link, 32 connections, unpipelined."""
    field = [contenders.veth(bench, program) for program in bench.with_memcached()]
    return _against_load(bench, "veth, Linux client", field, UNPIPELINED,
                         (0.25, 0.7, 1.2, 1.7))


def _our_memif(bench: Bench) -> Contender:
    # With -L, the first touch of item memory is not taken for the cost of what is measured.
    return contenders.memif(bench, flags=["-L"])


def on_memif(bench: Bench) -> Report:
    """Latency against load on memif, 256 connections, unpipelined, beside testpmd's."""
    return _against_load(bench, "memif, no kernel",
                         [contenders.testpmd(bench), _our_memif(bench)], MEMIF,
                         (0.02, 0.2, 0.5, 0.75))


@dataclass(frozen=True)
class _Event:
    name: str
    load: str = ""
    statistic: str = "cmd_get"  # this statistic must rise, or the event did not happen
    dataset: str = ""
    memory_mb: int = 256
    earlier_load: str = ""  # runs before the fill


_EVENTS = (
    _Event("Nothing"),
    _Event("Expiry", "--new-keys --ttl 1", "expired_unfetched"),
    # The memory is full of small items in random order, so a move must evict a page's worth and
    # copy nearly as many. Larger items then take one page after another, for most of the run.
    _Event("Page moves", "--new-keys", "slabs_moved",
           "--keys 10000 --key-bytes 24 --value-bytes 400", memory_mb=64,
           earlier_load="--get-percent 0 --depth 16 --requests 3000000 --seconds 60"),
    _Event("Index growth", "--new-keys --get-percent 70", "hash_bytes", "--keys 100000"),
)

# Long enough for items that live for one second to be expiring through most of the run.
_EVENT_SECONDS = 3

# A guest kernel hands freed memory back to its host after 2 s, which stops a CPU for tens of
# milliseconds. That must be over for the previous server's memory.
_SETTLE_SECONDS = 2.5

# Each event needs a server of its own in each round.
_EVENT_ROUNDS_MAX = 3
_EVENT_LOAD = f"{MEMIF} --rate {_EVENT_RATE} --warm-up-seconds 0.1 --seconds {_EVENT_SECONDS}"


def _during(bench: Bench, event: _Event) -> tuple[Result, int]:
    with _our_memif(bench).start(event.memory_mb) as target:
        if event.earlier_load:
            target.generate(event.earlier_load)
        target.fill(event.dataset)
        time.sleep(_SETTLE_SECONDS)
        before = target.server.stat(event.statistic)
        result = target.generate(f"{_EVENT_LOAD} {event.dataset} {event.load}")
        rise = target.server.stat(event.statistic) - before
    return result, rise


def during_events(bench: Bench) -> Report:
    """Latency at 500 k requests a second on memif TCP, during background work."""
    runs, round_count = defaultdict(list), min(bench.rounds, _EVENT_ROUNDS_MAX)
    for event in _EVENTS * round_count:
        runs[event].append(_during(bench, event))

    report = Report(f"Medians of {round_count} rounds of {_EVENT_SECONDS} s. The machine's stalls "
                    "spare some rounds, and the server's own do not: hence the least p99.",
                    ["During", *_COLUMNS, "Least p99, µs", "÷ the first row's", "Evidence"])
    quiet_us = min(result.p99_us for result, _ in runs[_EVENTS[0]])
    for event, seen in runs.items():
        results, rises = zip(*seen)
        least_us = min(result.p99_us for result in results)
        report.add(event.name, [
            *_cells([*_medians(results), least_us]), f"{least_us / quiet_us:.1f}",
            f"`{event.statistic}` +{tables.quantity(statistics.median(rises))}"])
    report.expect("each event took place", [rise for seen in runs.values() for _, rise in seen],
                  lambda rise: rise > 0)
    return report
