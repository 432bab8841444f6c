"""Every kind of virtual device serves, and the server copes with what devices do."""

import json
import os
import signal
import socket
import sys
import time
from pathlib import Path

import pytest

from harness import (BINARY, Connection, Namespace, Network, require_program, require_root, udp,
                     wait_until)
from harness.bypass import (connect_many, drop_packets, exchange_values, round_trip, value_of,
                            wait_for_counter)

BUILD = Path(BINARY).parents[1]
FAULTS = ["env", f"LD_PRELOAD={BUILD}/tests/nic_faults.so", "ASAN_OPTIONS=verify_asan_link_order=0"]
FORBID_CALL = [sys.executable, str(Path(__file__).with_name("forbid_call.py"))]
ASK_FOR_RESET = signal.SIGRTMAX
TOGGLE_SHORTAGE = signal.SIGRTMAX - 1
SIZES = (0, 1, 1400, 3000, 300_000)


@pytest.fixture
def start_on_tap(start_server, make_network):
    """The server makes the interface, and its clients are in its own namespace."""
    def start(*flags, **options):
        require_root()
        network = make_network("sockets")
        network.host = Network.SERVER_IPV4
        wire_flags = ["--nic", "net_tap0,iface=tap0", "--ip", f"{network.host}/24"]
        server = start_server(*flags, network=network, wire_flags=wire_flags, wait=False, **options)

        def is_up():
            server.check_running()
            return ",UP" in network.client.run("ip", "link", "show", "tap0", check=False).stdout

        wait_until(is_up, "the tap interface")
        network.client.run("ip", "address", "add", f"{Network.CLIENT_IPV4}/24", "dev", "tap0")
        with server.connect() as connection:
            connection.ask(b"version\r\n")
        return server
    return start


@pytest.fixture
def start_on_memif(start_server):
    """The kernel cannot reach a memif, so the Server's own clients use loopback."""
    def start(*flags, **options):
        require_root()
        return start_server(*flags, "--nic", "net_memif0,role=server",
                            "--ip", f"{Network.SERVER_IPV4}/24", udp=True, **options)
    return start


def assert_serves(server):
    exchange_values(server, 12, SIZES)
    with server.udp_socket() as client:
        for request_id in range(16):
            assert udp.ask(client, b"version\r\n", request_id).startswith(b"VERSION ")


@pytest.mark.parametrize("device, options, queues, steering", [
    ("af_xdp", "", 1, "software"),
    ("af_packet", "", 3, "device"),
    ("af_packet", "qpairs=2", 2, "software"),
    ("af_packet", "queues=1", 1, "software"),
])
def test_three_workers_share_the_queues(start_server, device, options, queues, steering):
    server = start_server("-t", 3, wire=device, device_options=options, udp=True)
    assert_serves(server)
    stats = server.stats("net")
    assert (int(stats["nic_queues"]), stats["nic_steering"]) == (queues, steering)
    assert steering == "device" or int(stats["nic_steered"]) > 0
    assert int(stats["device_rx_good_packets"]) >= int(stats["nic_rx_frames"]) > 1000


@pytest.mark.parametrize("flags, offloaded", [((), "yes"), (("--no-offloads",), "no")])
def test_tap_with_and_without_checksum_offload(start_on_tap, flags, offloaded):
    server = start_on_tap("-t", 2, *flags, udp=True)
    assert_serves(server)
    assert server.stats("net")["nic_checksum_offload"] == offloaded


def test_the_device_segments_large_values(start_on_tap):
    server = start_on_tap("-t", 1, prefix=FAULTS)
    with server.network.client.socket() as stream:
        # net_tap segments only what is well below its MTU.
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1200)
        stream.settimeout(30)
        stream.connect(server.address)
        connection = Connection(stream)
        for size in 2500, 70_000, 1_000_000:
            round_trip(connection, size)
    stats = server.stats("net")
    assert int(stats["nic_tx_segmented"]) > 30
    assert stats["nic_tx_dropped_full"] == stats["nic_tx_dropped_refused"] == "0"
    kernel = server.network.client.run("nstat", "-asz", "TcpInCsumErrors").stdout
    assert kernel.split()[2] == "0"


@pytest.mark.parametrize("flags, interface_tso", [
    ((), "off"), ((), "on"), (("--no-offloads",), "off")])
def test_af_xdp_has_the_kernel_segment_large_values(start_server, flags, interface_tso):
    server = start_server("-t", 2, "--ip", f"{Network.SERVER_IPV6}/64", *flags, wire="af_xdp")
    server.network.server.run("ethtool", "-K", "server0", "tx", interface_tso, "tso", interface_tso)
    for host in Network.SERVER_IPV4, Network.SERVER_IPV6:
        before = server.stat("nic_tx_segmented", "net")
        with server.connect(host) as connection:
            for size in 1, 2900, 70_000, 1_000_000:
                round_trip(connection, size)
        assert (server.stat("nic_tx_segmented", "net") > before + 20) == (not flags)
    stats = server.stats("net")
    assert stats["nic_tx_refused"] == stats["nic_tx_dropped_full"] == "0"
    kernel = server.network.client.run("nstat", "-asz", "TcpInCsumErrors").stdout
    assert kernel.split()[2] == "0"


