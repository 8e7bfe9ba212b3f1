"""Replicas that share their rate limits in a real Redis."""

import signal
import subprocess
import urllib.error
import urllib.request
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from threading import Event
from urllib.parse import quote

import pytest
from servers import BINARY, call, free_port, redis, shieldserve, wait_for

PASSWORD = "s3cret/word"
LIMITS = {"ten": 10, "other": 10, "busy": 60_000_000}


def url_of(port, password=PASSWORD):
    return f"redis://:{quote(password, safe='')}@127.0.0.1:{port}/0"


def store(port=None):
    return redis("--requirepass", PASSWORD, port=port)


def command(running, *words):
    options = ["-p", str(running.port), "--no-auth-warning", "-a", PASSWORD]
    return subprocess.check_output(["redis-cli", *options, *words], text=True)


@contextmanager
def replicas(folder, url, count=2):
    """The first has the store in its file, and the others in their environment."""
    tenants = "".join(
        f"[[tenants]]\nid = '{name}'\napi_key_env = 'KEY_{name.upper()}'\nrequests_per_minute = {limit}\n"
        for name, limit in LIMITS.items()
    )
    keys = {f"KEY_{name.upper()}": name for name in LIMITS} | {"RUST_LOG": "trace"}

    with ExitStack() as stack:
        servers = []
        for index in range(count):
            file = folder / f"{index}.toml"
            file.write_text(f"rate_limit_store = '{url}'\n{tenants}" if index == 0 else tenants)
            variables = keys if index == 0 else keys | {"SHIELDSERVE_RATE_LIMIT_STORE": url}
            servers.append(stack.enter_context(shieldserve("--model", "pii", "--config", file, variables=variables)))

        yield servers
        for server in servers:
            assert "s3cret" not in server.log.read_text() + call(f"{server.url}/metrics")[1]


def send(server, tenant, items=1):
    return call(f"{server.url}/v1/classify/batch", {"items": [{"text": "Hello"}] * items}, {"x-api-key": tenant})[0]


def statuses(servers, tenant, count):
    """Sends requests at once, to each replica in turn."""
    with ThreadPoolExecutor(4) as pool:
        return Counter(pool.map(lambda index: send(servers[index % len(servers)], tenant), range(count)))


def wait_for_store(servers, is_up):
    wait_for("the replicas to notice", lambda: all(one.metric("rate_limit_store_up") == is_up for one in servers), 30)


def test_two_replicas_admit_ten_of_twenty_with_one_call_each(tmp_path):
    with store() as shared, replicas(tmp_path, url_of(shared.port)) as servers:
        wait_for_store(servers, True)
        monitor = ["redis-cli", "-p", str(shared.port), "--no-auth-warning", "-a", PASSWORD, "monitor"]
        with subprocess.Popen(monitor, stdout=subprocess.PIPE, text=True) as watcher:
            assert watcher.stdout.readline() == "OK\n"
            found = statuses(servers, "ten", 20)

            command(shared, "echo", "the end")
            lines = []
            while "the end" not in (line := watcher.stdout.readline()):
                lines.append(line)
            watcher.kill()

        assert found == {200: 10, 429: 10}
        assert len([line for line in lines if "rate:ten" in line and " lua]" not in line]) == 20
        assert statuses(servers, "other", 10) == {200: 10}


def test_a_batch_counts_by_its_items_and_a_refusal_costs_nothing_and_says_how_long_to_wait(tmp_path):
    with store() as shared, replicas(tmp_path, url_of(shared.port)) as (first, second):
        wait_for_store([first, second], True)
        assert [send(first, "ten", 7), send(second, "ten", 7), send(second, "ten", 3)] == [200, 429, 200]

        request = urllib.request.Request(f"{first.url}/v1/classify", b'{"text": "a"}', {"x-api-key": "ten"})
        with pytest.raises(urllib.error.HTTPError) as refusal:
            urllib.request.urlopen(request)
        assert 1 <= int(refusal.value.headers["Retry-After"]) <= 6
        assert 0 < int(command(shared, "pttl", "shieldserve:rate:ten")) <= 60_001


def test_the_allowance_refills_by_the_stores_clock(tmp_path):
    with store() as shared, replicas(tmp_path, url_of(shared.port), 1) as servers:
        wait_for_store(servers, True)
        now = int(command(shared, "time").split()[0])

        # With 30 seconds until it is full, half of the allowance is there.
        command(shared, "set", "shieldserve:rate:ten", str((now + 30) * 10**6))
        assert statuses(servers, "ten", 8) == {200: 5, 429: 3}

        # This is what a clock leaves behind that was set back by a day.
        command(shared, "set", "shieldserve:rate:other", str((now + 86_400) * 10**6))
        assert send(servers[0], "other") == 429
        assert int(command(shared, "get", "shieldserve:rate:other")) < (now + 120) * 10**6


