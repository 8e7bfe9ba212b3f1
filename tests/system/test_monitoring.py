"""Prometheus, promtool, the manifests and OTLP, against the real binary."""

import json
import re
import signal
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import quote

import yaml
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from servers import BINARY, ROOT, call, free_port, run, shieldserve, wait_for

DEPLOY = ROOT / "deploy"


def queries():
    panels = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
    found = [target["expr"].replace("$__rate_interval", "1m") for panel in panels for target in panel["targets"]]
    for rule in yaml.safe_load((DEPLOY / "prometheus/rules.yaml").read_text())["groups"][0]["rules"]:
        # On a healthy server an alert's comparison filters everything out.
        found.append(rule.get("record") or re.fullmatch(r"(.*) (==|>) [\d.]+", rule["expr"])[1])
    triggers = yaml.safe_load((DEPLOY / "kubernetes/autoscaling.yaml").read_text())["spec"]["triggers"]
    return found + [trigger["metadata"]["query"] for trigger in triggers]


def test_every_query_returns_data_from_a_real_prometheus(tmp_path):
    port, empty = free_port(), set(queries())
    assert len(empty) > 20
    with shieldserve("--model", "demo") as server:
        config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yaml").read_text())
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
        config["scrape_configs"][0]["static_configs"] = [{"targets": [f"127.0.0.1:{server.port}"]}]
        (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
        options = [f"--config.file={tmp_path}/config.yaml", f"--storage.tsdb.path={tmp_path}/data"]
        with run(["prometheus", *options, f"--web.listen-address=127.0.0.1:{port}"], port, "/-/ready") as prometheus:

            def all_answer():
                assert call(f"{server.url}/v1/classify", {"text": "Hello"})[0] == 200
                for query in list(empty):
                    result = call(f"{prometheus.url}/api/v1/query?query={quote(query)}")[1]["data"]["result"]
                    if any(series["value"][1] != "NaN" for series in result):
                        empty.remove(query)
                print(empty)
                return not empty

            wait_for("every query to return data", all_answer, 90)
        metrics = call(f"{server.url}/metrics")[1]
        assert 0 < server.metric("device_busy_seconds_total") <= server.metric("forward_duration_seconds_sum") + 1e-9
    subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)


def test_the_rules_pass_their_unit_tests():
    subprocess.run(["promtool", "test", "rules", "rules.test.yaml"], cwd=DEPLOY / "prometheus", check=True)


def test_the_manifests_and_the_sample_configuration_are_valid():
    validate = Path(sys.executable).with_name("kubernetes-validate")
    result = subprocess.run([validate, "--strict", *(DEPLOY / "kubernetes").iterdir()], capture_output=True, text=True)
    assert result.returncode == 0 and result.stdout.count(" passed for ") == 4, result.stdout
    subprocess.run([BINARY, "check-config", DEPLOY / "shieldserve.toml"], env={"SHIELDSERVE_API_KEY": "a"}, check=True)


def test_a_trace_continues_the_callers():
    spans = []

    class Collector(BaseHTTPRequestHandler):
        def do_POST(self):
            export = ExportTraceServiceRequest.FromString(self.rfile.read(int(self.headers["Content-Length"])))
            spans.extend((self.path, span) for span in export.resource_spans[0].scope_spans[0].spans)
            self.send_response(200)
            self.end_headers()

    trace, parent = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
    with HTTPServer(("127.0.0.1", 0), Collector) as collector:
        threading.Thread(target=collector.serve_forever, daemon=True).start()
        variables = {"OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{collector.server_port}"}
        with shieldserve("--model", "demo", variables=variables) as server:
            call(f"{server.url}/v1/classify", {"text": "private words"}, {"traceparent": f"00-{trace}-{parent}-01"})
            server.process.send_signal(signal.SIGINT)
            assert server.process.wait(60) == 0
        collector.shutdown()
    [(path, span)] = spans
    assert (path, span.name) == ("/v1/traces", "POST /v1/classify")
    assert (span.trace_id.hex(), span.parent_span_id.hex()) == (trace, parent)
    assert "private" not in str(span)
