"""-Y: memcached's mock `set`, and SASL PLAIN."""

import socket

import pytest

from harness import binary, require_path
from harness.binary import Opcode

FORBIDDEN = 0x20
USERS = "# The staff\nalice:wonder land\n\n  bob : b:é  \n#carol:left\n"


def log_in(connection, token):
    return connection.ask(b"set auth 0 0 %d\r\n%s\r\n" % (len(token), token))


def sasl(connection, token, mechanism=b"PLAIN"):
    return binary.ask(connection, binary.request(Opcode.SASL_AUTH, mechanism, token))


@pytest.fixture
def users(tmp_path):
    path = tmp_path / "users"
    path.write_text(USERS)
    return path


def test_text(start_server, wire, users):
    server = start_server("-Y", users, "-vv", wire=wire)
    with server.connect() as client, server.connect() as other:
        for command in b"get k", b"mg k v", b"stats", b"version", b"flush_all", b"shutdown", b"":
            assert client.ask(command + b"\r\n") == b"CLIENT_ERROR unauthenticated\r\n"
        wrong = [b"alice wonder", b"alice wonder land\0", b"bob wonder land", b"#carol left",
                 b"alice", b"alice ", b"", b"alice " + b"x" * 300]
        for token in wrong:
            assert log_in(client, token) == b"CLIENT_ERROR authentication failure\r\n", token
        assert log_in(client, b"x" * 100_000) == b"CLIENT_ERROR unauthenticated\r\n"
        assert log_in(client, b"alice wonder land") == b"STORED\r\n"
        assert client.get(b"auth") is None
        client.set(b"k", b"secret")
        assert other.ask(b"get k\r\n") == b"CLIENT_ERROR unauthenticated\r\n"
        stats = client.stats()
        assert (int(stats["auth_cmds"]), int(stats["auth_errors"])) == (len(wrong) + 1, len(wrong))
    assert "wonder" not in server.stderr


def test_binary(start_server, wire, users):
    server = start_server("-Y", users, wire=wire)
    with server.connect() as client:
        assert binary.ask(client, binary.request(Opcode.SASL_LIST)).value == b"PLAIN"
        for token in b"\0alice\0wrong", b"alice\0wonder land", b"", b"x" * 100_000:
            assert sasl(client, token).status == FORBIDDEN
        assert sasl(client, b"\0alice\0wonder land", b"CRAM-MD5").status == FORBIDDEN
        assert sasl(client, b"\0alice\0wonder land").value == b"Authenticated"
        assert binary.ask(client, binary.set_request(b"k", b"secret")).status == 0
    for opcode, key in (Opcode.GET, b"k"), (Opcode.GETQ, b"k"), (Opcode.STAT, b""):
        with server.connect() as client:
            assert binary.ask(client, binary.request(opcode, key))[1:] == (
                FORBIDDEN, 0, 0, b"", b"", b"Auth failure.")
            assert client.read_to_end() == b""


def test_dalli_logs_in(start_server, users):
    require_path("/usr/share/doc/ruby-dalli", "ruby-dalli")
    server = start_server("-S", "-Y", users)
    script = f"""
        require "dalli"
        cache = Dalli::Client.new("{server.host}:{server.port}", username: "alice",
                                  password: "wonder land", socket_timeout: 30)
        cache.set("k", "v")
        print cache.get("k")"""
    assert server.run_client("ruby", "-e", script).stdout.splitlines()[-1] == "v"


@pytest.mark.parametrize("encoding, newline", [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"),
                                               ("utf-8", "\r")])
def test_file_as_people_save_it(start_server, users, encoding, newline):
    users.write_bytes(USERS[USERS.index("alice"):].replace("\n", newline).encode(encoding))
    server = start_server("-Y", users)
    for token in "alice wonder land", "bob b:é":
        with server.connect() as client:
            assert log_in(client, token.encode()) == b"STORED\r\n"


def test_a_legacy_code_page_gets_a_notice(start_server, users):
    users.write_bytes(("# é\n" + USERS).encode("cp1252"))
    server = start_server("-Y", users)
    assert server.stderr.count("not UTF-8") == 1 and "line 5 is not UTF-8" in server.stderr
    with server.connect() as client:
        assert log_in(client, "bob b:é".encode("cp1252")) == b"STORED\r\n"


@pytest.mark.parametrize("password, notice", [("hunter2  # note", "a # after a space"),
                                              ('"hunter2"', "quotes"), ("hunter#2", None)])
def test_comments_and_quotes_belong_to_the_password(start_server, users, password, notice):
    users.write_text(f"# ours\napp:{password}\n")
    server = start_server("-Y", users)
    assert f"line 2 has {notice}" in server.stderr if notice else server.stderr == ""
    assert "hunter" not in server.stderr
    with server.connect() as client:
        assert log_in(client, b"app hunter2") != b"STORED\r\n"
        assert log_in(client, b"app " + password.encode()) == b"STORED\r\n"


def test_the_sasl_file_of_container_images(start_server, users, wire):
    host = socket.gethostname()
    users.write_text(f"bare:one\nlocal@{host}:two\r\nother@realm:three\nspaced: four\n")
    server = start_server("-S", wire=wire, prefix=["env", f"MEMCACHED_SASL_PWDB={users}"])
    assert "line 4 has spaces" in server.stderr
    with server.connect() as client:
        assert binary.ask(client, binary.request(Opcode.VERSION)).value == b"1.6.45"
        assert binary.ask(client, binary.request(Opcode.GET, b"k")).status == FORBIDDEN
    for user, password, accepted in [
            ("bare", "one", True), (f"bare@{host}", "one", True), ("bare@realm", "one", False),
            ("local", "two", True), (f"local@{host}", "two", True), ("local", "one", False),
            ("other@realm", "three", True), ("other", "three", False),
            ("spaced", " four", True), ("spaced", "four", False)]:
        with server.connect() as client:
            status = sasl(client, f"\0{user}\0{password}".encode()).status
            assert status == (0 if accepted else FORBIDDEN), user


def test_a_sasl_file_without_sasl_gets_a_notice(start_server, users):
    server = start_server(prefix=["env", f"MEMCACHED_SASL_PWDB={users}"])
    assert "no effect without -S" in server.stderr


@pytest.mark.parametrize("text, flags, message", [
    ("alice:one\nhunter2\n", [], "line 2: there is no colon"),
    ("alice:\n", [], "line 1: the user and the password each need"),
    ("a b:hunter2\n", [], "line 1: a user's name cannot hold a space"),
    ("# nobody\n", [], "there is no user"),
    ("a:hunter2\n" * 257, [], "line 257: more than 256 users"),
    (USERS, ["-U", 11211], "UDP cannot be authenticated"),
], ids=["colon", "empty", "space", "nobody", "many", "udp"])
def test_refusals(start_server, users, text, flags, message):
    users.write_text(text)
    server = start_server("-Y", users, *flags, wait=False)
    assert server.wait_for_exit() != 0
    assert message in server.stderr and "hunter2" not in server.stderr
