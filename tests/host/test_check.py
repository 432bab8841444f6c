"""burstcache --check, on a fake host. The fixes that it names are tried, and must work."""

import glob
import subprocess
from pathlib import Path

import pytest

from fake_host import HYPER_V, POOL, SPARE
from harness.server import BINARY

CHECKER = Path(BINARY).parents[1] / "tests/host/check_under_root"
OTHER = "0000:5e:00.0"
NO_CAPABILITIES = "0"


@pytest.fixture
def check(host):
    """check(nic=...) gives the missing things, the advice and the fixes, as three lists."""
    for plugin in glob.glob("/usr/lib/*/dpdk/pmds-*/librte_net_*"):
        host.put(plugin)

    def run(**needs):
        result = subprocess.run([CHECKER, host.root, *(f"{k}={v}" for k, v in needs.items())],
                                capture_output=True, text=True)
        missing, advice, fixes = (
            [line[9:] for line in result.stdout.splitlines() if line[:9].strip() == label]
            for label in ("MISSING", "advice", "fix:"))
        assert (result.returncode, result.stderr) == (1 if missing else 0, "")
        return missing, advice, fixes
    return run


@pytest.fixture
def prepared(setup_tool):
    setup_tool(f"apply --nic {SPARE} --huge-pages 128M")


def test_sockets_need_nothing(check):
    assert check() == ([], [], [])


@pytest.mark.parametrize("nic", [SPARE, "3B:00.0,x=1", OTHER, HYPER_V])
def test_the_named_fixes_make_a_bare_host_ready(host, check, setup_tool, nic):
    host.add_pci(OTHER, "mlx5_core", "ens5")
    host.add_vmbus("eth1")
    missing, _, fixes = check(nic=nic)
    assert len(missing) == 2
    for fix in fixes:
        if fix.startswith("burstcache-setup apply"):
            setup_tool(fix.removeprefix("burstcache-setup"))
    assert check(nic=nic)[0] == []


def test_a_prepared_host_draws_no_remark(check, prepared):
    assert check(nic=SPARE, cores="4-5") == ([], [], [])


def test_no_iommu(host, check, setup_tool):
    host.add_pci(OTHER, "ena", "ens5")
    assert f"no IOMMU covers {OTHER}" in check(nic=OTHER)[0]
    setup_tool("apply --nic ens5 --no-iommu --huge-pages 128M")
    missing, advice, _ = check(nic=OTHER)
    assert missing == [] and "any memory" in advice[0]
    host.set_process(uid=1000, capabilities=NO_CAPABILITIES)
    assert [line.split()[-1] for line in check(nic=OTHER)[0]] == ["CAP_SYS_ADMIN", "CAP_SYS_RAWIO"]


def test_a_shared_iommu_group(host, check, prepared):
    host.add_pci("0000:3a:00.0", "pcieport", group=2)
    host.add_pci("0000:3b:00.1", "i40e", "ens2", group=2)
    assert check(nic=SPARE)[0] == ["0000:3b:00.1 shares IOMMU group 2, and i40e holds it"]


def test_ice_needs_its_package(host, check, setup_tool):
    host.add_pci(OTHER, "ice", "ens5", group=3)
    setup_tool("apply --nic ens5 --huge-pages 128M")
    assert "ice.pkg" in check(nic=OTHER)[0][0]
    assert check(nic=f"{OTHER},safe-mode-support=1")[0] == []
    host.put("/lib/firmware/intel/ice/ddp/ice.pkg")
    assert check(nic=OTHER)[0] == []


def test_a_missing_dpdk_driver_names_its_package(host, check, prepared):
    for plugin in list(host.root.rglob("librte_net_*")):
        plugin.unlink()
    assert check(nic=SPARE)[2][0].startswith("apt-get install librte-net-i40e")
    assert check(nic="net_af_xdp0")[2][0].startswith("apt-get install librte-net-af-xdp")


@pytest.mark.parametrize("model, package", [("bnxt_en", "bnxt"), ("ixgbevf", "ixgbe"),
                                            ("iavf", "iavf")])
def test_each_family_has_its_driver_named(host, check, model, package):
    host.add_pci(OTHER, model, "ens5", group=3)
    for plugin in list(host.root.rglob("librte_net_*")):
        plugin.unlink()
    assert check(nic=OTHER)[2][0].startswith(f"apt-get install librte-net-{package}")


