"""A contender is a server on a wire. Started, it is a target for the generator."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from perf import servers
from perf.bench import Bench, BenchError, Skipped, output_of, pinned
from perf.programs import BURSTCACHE, MEMCACHED, Program
from perf.servers import Settings
from tests.system.harness import Namespace, Network, Server, wait_until

MEMORY_MB = 1024
CONNECTIONS = 1024

_METRICS = "127.0.0.1:9150"
_MEMIF_SERVER = "net_memif0,role=server"
_MEMIF_CLIENT = f"--nic memif --ip {Network.CLIENT_IPV4} --server {Network.SERVER_IPV4}"


@dataclass(frozen=True)
class Result:
    """The generator's output, and the server's CPU time meanwhile."""

    rate: float
    replies: int
    misses: int
    lost: int
    unsent: int
    retransmits: int
    seconds: float
    idle_share: float
    p50_us: float
    p99_us: float
    p999_us: float
    max_us: float
    server_cpu_s: float | None = None  # see Target.cpu_s


# Measures once. It takes the seconds, and the rate of an open loop or 0.
Step = Callable[[float, float], Result]


@dataclass(frozen=True)
class Target:
    process: "subprocess.Popen[bytes]"
    clients: Namespace
    generator: Sequence[str]
    cache: Server | None = None  # testpmd is none
    polls: bool = True

    @property
    def server(self) -> Server:
        assert self.cache is not None
        return self.cache

    def generate(self, arguments: str) -> Result:
        with self.clients.entered():
            return Result(**json.loads(output_of([*self.generator, *arguments.split()])))

    def fill(self, dataset: str = "") -> None:
        if self.cache is not None:
            self.generate(f"{dataset} --fill --connections 16 --depth 16 --seconds 0")
            # A fill leaves the index growing, on the core that is about to be measured.
            wait_until(lambda: self.server.stats().get("hash_is_expanding") != "1", "the index")

    def pause(self) -> None:
        """Keeps it off the CPU while another contender is measured there."""
        self.process.send_signal(signal.SIGSTOP)

    def resume(self) -> None:
        self.process.send_signal(signal.SIGCONT)

    def cpu_s(self) -> float | None:
        """A server that polls uses all of its CPU, so only its rounds that found work count.

        Those are timed only with --metrics.
        """
        if not self.polls:
            return self.server.cpu_s()
        if self.cache is None or "--metrics" not in self.cache.command:
            return None
        return float(self.cache.stats("workers")["0:busy_seconds"])

    def _step(self, generator: "subprocess.Popen[bytes]", seconds: float, rate: float) -> Result:
        assert generator.stdin and generator.stdout and generator.stderr
        before_s = self.cpu_s()
        with contextlib.suppress(BrokenPipeError):
            os.write(generator.stdin.fileno(), b"%f %f\n" % (seconds, rate))
        if not (line := generator.stdout.readline()):
            raise BenchError(generator.stderr.read().decode(errors="replace"))
        result = Result(**json.loads(line))
        if before_s is None or (after_s := self.cpu_s()) is None:
            return result
        return replace(result, server_cpu_s=after_s - before_s)

    @contextlib.contextmanager
    def stepping(self, arguments: str) -> Iterator[Step]:
        """Keeps a generator connected, for several measurements."""
        with self.clients.spawn(*self.generator, *arguments.split(), "--step",
                                stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                stderr=subprocess.PIPE) as generator:
            try:
                self._step(generator, 0, 0)  # returns once it has connected
                yield lambda seconds, rate: self._step(generator, seconds, rate)
            finally:
                self.resume()  # to see the connections end


@dataclass(frozen=True)
class Contender:
    name: str
    start: Callable[[int], contextlib.AbstractContextManager[Target]]  # takes -m


@dataclass(frozen=True)
class _Setup:
    program: Program
    wire: str
    arguments: str = ""  # the generator's
    flags: Sequence[str] = ()
    wrapper: Sequence[str] = ()
    pin: bool = True


@contextlib.contextmanager
def _start(bench: Bench, setup: _Setup, memory_mb: int) -> Iterator[Target]:
    # By default memcached turns to another connection after 20 requests, which slows pipelines.
    flags = (*setup.flags, *(("-R", "200") if setup.program.name == MEMCACHED else ()))
    settings = Settings(memory_mb, connections=CONNECTIONS, flags=flags, wrapper=setup.wrapper,
                        cpu=bench.server_cpu if setup.pin else None)
    generator = [*pinned(bench.load_cpu if setup.pin else None), bench.generator,
                 *setup.arguments.split()]
    with servers.serve(setup.program, settings, setup.wire) as server:
        target = Target(server.process, server.network.client, generator, server,
                        polls="--nic" in server.command)
        yield target
        target.resume()


def _contender(bench: Bench, name: str, setup: _Setup) -> Contender:
    return Contender(name, lambda memory_mb: _start(bench, setup, memory_mb))


def loopback(bench: Bench, program: Program, wrapper: Sequence[str] = (),
             pin: bool = True) -> Contender:
    return _contender(bench, program.name, _Setup(program, "sockets", wrapper=wrapper, pin=pin))


def with_flash(bench: Bench, program: Program) -> Contender:
    """On loopback, with a flash file of 1 GiB."""
    @contextlib.contextmanager
    def start(memory_mb: int) -> Iterator[Target]:
        with tempfile.TemporaryDirectory(dir=bench.options.directory) as directory:
            setup = _Setup(program, "sockets", flags=("-o", f"ext_path={directory}/flash:1g"))
            with _start(bench, setup, memory_mb) as target:
                yield target

    return Contender(program.name, start)


def veth(bench: Bench, program: Program, timed_rounds: bool = False) -> Contender:
    arguments = f"--server {Network.SERVER_IPV4}"
    if program.name != BURSTCACHE:
        return _contender(bench, program.name, _Setup(program, "veth", arguments))
    flags = ("--metrics", _METRICS) if timed_rounds else ()
    return _contender(bench, f"{BURSTCACHE}, AF_XDP", _Setup(program, "af_xdp", arguments, flags))


def memif(bench: Bench, udp: bool = False, wrapper: Sequence[str] = (),
          flags: Sequence[str] = (), pin: bool = True) -> Contender:
    # The kernel cannot reach a memif, so `stats` comes through a listener on loopback.
    flags = [*servers.nic_flags(_MEMIF_SERVER), "-U", str(servers.PORT), *flags]
    return _contender(bench, f"{BURSTCACHE}, memif {'UDP' if udp else 'TCP'}", _Setup(
        bench.burstcache, "sockets", _MEMIF_CLIENT + " --udp" * udp, flags, wrapper, pin))


def testpmd(bench: Bench) -> Contender:
    """Returns each packet untouched: what the wire allows any server.

    It can crash when its peer leaves, so connect only one generator to each that is started.
    """
    program = shutil.which("dpdk-testpmd")
    if program is None:
        raise Skipped("dpdk-testpmd is not in PATH: apt-get install dpdk-dev")
    cpu = bench.server_cpu
    command = ["stdbuf", "-oL", program, "--no-huge", "-m", "256", "--no-pci", "--no-shconf",
               "--no-telemetry", "--lcores", f"0@{cpu},1@{cpu}", "--vdev", _MEMIF_SERVER,
               "--", "--total-num-mbufs=8192", "--forward-mode=io", "--burst=64"]
    generator = [*pinned(bench.load_cpu), bench.generator, *_MEMIF_CLIENT.split(), "--udp",
                 "--reflect", "--server-mac", "02:00:00:00:00:01"]

    @contextlib.contextmanager
    def start(_: int) -> Iterator[Target]:
        with (Network("sockets") as network, tempfile.NamedTemporaryFile() as log,
              network.server.spawn(*command, stdin=subprocess.PIPE, stdout=log,
                                   stderr=log) as process):
            try:
                wait_until(lambda: "Press enter to exit" in Path(log.name).read_text()
                           or process.poll() is not None, "testpmd to start")
                if process.poll() is not None:
                    raise BenchError(f"testpmd did not start:\n{Path(log.name).read_text()}")
                yield Target(process, network.client, generator)
            finally:
                process.kill()

    return Contender("testpmd", start)
