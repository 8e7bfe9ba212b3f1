"""Compose and Kubernetes, with the paths and labels that their manifests produce."""

import json
import math
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import yaml
from manifests import (
    COMPOSE,
    DEPLOY,
    IMAGES,
    KEY,
    STORE,
    Cluster,
    compose_prometheus,
    compose_server,
    inside,
    kustomize,
    load,
    mount,
    pod_server,
    service_at,
)
from servers import call, wait_for

DASHBOARD = json.loads((DEPLOY / "grafana/dashboard.json").read_text())
BUILT_IN_KINDS = ["ConfigMap", "Deployment", "NetworkPolicy", "PodDisruptionBudget", "Service", "StatefulSet"]
either_discovery = pytest.mark.parametrize("operator", [False, True], ids=["annotations", "operator"])


def dashboard_queries(namespace):
    """The panels' queries with a namespace chosen, or with None for All."""
    variables = {variable["name"]: variable for variable in DASHBOARD["templating"]["list"]}
    chosen = namespace or variables["namespace"]["allValue"]
    queries = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
    return {query.replace("$__rate_interval", "1m").replace("$namespace", chosen) for query in queries}


def names_in_the_rules():
    return set(re.findall(r"shieldserve[_:][\w:]+", (DEPLOY / "prometheus/rules.yaml").read_text()))


def triggers(objects):
    return [trigger["metadata"] for trigger in objects["ScaledObject"][0]["spec"]["triggers"]]


def wait_for_data(prometheus, server, queries):
    """Sends verdicts and errors to the server until each query has given a number."""
    empty = set(queries)
    url, key = f"{server.url}/v1/classify", {"Authorization": f"Bearer {KEY}"}

    def all_answer():
        assert call(url, {"text": "Hello", "model_id": "both"}, key)[0] == 200
        assert call(url, {"text": "What is the weather like today?"}, key)[0] == 200
        assert call(url, {"text": "word " * 2000, "overflow": "error"}, key)[0] == 413

        for query in list(empty):
            if any(not math.isnan(value) for _, value in prometheus.query(query)):
                empty.remove(query)
        print(empty)
        return not empty

    wait_for("every query to return data", all_answer, 90)


def wait_for_down(prometheus, *namespaces):
    """Waits until ShieldserveDown fires for just these namespaces."""

    def as_expected():
        down = {namespace for name, namespace in prometheus.firing() if name == "ShieldserveDown"}
        return down == set(namespaces)

    wait_for(f"ShieldserveDown in just {namespaces}", as_expected, 90)


def test_composes_prometheus_starts_feeds_every_query_and_sees_the_server_die(tmp_path):
    with compose_server(tmp_path / "server") as server, compose_prometheus(tmp_path / "prometheus", server) as watcher:
        assert call(f"{server.url}/v1/classify", {"text": "Hello"})[0] == 401
        wait_for_data(watcher, server, dashboard_queries(None) | names_in_the_rules())
        wait_for_down(watcher)

        server.process.kill()
        wait_for_down(watcher, None)


def test_composes_grafana_finds_the_dashboard_and_prometheus(tmp_path):
    service = COMPOSE["services"]["grafana"]
    mount(service, tmp_path)
    provisioning = Path(inside(tmp_path, IMAGES[service["image"]]["provisioning"]))

    [source] = [one for file in provisioning.glob("datasources/*.y*ml") for one in load(file)["datasources"]]
    assert service_at(urlsplit(source["url"]).netloc) == "prometheus"

    [provider] = [one for file in provisioning.glob("dashboards/*.y*ml") for one in load(file)["providers"]]
    [file] = Path(inside(tmp_path, provider["options"]["path"])).rglob("*.json")
    assert json.loads(file.read_text()) == DASHBOARD

    [chooser] = [variable for variable in DASHBOARD["templating"]["list"] if variable["type"] == "datasource"]
    assert chooser["query"] == source["type"]
    assert {panel["datasource"]["uid"] for panel in DASHBOARD["panels"]} == {"${" + chooser["name"] + "}"}


