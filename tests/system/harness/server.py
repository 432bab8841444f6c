"""A server process, from start to clean exit."""

import os
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, Callable, Sequence, TypeVar

from .connection import Connection
from .network import Network

PROJECT = Path(__file__).resolve().parents[3]
BINARY = os.path.abspath(os.environ.get("BURSTCACHE", PROJECT / "build/app/burstcache"))

# Only a failing test waits this long, so it can be generous to loaded machines.
TIMEOUT_S = 30.0

Result = TypeVar("Result")


def wait_until(condition: Callable[[], Result], what: str = "the condition",
               timeout: float = TIMEOUT_S) -> Result:
    """Polls until `condition` returns something true, and returns that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {timeout} s for {what}"
        time.sleep(0.02)
    return result


class Server:
    """Starts a server on `network` and waits until it accepts connections.

    The command is the wire's flags, -p, -U if `udp`, `-u root` for root if `name_user`, and then
    `flags`. `wire_flags` replaces the first of these, and `prefix` is a wrapper that execs it all.
    As a context manager it stops the server and checks its exit.
    """

    def __init__(self, network: Network, *flags: object, udp: bool = False, binary: str = BINARY,
                 port: int | None = None, device_options: str = "",
                 wire_flags: Sequence[str] | None = None, prefix: Sequence[str] = (),
                 wait: bool = True, name_user: bool = True) -> None:
        self.network = network
        self.wire = network.wire
        self.host = network.host
        self.port = port or network.server.free_port()
        if udp and network.client is not network.server:
            # The stack drops a datagram from its own port, so no client may be given that one.
            network.client.sysctl("net.ipv4.ip_local_reserved_ports", self.port)
        if wire_flags is None:
            wire_flags = network.server_flags(device_options)
        self.command = [*prefix, binary, *wire_flags, "-p", str(self.port)]
        self.command += ["-U", str(self.port)] if udp else []
        if name_user and os.geteuid() == 0 and "-u" not in flags:
            self.command += ["-u", "root"]
        self.command += map(str, flags)
        self._log = tempfile.TemporaryFile("a+b")
        self._stopped = False
        self.process = network.server.spawn(*self.command, stdin=subprocess.DEVNULL,
                                            stdout=self._log, stderr=self._log)
        try:
            if wait:
                self.wait_until_listening()
        except BaseException:
            self.kill()
            raise

    def wait_until_listening(self, timeout: float = TIMEOUT_S) -> None:
        wait_until(self._accepts, "the server to listen", timeout)

    def _accepts(self) -> bool:
        self.check_running()
        try:
            with self.connect(timeout=0.1) as probe:
                # Seeing the server's close keeps the probe out of the test's connection counts.
                probe.socket.settimeout(TIMEOUT_S)
                probe.socket.shutdown(socket.SHUT_WR)
                probe.read_to_end()
        except OSError:
            if self.network.client is not self.network.server:
                # Linux would wait a second before it repeats an unanswered ARP request.
                self.network.client.run("ip", "neighbour", "flush", "all")
            return False
        return True

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port

    @property
    def stderr(self) -> str:
        """All that the server has written so far, standard output included."""
        size = os.fstat(self._log.fileno()).st_size
        return os.pread(self._log.fileno(), size, 0).decode(errors="replace")

    def _socket(self, kind: int, host: str | None, timeout: float,
                receive_buffer: int | None) -> socket.socket:
        host = host or self.host
        result = self.network.client.socket(socket.AF_INET6 if ":" in host else socket.AF_INET,
                                            kind)
        try:
            if receive_buffer is not None:
                result.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
            result.settimeout(timeout)
            result.connect((host, self.port))
        except OSError:
            result.close()
            raise
        return result

    def connect(self, host: str | None = None, timeout: float = TIMEOUT_S,
                receive_buffer: int | None = None) -> Connection:
        stream = self._socket(socket.SOCK_STREAM, host, timeout, receive_buffer)
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return Connection(stream)

    def udp_socket(self, host: str | None = None, timeout: float = TIMEOUT_S) -> socket.socket:
        return self._socket(socket.SOCK_DGRAM, host, timeout, 1 << 22)

    def run_client(self, *command: object, **options: Any) -> "subprocess.CompletedProcess[str]":
        return self.network.client.run(*command, **options)

    def stats(self, group: str = "") -> dict[str, str]:
        with self.connect() as connection:
            return connection.stats(group)

    def stat(self, name: str, group: str = "") -> int:
        return int(self.stats(group)[name])

    def _status_bytes(self, name: str) -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(f"{name}:")[1].split()[0]) * 1024

    def resident_bytes(self) -> int:
        return self._status_bytes("VmRSS")

    def peak_resident_bytes(self) -> int:
        return self._status_bytes("VmHWM")

    def cpu_s(self) -> float:
        """The time that its living threads have spent on a CPU, in the kernel too."""
        threads = Path(f"/proc/{self.process.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9

    def _describe_exit(self) -> str:
        return f"{' '.join(self.command)} exited with {self.process.returncode}:\n{self.stderr}"

    def check_running(self) -> None:
        assert self.process.poll() is None, self._describe_exit()

    def wait_for_exit(self) -> int:
        """For a server that is expected to end by itself. Returns its status."""
        try:
            return self.process.wait(TIMEOUT_S)
        finally:
            self.kill()

    def stop(self) -> None:
        """Sends SIGTERM and insists on a clean exit, unless the test has ended it already."""
        if self._stopped:
            return
        self.process.send_signal(signal.SIGTERM)
        assert self.wait_for_exit() == 0, self._describe_exit()
        assert "runtime error:" not in self.stderr, self._describe_exit()  # UBSan carries on

    def kill(self) -> None:
        self._stopped = True
        self.process.kill()
        self.process.wait()

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, *exception: object) -> None:
        if self.stderr:
            print(f"{' '.join(self.command)} wrote:\n{self.stderr}")
        self.stop()
