"""Every benchmark, by name. A function's docstring says what it measures."""

from collections.abc import Callable
from dataclasses import dataclass

from perf.bench import Bench, Report
from perf.memory import (balance, density, expiry, growth, hit_ratio, prediction, pressure,
                         restart, settings, sized)
from perf.resilience import bystanders, connections, handshakes, idle, loss
from perf.speed import flash, instructions, latency, scaling, throughput, tools


@dataclass(frozen=True)
class Benchmark:
    run: Callable[[Bench], Report]
    duration_s: int  # roughly, with the default options and every peer, on two idle CPUs


GROUPS = {
    "speed": {
        "loopback": Benchmark(throughput.loopback, 20),
        "veth": Benchmark(throughput.veth, 22),
        "memif": Benchmark(throughput.memif, 12),
        "reads": Benchmark(throughput.reads, 28),
        "writes": Benchmark(throughput.writes, 18),
        "sizes": Benchmark(throughput.sizes, 18),
        "sizes-memif": Benchmark(throughput.sizes_memif, 12),
        "flash-reads": Benchmark(throughput.flash_reads, 14),
        "keys": Benchmark(throughput.keys, 25),
        "latency-veth": Benchmark(latency.on_veth, 30),
        "latency-memif": Benchmark(latency.on_memif, 28),
        "latency-events": Benchmark(latency.during_events, 85),
        "scaling": Benchmark(scaling.scaling, 70),
        "instructions": Benchmark(instructions.instructions, 20),
        "flash": Benchmark(flash.tier, 155),
        "memtier": Benchmark(tools.memtier, 90),
        "mc-crusher": Benchmark(tools.mc_crusher, 70),
    },
    "memory": {
        "misses": Benchmark(sized.misses, 25),
        "miss-curve": Benchmark(sized.miss_curve, 90),
        "prediction": Benchmark(prediction.prediction, 100),
        "settings": Benchmark(settings.sweep, 30),
        "settings-flash": Benchmark(settings.flash_sweep, 90),
        "after-flush": Benchmark(settings.after_flush, 5),
        "huge": Benchmark(settings.huge, 1),
        "density": Benchmark(density.small_items, 10),
        "density-sweep": Benchmark(density.every_size, 90),
        "size-shift": Benchmark(balance.size_shift, 10),
        "busy-shift": Benchmark(balance.busy_shift, 5),
        "one-writer": Benchmark(balance.one_writer, 5),
        "steady-pages": Benchmark(balance.steady_pages, 35),
        "expiry": Benchmark(expiry.mass_expiry, 65),
        "traces": Benchmark(hit_ratio.traces, 250),
        "clusters": Benchmark(hit_ratio.clusters, 165),
        "scan": Benchmark(hit_ratio.scan, 10),
        "uploads": Benchmark(pressure.uploads, 5),
        "slow-clients": Benchmark(pressure.slow_clients, 5),
        "rewritten": Benchmark(pressure.rewritten, 2),
        "short-ttls": Benchmark(pressure.short_ttls, 5),
        "resident": Benchmark(growth.resident, 65),
        "index-growth": Benchmark(growth.index_growth, 70),
        "restart": Benchmark(restart.save_and_load, 30),
        "restart-gap": Benchmark(restart.unanswered_time, 60),
        "warm-from": Benchmark(restart.copy_rate, 30),
    },
    "resilience": {
        "loss": Benchmark(loss.transfers, 60),
        "open": Benchmark(connections.held_open, 5),
        "short": Benchmark(connections.short_lived, 20),
        "bystanders": Benchmark(bystanders.beside_bad_clients, 35),
        "handshakes": Benchmark(handshakes.during_a_burst, 20),
        "idle": Benchmark(idle.cost_of_idling, 20),
    },
}

BENCHMARKS = {name: benchmark for group in GROUPS.values() for name, benchmark in group.items()}
DEFAULT = ["loopback", "veth", "memif"]

# The timed tables of docs/performance.md, the most important first.
PAGE = [*DEFAULT, "sizes", "flash-reads", "latency-events", "reads", "writes", "latency-veth",
        "latency-memif", "scaling"]


def listing() -> str:
    lines = []
    for group, benchmarks in GROUPS.items():
        lines.append(f"{group}:")
        lines += [f"  {name:15}{benchmark.duration_s:4} s  {benchmark.run.__doc__}"
                  for name, benchmark in benchmarks.items()]
    page_s = sum(BENCHMARKS[name].duration_s for name in PAGE)
    lines.append(f"page:{page_s:16} s  The timed tables of docs/performance.md: see --update-docs.")
    return "\n".join(lines)


def expand(name: str) -> list[str]:
    """The benchmarks that a name on the command line stands for."""
    sets = {"all": list(BENCHMARKS), "page": PAGE}
    return list(GROUPS[name]) if name in GROUPS else sets.get(name, [name])