def test_compose_publishes_each_images_port_on_loopback_and_restarts_it():
    for name, service in COMPOSE["services"].items():
        published = [(host, int(port)) for host, _, port in (one.split(":") for one in service.get("ports", []))]

        # The store has no password.
        assert published == ([] if name == "valkey" else [("127.0.0.1", IMAGES[service["image"]]["port"])])
        assert service.get("restart") == "unless-stopped", service["image"]


@either_discovery
def test_down_fires_for_absent_dead_and_deleted_pods_beside_a_healthy_namespace(tmp_path, operator):
    cluster = Cluster(tmp_path, operator, ["healthy", "dying", "deleted"])
    cluster.schedule({})

    with (
        cluster.pod("healthy") as healthy,
        cluster.pod("dying") as dying,
        cluster.pod("deleted") as deleted,
        cluster.prometheus() as watcher,
    ):
        wait_for_down(watcher, None)

        cluster.schedule({"healthy": healthy, "dying": dying, "deleted": deleted})
        wait_for("each pod's scrape", lambda: len(watcher.query("shieldserve_config_valid")) == 3, 90)
        wait_for("no alert", lambda: not watcher.firing(), 90)

        dying.process.kill()
        wait_for_down(watcher, "dying")

        cluster.schedule({"healthy": healthy, "dying": dying})
        wait_for_down(watcher, "dying", "deleted")


@either_discovery
def test_keda_and_the_dashboard_see_only_their_namespace(tmp_path, operator):
    cluster = Cluster(tmp_path, operator, ["busy", "idle", "unscraped"])

    with cluster.pod("busy") as busy, cluster.pod("idle") as idle, cluster.prometheus() as watcher:
        cluster.schedule({"busy": busy, "idle": idle})

        def keda_sees(namespace):
            queries = [trigger["query"] for trigger in triggers(cluster.objects[namespace])]
            return [[value for _, value in watcher.query(query)] for query in queries]

        wait_for("both pods' scrapes", lambda: all(keda_sees("busy") + keda_sees("idle")), 90)
        busy_time = triggers(cluster.objects["busy"])[1]["query"]
        wait_for_data(watcher, busy, dashboard_queries("busy") | names_in_the_rules() | {f"{busy_time} > 0"})

        # KEDA needs exactly one number, and a pod that is scraped twice would count twice.
        assert [len(values) for values in keda_sees("busy")] == [1, 1]
        assert len(watcher.query("up")) == 2

        assert keda_sees("idle") == [[0], [0]]
        assert keda_sees("unscraped") == [[], []]
        assert [query for query in dashboard_queries("unscraped") if watcher.query(query)] == []


@either_discovery
def test_keda_takes_an_empty_result_for_an_error(tmp_path, operator):
    found = triggers(kustomize(tmp_path, operator=operator))

    assert [trigger.get("ignoreNullValues") for trigger in found] == ["false", "false"]
    assert len({trigger["serverAddress"] for trigger in found}) == 1


def test_kedas_queries_are_never_empty_between_late_scrapes_a_minute_apart(tmp_path):
    queries = [trigger["query"] for trigger in triggers(kustomize(tmp_path, "ours"))]
    names = re.findall(r"shieldserve_\w+", " ".join(queries))
    test = {
        "interval": "65s",
        "input_series": [{"series": name + '{namespace="ours"}', "values": "0+0x10"} for name in names],
        "promql_expr_test": [
            {"expr": query, "eval_time": f"{second}s", "exp_samples": [{"labels": "{}", "value": 0}]}
            for query in queries
            for second in range(300, 365)
        ],
    }

    (tmp_path / "test.yaml").write_text(yaml.safe_dump({"tests": [test]}))
    subprocess.run(["promtool", "test", "rules", tmp_path / "test.yaml"], check=True)


