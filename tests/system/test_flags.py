"""The command line, and the server as a Unix process."""

import os
import pwd
import re
import signal
import socket
import tempfile
from pathlib import Path

import pytest

from harness import BINARY, PROJECT, require_root, wait_until
from harness.server import TIMEOUT_S


@pytest.fixture
def network(make_network):
    return make_network()


@pytest.fixture
def run(network):
    """Runs the server to its end."""
    return lambda *flags, **options: network.server.run(BINARY, *flags, check=False, **options)


@pytest.fixture
def public_directory():
    """One that the user of -u can write to."""
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o777)
        yield Path(name)


def assert_fails_in_one_line(result, *words):
    assert (result.returncode, result.stdout) == (1, "")
    assert len(result.stderr.splitlines()) == 1, result.stderr
    for word in words:
        assert word in result.stderr


def is_alive(pid):
    try:
        return "\nState:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False


def end(pid):
    if is_alive(pid):
        os.kill(pid, signal.SIGKILL)


def test_the_reference_page_is_current(run):
    page = (PROJECT / "docs/options.md").read_text()
    assert run("--help-markdown").stdout == page, "run burstcache --help-markdown > docs/options.md"


def test_help_names_what_works_and_nothing_that_is_refused(run):
    result = run("-h")
    assert (result.returncode, result.stderr) == (0, "")
    working, rest = run("--help-markdown").stdout.split("## Accepted and ignored")
    option = re.compile(r"^\| `(-[^`]+)` \|", re.MULTILINE)
    assert "-s, --unix-socket=FILE" in option.findall(working)
    assert "-o relaxed_privileges" in option.findall(rest)
    assert [name for name in option.findall(working) if name not in result.stdout] == []
    assert [name for name in option.findall(rest) if name in result.stdout] == []
    assert max(map(len, result.stdout.splitlines())) <= 100


def test_version(run):
    assert re.fullmatch(r"burstcache \d+\.\d+\.\d+ \(memcached 1\.6\.45\)\n", run("-V").stdout)


@pytest.mark.parametrize("flags, words", [
    ("--frobnicate", ["--frobnicate", "-h"]),
    ("-I 256m", ["-I", "raise -m to 512"]),
    ("-o proxy_config=a.lua", ["proxy_config is refused"]),
    ("-l 0.0.0.0,127.0.0.1", ["tcp:127.0.0.1:11211", "our own listener on tcp:0.0.0.0:11211"]),
    ("-l 127.0.0.1,proto[ascii]:127.0.0.1", ["our own listener"]),
    ("-o hot_lru_pct=70,warm_lru_pct=70", ["hot"]),
    ("--cores 1023", ["CPU 1023"]),
    ("-l 192.0.2.1", ["192.0.2.1", "-l"]),
    ("-s /nonexistent/socket", ["/nonexistent/socket", "-s"]),
])
def test_a_mistake_gets_one_line(run, flags, words):
    assert_fails_in_one_line(run(*flags.split()), *words)


@pytest.mark.parametrize("flags", [[], ["-d"], ["-p", 0, "-U"]])
def test_a_busy_port_gets_one_line(run, network, start_server, flags):
    port = start_server(network=network, udp=True).port
    result = run(*flags, *([port] if "-U" in flags else ["-p", port]))
    assert_fails_in_one_line(result, f"127.0.0.1:{port}", "in use", "-p or -U")


def test_an_option_that_only_tunes_memcached_gets_a_notice(start_server):
    server = start_server("-o", "hash_algorithm=jenkins,relaxed_privileges")
    assert [line.split(" has no effect: ")[0] for line in server.stderr.splitlines()] == [
        "burstcache: -o hash_algorithm", "burstcache: -o relaxed_privileges"]
    assert server.stats("settings")["hash_algorithm"] == "xxh3"


def test_default_settings_are_memcacheds(start_server):
    expected = dict(
        maxbytes="67108864", maxconns="1024", udpport="0", inter="127.0.0.1", verbosity="0",
        evictions="on", domain_socket="NULL", umask="700", shutdown_command="no", num_threads="4",
        stat_key_prefix=":", detail_enabled="no", cas_enabled="yes", tcp_backlog="1024",
        binding_protocol="auto-negotiate", item_size_max="1048576", flush_enabled="yes",
        dump_enabled="yes", lru_crawler="yes", lru_segmented="yes", idle_timeout="0",
        slab_automove="1", track_sizes="no", auth_enabled_sasl="no", client_flags_size="4")
    server = start_server()
    settings = server.stats("settings")
    assert {name: settings[name] for name in expected} == expected
    assert server.stderr == ""