def test_af_xdp_serves_large_values_if_the_kernel_refuses_to_segment(start_server):
    sendmmsg = {"x86_64": 307, "aarch64": 269}[os.uname().machine]
    server = start_server("-t", 1, wire="af_xdp", prefix=[*FORBID_CALL, str(sendmmsg)])
    exchange_values(server, 2, (1_000_000, 1_000_000))
    assert server.stat("nic_tx_refused", "net") > 0
    assert server.stderr.count("refused to segment") == 1


def test_af_xdp_serves_where_packet_sockets_are_forbidden(start_server):
    """As under a copy of the drop-in af-xdp.conf that allows only AF_XDP."""
    socket_call = {"x86_64": 41, "aarch64": 198}[os.uname().machine]
    server = start_server("-t", 2, wire="af_xdp", udp=True,
                          prefix=[*FORBID_CALL, f"{socket_call}:{socket.AF_PACKET:d}"])
    assert_serves(server)
    stats = server.stats("net")
    assert stats["nic_segmentation_offload"] == stats["nic_checksum_offload"] == "no"
    assert stats["nic_tx_refused"] == "0"
    assert server.stderr.count("allow AF_PACKET") == 1


def test_memif_serves_peers_that_come_and_go(start_on_memif):
    # Spinning on one CPU, the worker is likely to be inside the driver when a peer leaves.
    cpu = min(os.sched_getaffinity(0))
    server = start_on_memif("-t", 2, "--busy-poll", prefix=["taskset", "-c", str(cpu)])
    generator = [BUILD / "perf/load/burstcache-load", "--nic", "net_memif0,role=client",
                 "--ip", Network.CLIENT_IPV4, "--server", Network.SERVER_IPV4,
                 "--port", server.port, "--keys", 100, "--connections", 16,
                 "--warm-up-seconds", 0, "--seconds", 0.2]
    for options in ["--fill"], ["--udp"], []:
        result = json.loads(server.run_client(*generator, *options).stdout)
        assert result["replies"] > 0 and result["misses"] == 0
        wait_until(lambda: server.stats("net")["nic_link"] == "down", "the peer to be gone")
    assert server.stat("curr_items") == 100


def test_connections_outlive_a_device_reset(start_on_tap):
    # With offloads, the shim would send net_tap full-sized segments to cut, which it refuses.
    server = start_on_tap("-t", 2, "--no-offloads", prefix=FAULTS)
    with server.connect() as connection:
        for resets in 1, 2:
            server.process.send_signal(ASK_FOR_RESET)
            while int(connection.stats("net")["nic_resets"]) < resets:
                round_trip(connection, 100_000)
    exchange_values(server, 8, SIZES)
    assert server.stderr.count("has been restarted") == 2


def test_service_resumes_after_the_mbufs_run_out(start_server, tmp_path):
    path = str(tmp_path / "operator")
    server = start_server("-t", 1, "-s", path, wire="af_packet", prefix=FAULTS)
    value = value_of(1_000_000)
    with server.connect() as connection, Connection(socket.socket(socket.AF_UNIX)) as operator:
        operator.socket.connect(path)
        operator.set(b"large", value)
        server.process.send_signal(TOGGLE_SHORTAGE)
        wait_until(lambda: "took" in server.stderr, "the mbufs to be taken")
        # Unacknowledged replies hold the few buffers that the worker still has.
        drop_packets(server.network.client, "input", "ip length gt 1000")
        readers = connect_many(server, 60)
        # All at once, or early readers would time out and give their buffers back.
        server.process.send_signal(signal.SIGSTOP)
        for reader in readers:
            reader.send(b"get large\r\n")
        server.process.send_signal(signal.SIGCONT)
        wait_for_counter(operator, "nic_mbuf_shortages")
        server.process.send_signal(TOGGLE_SHORTAGE)
        server.network.client.run("nft", "flush", "ruleset")
        for reader in readers:
            with reader:
                assert reader.read_values() == [(b"large", value)]
        round_trip(connection, 100_000)


@pytest.mark.parametrize("device", ["af_xdp", "af_packet", "tap", "memif"])
def test_idle_workers_rest(start_server, start_on_tap, start_on_memif, device):
    starters = {"tap": start_on_tap, "memif": start_on_memif}
    server = (starters[device]("-t", 1) if device in starters
              else start_server("-t", 1, wire=device))

    def is_idle():
        before = server.cpu_s()
        time.sleep(0.4)
        return server.cpu_s() - before < 0.4 * 0.05

    wait_until(is_idle, "the server to use under 5% of a CPU")
    assert server.stat("nic_rests", "net") > 0


