"""Two replicas behind HAProxy, with the configuration that the docs print."""

import http.client
import json
import re
import signal
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from servers import ROOT, free_port, run, shieldserve, wait_for


def test_restarts_and_reloads_under_load_lose_no_request(tmp_path):
    front, ports, config = free_port(), [free_port(), free_port()], tmp_path / "config.toml"
    balancer = re.search(r"```haproxy\n(.*?)```", (ROOT / "docs/operations.md").read_text(), re.S)[1]
    for name, port in zip((":8080", "node1:8080", "node2:8080"), (front, *ports), strict=True):
        balancer = balancer.replace(f" {name}", f" 127.0.0.1:{port}")
    # Without retries, the balancer cannot hide a dropped request.
    (tmp_path / "haproxy.cfg").write_text(balancer.replace("mode http", "mode http\n    retries 0"))
    config.write_text("[[policies]]\nid = 'default'\nthreshold = 0.5")
    outcomes, stop = [], threading.Event()

    def caller():
        connection = http.client.HTTPConnection("127.0.0.1", front, timeout=60)
        while not stop.wait(0.01) and len(outcomes) < 100_000:
            connection.request("POST", "/v1/classify", json.dumps({"text": "Hello"}))
            reply = connection.getresponse()
            body = reply.read()
            outcomes.append(json.loads(body)["categories"][0]["threshold"] if reply.status == 200 else reply.status)

    with ExitStack() as stack:

        def start(port):
            return stack.enter_context(shieldserve("--model", "demo", "--config", config, port=port))

        replicas = [start(port) for port in ports]
        stack.enter_context(run(["haproxy", "-db", "-f", tmp_path / "haproxy.cfg"], front, "/ready"))
        pool = stack.enter_context(ThreadPoolExecutor(6))
        stack.callback(stop.set)
        callers = [pool.submit(caller) for _ in range(6)]
        for index, port in enumerate(ports):
            wait_for("both to have work", lambda: all(one.metric("requests_total") > 20 for one in replicas))
            replicas[index].process.send_signal(signal.SIGTERM)
            assert replicas[index].process.wait(60) == 0
            replicas[index] = start(port)
        config.write_text("[[policies]]\nid = 'default'\nthreshold = 0.25")
        replicas[0].process.send_signal(signal.SIGHUP)
        wait_for("both to reload", lambda: set(outcomes[-50:]) == {0.25} and replicas[1].metric("requests_total") > 50)
        stop.set()
        for one in callers:
            one.result()
    assert set(outcomes) == {0.5, 0.25}, Counter(outcomes)