def test_settings_follow_the_flags(start_server):
    flags = ("-m 128 -c 77 -b 99 -t 3 -R 5 -I 2m -f 1.5 -n 64 -B ascii -a 660 -D / -MACFXLrv "
             "-o idle_timeout=600,track_sizes,hashpower=18,slab_chunk_max=16,no_lru_crawler "
             "-o hot_lru_pct=10,warm_lru_pct=30,hot_max_factor=0.5,warm_max_factor=3 "
             "-o temporary_ttl=9,no_slab_automove,read_buf_mem_limit=32")
    server = start_server(*flags.split(), udp=True)
    expected = dict(
        maxbytes=128 << 20, maxconns=77, tcp_backlog=99, num_threads=3, reqs_per_event=5,
        item_size_max=2 << 20, growth_factor="1.50", chunk_size=64, binding_protocol="ascii",
        umask=660, stat_key_prefix="/", detail_enabled="yes", evictions="off",
        shutdown_command="yes", cas_enabled="no", flush_enabled="no", dump_enabled="no",
        verbosity=1, idle_timeout=600, track_sizes="yes", hashpower_init=18, slab_chunk_max=16384,
        lru_crawler="no", hot_lru_pct=10, warm_lru_pct=30, hot_max_factor="0.50",
        warm_max_factor="3.00", temp_lru="yes", temporary_ttl=9, slab_automove=0,
        read_buf_mem_limit=32 << 20, tcpport=server.port, udpport=server.port)
    settings = server.stats("settings")
    assert {name: settings[name] for name in expected} == {
        name: str(value) for name, value in expected.items()}


@pytest.mark.parametrize("flags, limit_mib", [
    ("-m 64", 16), ("-m 1200", 100), ("-m 12000", 512), ("-m 64 -I 8m", 32),
    ("-o read_buf_mem_limit=1", 4)])
def test_settings_give_the_limit_on_buffers_that_is_in_force(start_server, flags, limit_mib):
    server = start_server("-t", 1, *flags.split())
    assert server.stat("read_buf_mem_limit", "settings") == limit_mib << 20


def test_settings_follow_the_commands(start_server):
    with start_server().connect() as connection:
        for command in b"cache_memlimit 32", b"verbosity 1", b"stats detail on", b"lru mode flat":
            assert connection.ask(command + b"\r\n") == b"OK\r\n"
        settings = connection.stats("settings")
    assert [settings[name] for name in ("maxbytes", "verbosity", "detail_enabled", "lru_segmented")
            ] == [str(32 << 20), "1", "yes", "no"]


def test_very_verbose_prints_the_slab_classes(start_server):
    server = start_server("-vv", "-f", 2)
    rows = re.findall(r"^slab class +(\d+): chunk size +(\d+) perslab +(\d+)$", server.stderr, re.M)
    assert [int(row[0]) for row in rows] == list(range(1, len(rows) + 1))
    assert int(rows[1][1]) == 2 * int(rows[0][1])
    with server.connect() as connection:
        connection.set(b"k", b"v")
        slabs = connection.stats("slabs")
    assert (slabs["1:chunk_size"], slabs["1:chunks_per_page"]) == rows[0][1:]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_a_signal_stops_cleanly(start_server, tmp_path, number):
    server = start_server("-P", tmp_path / "pid")
    with server.connect() as connection:
        server.process.send_signal(signal.SIGHUP)
        connection.set(b"k", b"v")
        wait_until(lambda: (tmp_path / "pid").exists())
        server.process.send_signal(number)
        assert connection.read_to_end() == b""
    assert server.wait_for_exit() == 0
    assert not (tmp_path / "pid").exists()


