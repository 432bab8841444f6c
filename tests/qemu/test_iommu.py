"""A guest with an IOMMU: the package, both units, and NICs under vfio-pci."""

import pytest

from guest import MANAGEMENT, NICS
from steps import (CONFIG, add_drop_in, configure, enable_setup, exchange_values, server_status,
                   stop_cleanly)

IOMMU = True
NEW_JOURNAL = "journalctl --sync; journalctl -o cat --cursor-file /run/cursor -u burstcache"


def test_the_default_route_is_refused(guest):
    errors = guest.run(f"burstcache-setup apply --nic {MANAGEMENT.address} --force", status=1)
    assert "carries the default route" in errors
    assert guest.driver(MANAGEMENT) == MANAGEMENT.kernel_driver


def test_the_unit_serves_on_sockets(guest):
    guest.write(CONFIG, f"-l {MANAGEMENT.server_ip}", "-U 11211")
    guest.run("systemctl start burstcache")
    exchange_values(guest, MANAGEMENT)
    stop_cleanly(guest)


def test_the_fixes_that_the_check_names_are_enough(guest):
    configure(guest, NICS["virtio"])
    check = f"burstcache --config {CONFIG} --check"
    for line in guest.run(check, status=1).splitlines():
        if "fix: burstcache-setup apply" in line:
            guest.run(line.partition("fix:")[2] + " --user burstcache")
    guest.run(check)
    guest.run("systemctl start burstcache")
    exchange_values(guest, NICS["virtio"])
    assert "stop it first" in guest.run("burstcache-setup undo", status=1)
    stop_cleanly(guest)


@pytest.mark.parametrize("name, flags", [
    *((name, "") for name in NICS), ("e1000e", "--no-offloads"), ("virtio", "--busy-poll")])
def test_vfio(guest, name, flags):
    nic = NICS[name]
    configure(guest, nic, flags)
    enable_setup(guest, nic)
    guest.run("systemctl start burstcache")
    assert guest.driver(nic) == "vfio-pci"
    assert server_status(guest, "Uid") != "0" and int(server_status(guest, "CapPrm"), 16) == 0
    assert int(server_status(guest, "HugetlbPages")) > 0
    exchange_values(guest, nic)
    stop_cleanly(guest)

    guest.run("systemctl stop burstcache-setup")
    assert guest.driver(nic) == nic.kernel_driver
    assert guest.run("cat /proc/sys/vm/nr_hugepages") == "0"


def configure_virtual_device(guest, driver):
    nic = NICS["virtio"]
    interface = guest.run(f"ls /sys/bus/pci/devices/{nic.address}/virtio*/net")
    guest.run(f"ip link set {interface} up; ethtool -K {interface} gro off rx-gro-hw off")
    guest.network.run("ethtool", "-K", nic.tap, "tx", "off")
    configure(guest, nic, device=f"{driver},iface={interface}")
    return nic


@pytest.mark.parametrize("driver, drop_in", [("net_af_xdp0", "af-xdp.conf"),
                                             ("net_af_packet0", "raw-network.conf")])
def test_a_drop_in_allows_a_virtual_device(guest, driver, drop_in):
    nic = configure_virtual_device(guest, driver)
    add_drop_in(guest, drop_in)
    guest.run("systemctl start burstcache")
    exchange_values(guest, nic)
    stop_cleanly(guest)
    assert "allow AF_PACKET" not in guest.run(NEW_JOURNAL)


def test_af_xdp_serves_under_a_drop_in_without_packet_sockets(guest):
    nic = configure_virtual_device(guest, "net_af_xdp0")
    add_drop_in(guest, "af-xdp.conf")
    guest.run("sed -i 's/ AF_PACKET//' /etc/systemd/system/burstcache.service.d/af-xdp.conf; "
              "systemctl daemon-reload; systemctl start burstcache")
    exchange_values(guest, nic)
    stop_cleanly(guest)
    assert "allow AF_PACKET" in guest.run(NEW_JOURNAL)