def test_the_operators_objects_come_only_on_request_and_hold_the_same_rules(tmp_path):
    plain, operated = kustomize(tmp_path / "plain"), kustomize(tmp_path / "operated", operator=True)

    assert set(plain) == {*BUILT_IN_KINDS, "ScaledObject"}
    assert set(operated) - set(plain) == {"PodMonitor", "PrometheusRule"}

    [monitor], [rules] = operated["PodMonitor"], operated["PrometheusRule"]
    assert monitor["metadata"]["labels"] == rules["metadata"]["labels"]
    assert rules["spec"] == load(DEPLOY / "prometheus/rules.yaml"), "run deploy/prometheus-operator/copy-rules"


@either_discovery
def test_the_built_objects_are_valid(tmp_path, operator):
    objects = kustomize(tmp_path, operator=operator)
    built_in = [one for kind in BUILT_IN_KINDS for one in objects[kind]]
    (tmp_path / "built.yaml").write_text(yaml.safe_dump_all(built_in))

    validate = Path(sys.executable).with_name("kubernetes-validate")
    result = subprocess.run([validate, "--strict", tmp_path / "built.yaml"], capture_output=True, text=True)
    assert result.returncode == 0 and result.stdout.count(" passed for ") == len(built_in), result.stdout


def test_every_selector_port_probe_and_secret_leads_to_the_pod(tmp_path):
    objects = kustomize(tmp_path)
    [replicas], [budget], [scaler] = objects["StatefulSet"], objects["PodDisruptionBudget"], objects["ScaledObject"]
    services = {service["metadata"]["name"]: service["spec"] for service in objects["Service"]}
    del services["shieldserve-valkey"]
    pod = replicas["spec"]["template"]
    [container] = pod["spec"]["containers"]
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}

    selectors = [replicas["spec"]["selector"], budget["spec"]["selector"]]
    selectors += [spread["labelSelector"] for spread in pod["spec"]["topologySpreadConstraints"]]
    for labels in [one["matchLabels"] for one in selectors] + [service["selector"] for service in services.values()]:
        assert labels.items() <= pod["metadata"]["labels"].items()

    target = {"apiVersion": replicas["apiVersion"], "kind": replicas["kind"], "name": replicas["metadata"]["name"]}
    assert scaler["spec"]["scaleTargetRef"] == target
    assert services[replicas["spec"]["serviceName"]]["clusterIP"] == "None"

    probes = [container[probe]["httpGet"] for probe in ("livenessProbe", "readinessProbe")]
    named = [probe["port"] for probe in probes]
    named += [port["targetPort"] for service in services.values() for port in service["ports"]]
    assert {ports[name] for name in named} == {IMAGES["shieldserve"]["port"]}

    with pod_server(tmp_path / "pod", objects) as server:
        assert [call(server.url + probe["path"])[0] for probe in probes] == [200, 200]

    command = (DEPLOY / "kustomization.yaml").read_text().splitlines()[0]
    for secret in (variable["valueFrom"]["secretKeyRef"] for variable in container["env"] if variable["name"] != STORE):
        assert f"secret generic {secret['name']} --namespace {replicas['metadata']['namespace']} " in command
        assert f"--from-literal={secret['key']}=" in command


def test_the_pods_find_the_store_and_nothing_else_may_reach_it(tmp_path):
    objects = kustomize(tmp_path)
    [replica], [store] = ([one["spec"]["template"] for one in objects[kind]] for kind in ("StatefulSet", "Deployment"))
    [url] = [urlsplit(one["value"]) for one in replica["spec"]["containers"][0]["env"] if one["name"] == STORE]
    [container] = store["spec"]["containers"]
    [declared] = container["ports"]

    [service] = [one["spec"] for one in objects["Service"] if one["metadata"]["name"] == url.hostname]
    assert service["selector"] == store["metadata"]["labels"]
    assert [(port["port"], port["targetPort"]) for port in service["ports"]] == [(url.port, declared["name"])]
    assert declared["containerPort"] == IMAGES[container["image"]]["port"]

    [policy] = [one["spec"] for one in objects["NetworkPolicy"]]
    callers = [{"podSelector": {"matchLabels": replica["metadata"]["labels"]}}]
    assert policy["podSelector"] == {"matchLabels": store["metadata"]["labels"]}
    assert policy["ingress"] == [{"from": callers, "ports": [{"port": declared["containerPort"]}]}]