def test_busy_poll_never_rests(start_server):
    server = start_server("-t", 1, "--busy-poll", wire="af_packet")
    before = server.cpu_s()
    wait_until(lambda: server.cpu_s() - before > 0.1, "the worker to spin")
    assert server.stat("nic_rests", "net") == 0


def test_servers_share_a_host_and_start_quietly(start_server):
    servers = [start_server("-t", 1, wire=wire) for wire in ("af_xdp", "af_xdp", "af_packet")]
    for server in servers:
        exchange_values(server, 1, (100,))
    for server in servers:
        server.stop()
        assert not any(noise in server.stderr for noise in ("EAL", "libbpf", "libxdp"))
        assert "xdp" not in server.network.server.run("ip", "link").stdout


def test_starts_again_after_being_killed(start_server, make_network):
    network = make_network("af_xdp")
    start_server("-t", 1, network=network).kill()
    exchange_values(start_server("-t", 1, network=network), 1, (100,))


def test_drops_privileges_once_the_device_is_open(start_server):
    server = start_server("-t", 2, "-u", "nobody", wire="af_xdp")
    assert "Uid:\t65534" in Path(f"/proc/{server.process.pid}/status").read_text()
    exchange_values(server, 4, (5000,))


def test_eal_arguments_replace_ours(start_server):
    server = start_server("-t", 1, "-v", "--eal", "-m 96  --lcores=0@0", wire="af_packet")
    line = next(line for line in server.stderr.splitlines() if "starting DPDK" in line)
    assert line.count("--lcores") == line.count(" -m") == 1 and "-m 96" in line


@pytest.mark.parametrize("flags, advice", [
    (["--nic", "eth0"], "neither a PCI address"),
    (["--nic", "ffff:ff:1f.7"], "no such PCI device; `lspci -D`"),
    (["--nic", "net_af_xdp0"], "write --nic net_af_xdp0,iface=NAME"),
    (["--nic", "net_af_packet0,iface=absent0"], "no interface 'absent0'; `ip link`"),
    (["--nic", "net_af_packet0,iface=server0,queues=x"], "queues= needs a number"),
    (["--nic", "net_af_packet0,iface=server0,qpairs=2"], "lower it or raise -t"),
    (["--nic", "net_af_packet0,iface=server0", "--mtu", 9000], "ip link set server0 mtu 9000"),
    (["--nic", "net_af_xdp0,iface=server0", "--mtu", 9000], "the most is 3498"),
    (["--nic", "net_af_xdp0,iface=server0,start_queue=7"], "has the queues asked for"),
    (["--nic", "net_absent0"], "check the device's name"),
    (["--nic", "net_tap0", "--eal", "--absent"], "with this --eal"),
    (["--nic", "net_tap0", "--capture", "/proc/absent/file"], "name a file that can be written"),
])
def test_an_unusable_device_gets_one_line(start_server, flags, advice):
    server = start_server("-t", 1, wire="af_packet", wait=False,
                          wire_flags=[*map(str, flags), "--ip", "198.18.0.2/24"])
    assert server.wait_for_exit() != 0
    assert advice in server.stderr and server.stderr.count("\n") == 1


def read_capture(path):
    tcpdump = require_program("tcpdump", "tcpdump")
    return Namespace(private=False).run(tcpdump, "-Z", "root", "-nAr", path).stdout


def test_capture_holds_both_directions(start_server, tmp_path):
    path = tmp_path / "frames.pcapng"
    server = start_server("-t", 2, "--capture", path, wire="af_xdp")
    with server.connect() as connection:
        connection.set(b"captured", b"odd-sized value")
        wait_until(lambda: b"STORED" in path.read_bytes(), "the capture to be flushed")
    server.stop()
    text = read_capture(path)
    assert text.count("set captured 0 0 15") == text.count("STORED") == 1
    assert path.stat().st_mode & 0o777 == 0o600


def test_capture_stops_at_its_limit(start_server, tmp_path):
    path = tmp_path / "frames.pcapng"
    server = start_server("-t", 1, "--capture", path, "--capture-limit", 1, wire="af_packet")
    exchange_values(server, 1, (900_000,))
    server.stop()
    assert 1_000_000 < path.stat().st_size <= 1 << 20
    assert "set key0" in read_capture(path)
    assert server.stderr.count("the capture has stopped") == 1


def test_capture_spares_a_file_that_is_not_one(start_server, tmp_path):
    path = tmp_path / "notes"
    path.write_text("precious")
    server = start_server("-t", 1, "--capture", path, wire="af_packet", wait=False)
    assert server.wait_for_exit() != 0 and "is not a capture" in server.stderr
    assert path.read_text() == "precious"