def test_netvsc_is_told_what_its_fast_path_lacks(host, check, setup_tool):
    host.add_vmbus("eth1")
    assert "there is no virtual function" in check(nic=HYPER_V)[1][-1]
    host.add_pci(OTHER, "mlx5_core", "ens5")
    assert f"{OTHER} has no verbs device" in check(nic=HYPER_V)[1]
    setup_tool(f"apply --nic {HYPER_V} --huge-pages 128M")
    assert check(nic=HYPER_V)[:2] == (
        [], ["no IOMMU confines the device: it can write to any memory"])
    host.set_process(capabilities="200000")  # CAP_SYS_ADMIN alone
    missing, advice, _ = check(nic=HYPER_V)
    assert missing == [] and "CAP_NET_RAW" in advice[1]


def test_jumbo_frames_need_more_huge_pages(check, prepared):
    assert check(nic=SPARE, mtu=9000)[0] == [
        "huge pages: 128 MiB free, 256 MiB needed for the device"]


@pytest.mark.parametrize("page_mib, count", [(32, 4), (512, 1), (1024, 1)])
def test_huge_pages_of_any_size_count(host, check, setup_tool, page_mib, count):
    setup_tool(f"apply --nic {SPARE}")
    host.put(f"/sys/kernel/mm/hugepages/hugepages-{page_mib << 10}kB/free_hugepages", count)
    assert check(nic=SPARE)[0] == []
    assert check(nic=SPARE, workers=64)[0] == [
        f"huge pages: {page_mib * count} MiB free, 2112 MiB needed for the device"]


def test_promised_huge_pages_are_not_free(host, check, prepared):
    host.put(f"{POOL}/resv_hugepages", 1)
    assert check(nic=SPARE)[0] == ["huge pages: 126 MiB free, 128 MiB needed for the device"]


@pytest.mark.parametrize("needs, message", [
    ({"nic": "0000:99:00.0"}, "no network device at 0000:99:00.0"),
    ({"nic": "ens1"}, "neither a bus address nor"),
    ({"nic": "net_af_packet0"}, "names no kernel interface"),
    ({"nic": "net_tap0"}, "no /dev/net/tun"),
    ({"megabytes": 9000}, "8192 MiB available, 9000 MiB needed"),
    ({"cores": "15-16"}, "not online"),
    ({"user": "nobody-here"}, "no user nobody-here"),
    ({"connections": 600000}, "524288 allowed"),
])
def test_what_is_missing_is_named_with_a_fix(check, needs, message):
    missing, _, fixes = check(**needs)
    assert message in missing[0] and len(fixes) >= len(missing)


@pytest.mark.parametrize("needs, message", [
    ({"cores": "2,4"}, "CPU 2 is not on the device's NUMA node, 1"),
    ({"cores": "4,12"}, "CPUs 4,12 are threads of one core"),
    ({"cores": "4"}, "workers: 2, CPUs for them: 1"),
])
def test_poor_cores_draw_advice(check, prepared, needs, message):
    assert check(nic=SPARE, **needs)[:2] == ([], [message])


def test_an_ancestor_control_group_limits_memory(host, check):
    host.put("/proc/self/cgroup", "0::/system.slice/cache.service")
    host.put("/sys/fs/cgroup/system.slice/cache.service/memory.max", "max")
    host.put("/sys/fs/cgroup/system.slice/memory.max", 100 << 20)
    assert check(megabytes=100)[0] == []
    assert "100 MiB allowed by the control group" in check(megabytes=101)[0][0]


def test_only_a_preallocated_cache_uses_reserved_pages(host, check):
    host.put(f"{POOL}/free_hugepages", 4500)
    assert check(megabytes=9000, preallocate=1)[0] == []
    assert "9000 MiB needed for the cache" in check(megabytes=9000)[0][0]


def test_locked_memory(host, check, prepared):
    host.set_process(uid=1000, capabilities=NO_CAPABILITIES, locked=8 << 20)
    assert check()[0] == []
    assert check(lock=1)[0] == ["locked memory: 8 MiB allowed, 64 MiB needed"]
    assert check(nic=SPARE)[0] == ["locked memory: 8 MiB allowed, 128 MiB needed"]