def test_a_daemon_serves_once_its_starter_exits(run, network, cleanup, tmp_path):
    port = network.server.free_port()
    result = run("-dv", "-p", port, "-P", "pid", "--logfile", "log", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    pid = int((tmp_path / "pid").read_text())
    cleanup.callback(end, pid)
    assert (os.getsid(pid), os.readlink(f"/proc/{pid}/cwd")) == (pid, "/")
    with network.client.socket() as client:
        client.connect(("127.0.0.1", port))
        client.sendall(b"stats\r\nquit\r\n")
        assert b"STAT pid %d\r\n" % pid in client.makefile("rb").read()

    (tmp_path / "log").rename(tmp_path / "rotated")
    os.kill(pid, signal.SIGHUP)
    wait_until((tmp_path / "log").exists, "a new log")
    os.kill(pid, signal.SIGTERM)
    wait_until(lambda: not is_alive(pid), "the daemon to end")
    assert "SIGHUP" in (tmp_path / "rotated").read_text()
    assert "SIGTERM" in (tmp_path / "log").read_text()
    assert not (tmp_path / "pid").exists()


def test_every_thread_drops_privileges_once_ports_are_open(start_server, public_directory, wire):
    require_root("-u")
    nobody = pwd.getpwnam("nobody")
    pid_file = public_directory / "pid"
    server = start_server("-u", "nobody", "-t", 2, "-P", pid_file, port=211, wire=wire)
    for thread in Path(f"/proc/{server.process.pid}/task").iterdir():
        status = dict(line.split(":", 1) for line in (thread / "status").read_text().splitlines())
        assert status["Uid"].split() == [str(nobody.pw_uid)] * 4
        assert status["Gid"].split() == [str(nobody.pw_gid)] * 4
        assert "0" not in status["Groups"].split()
        assert int(status["CapPrm"], 16) == 0
    wait_until(pid_file.exists)
    assert pid_file.stat().st_uid == nobody.pw_uid


@pytest.mark.parametrize("mode", [0o755, 0o777], ids=["roots directory", "anyones directory"])
def test_a_pid_file_that_root_left_gets_the_new_pid(start_server, public_directory, mode):
    require_root("-u")
    public_directory.chmod(mode)
    pid_file = public_directory / "pid"
    pid_file.write_text("4194303\n")
    server = start_server("-u", "nobody", "-P", pid_file)
    wait_until(lambda: pid_file.read_text() == f"{server.process.pid}\n")
    server.stop()
    assert (pid_file.read_text() == "") if mode == 0o755 else not pid_file.exists()
    assert server.stderr == ""


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_link_in_place_of_the_pid_file_is_not_followed(start_server, public_directory, link):
    require_root("-u")
    (public_directory / "other").write_text("keep\n")
    link(public_directory / "other", public_directory / "pid")
    server = start_server("-u", "nobody", "-P", public_directory / "pid")
    wait_until(lambda: "cannot write the pid file" in server.stderr)
    assert (public_directory / "other").read_text() == "keep\n"


def test_very_verbose_says_when_it_listens(start_server, wire):
    server = start_server("-vv", "-B", "ascii", wire=wire, udp=True)
    wait_until(lambda: re.search(r"(?m)^<\d+ server listening \(ascii\)\n"
                                 r"<\d+ server listening \(udp\)$", server.stderr))


def test_an_unknown_user_is_refused(run):
    require_root("-u")
    assert_fails_in_one_line(run("-u", "no-such-user"), "no-such-user")


@pytest.mark.parametrize("abstract", [False, True])
def test_systemd_hears_of_readiness_and_stopping(start_server, network, tmp_path, abstract):
    name = str(tmp_path / "notify")
    with network.server.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0" + name if abstract else name)
        systemd.settimeout(TIMEOUT_S)
        variable = "NOTIFY_SOCKET=" + ("@" + name if abstract else name)
        server = start_server(network=network, prefix=["env", variable], wait=False)
        assert systemd.recv(100) == b"READY=1\nMAINPID=%d" % server.process.pid
        assert server.stat("pid") == server.process.pid
        server.stop()
        assert systemd.recv(100) == b"STOPPING=1"


def worker_affinities(server):
    threads = Path(f"/proc/{server.process.pid}/task").iterdir()
    named = sorted(((thread / "comm").read_text(), int(thread.name)) for thread in threads)
    return [os.sched_getaffinity(thread) for name, thread in named if name.startswith("worker-")]


def test_workers_are_pinned(start_server):
    cpus = sorted(os.sched_getaffinity(0), reverse=True)[:2]
    listed = ",".join(map(str, cpus))
    each_alone = [{cpu} for cpu in cpus]
    assert worker_affinities(start_server("-t", len(cpus), "--cores", listed)) == each_alone
    within = ["taskset", "-c", listed]
    chosen = worker_affinities(start_server("-t", len(cpus), prefix=within))
    assert chosen in (each_alone, each_alone[::-1])
    assert worker_affinities(start_server("-t", 3, prefix=within)) == [set(cpus)] * 3


def test_lock_memory(start_server):
    require_root("-k")
    status = Path(f"/proc/{start_server('-k').process.pid}/status").read_text()
    assert int(re.search(r"VmLck:\s+(\d+)", status)[1]) > 0


def test_check_reports_without_serving(run):
    assert run("--check").returncode == 0
    result = run("--check", "--nic", "0000:ff:1f.7", "--ip", "198.18.0.2/24")
    assert result.returncode == 1
    assert "0000:ff:1f.7" in result.stdout