def test_killing_and_restarting_the_store_loses_no_request(tmp_path):
    port = free_port()
    has_ended = Event()

    def keep_calling(server):
        seen = Counter()
        while not has_ended.wait(0.005):
            seen[send(server, "busy")] += 1
        return seen

    with store(port) as shared, replicas(tmp_path, url_of(port)) as servers, ThreadPoolExecutor(2) as pool:
        callers = [pool.submit(keep_calling, server) for server in servers]
        try:
            wait_for("calls to the store", lambda: all(one.metric("requests_total") > 5 for one in servers), 30)
            shared.process.kill()
            wait_for("fallbacks", lambda: all(one.metric("rate_limit_fallbacks_total") > 5 for one in servers), 30)
            wait_for_store(servers, False)

            with store(port):
                wait_for_store(servers, True)
                has_ended.set()
                assert [set(caller.result()) for caller in callers] == [{200}, {200}]
                assert statuses(servers, "ten", 20) == {200: 10, 429: 10}
        finally:
            has_ended.set()


def test_a_store_that_hangs_leaves_each_replica_what_it_had_not_spent(tmp_path):
    with store() as shared, replicas(tmp_path, url_of(shared.port)) as (first, second):
        wait_for_store([first, second], True)
        assert send(first, "ten", 6) == 200

        shared.process.send_signal(signal.SIGSTOP)
        assert statuses([first], "ten", 6) == {200: 4, 429: 2}
        assert statuses([second], "ten", 12) == {200: 10, 429: 2}
        assert "did not answer within 40ms" in first.log.read_text()
        assert (first.metric("rate_limit_store_up"), first.metric("rate_limit_fallbacks_total")) == (0, 6)

        shared.process.send_signal(signal.SIGCONT)
        wait_for_store([first, second], True)


def test_a_store_that_cannot_be_written_counts_as_down_and_one_that_lost_its_script_does_not(tmp_path):
    with store() as shared, replicas(tmp_path, url_of(shared.port)) as servers:
        wait_for_store(servers, True)
        command(shared, "script", "flush")
        assert statuses(servers, "ten", 20) == {200: 10, 429: 10}

        command(shared, "config", "set", "maxmemory", "1")
        wait_for_store(servers, False)
        assert "OOM" in servers[0].log.read_text()


@pytest.mark.parametrize("fault", ["absent", "wrong password", "repeats the password"])
def test_a_server_starts_without_its_store_and_says_why(tmp_path, fault):
    with ExitStack() as stack:
        port = free_port()
        if fault == "wrong password":
            stack.enter_context(redis("--requirepass", "another", port=port))
        elif fault == "repeats the password":
            stack.enter_context(redis("--rename-command", "AUTH", "", port=port))

        [server] = stack.enter_context(replicas(tmp_path, url_of(port), 1))
        assert f"the rate limit store 127.0.0.1:{port} is down" in server.log.read_text()
        assert statuses([server], "ten", 12) == {200: 10, 429: 2}


def certificate(folder, name):
    """Makes one that vouches for itself, and returns its file and its key's."""
    file, key = folder / f"{name}.crt", folder / f"{name}.key"
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"]
    extensions = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    subprocess.run([*request, *extensions, "-out", file, "-keyout", key], check=True, capture_output=True)
    return file, key


def test_tls_reaches_only_a_store_whose_certificate_is_trusted(tmp_path, monkeypatch):
    port = free_port()
    url = url_of(port).replace("redis:", "rediss:")
    trusted, key = certificate(tmp_path, "store")
    tls = ["--tls-port", port, "--tls-cert-file", trusted, "--tls-key-file", key, "--tls-auth-clients", "no"]

    with redis("--requirepass", PASSWORD, *tls):
        monkeypatch.setenv("SSL_CERT_FILE", str(trusted))
        with replicas(tmp_path, url) as servers:
            wait_for_store(servers, True)
            assert statuses(servers, "ten", 20) == {200: 10, 429: 10}

        monkeypatch.setenv("SSL_CERT_FILE", str(certificate(tmp_path, "stranger")[0]))
        with replicas(tmp_path, url, 1) as [server]:
            assert server.metric("rate_limit_store_up") == 0
            assert "certificate" in server.log.read_text()


@pytest.mark.parametrize("url", ["http://:s3cret@127.0.0.1", "redis://user:1#s3cret@127.0.0.1", "s3cret"])
def test_a_malformed_url_is_refused_without_being_shown(tmp_path, url):
    (tmp_path / "config.toml").write_text(f"\nrate_limit_store = '{url}'")
    for arguments, variables, words in [
        (["check-config", tmp_path / "config.toml"], {}, "line 2: rate_limit_store"),
        (["serve", "--model", "pii", "--rate-limit-store", url], {}, "rate_limit_store"),
        (["serve", "--help"], {"SHIELDSERVE_RATE_LIMIT_STORE": url}, "--rate-limit-store"),
    ]:
        result = subprocess.run([BINARY, *arguments], env=variables, capture_output=True, text=True, timeout=60)
        assert words in result.stdout + result.stderr
        assert "s3cret" not in result.stdout + result.stderr
