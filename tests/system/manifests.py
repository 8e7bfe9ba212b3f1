"""Does with the files in deploy/ what Docker and a cluster would, but with programs on loopback."""

import json
import re
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote, urlsplit

import yaml
from servers import BINARY, ROOT, call, free_port, provide, redis, run

DEPLOY = ROOT / "deploy"
DOCKERFILE = (ROOT / "Dockerfile.cuda").read_text()
KEY = "a-key"
STORE = "SHIELDSERVE_RATE_LIMIT_STORE"
SCREENED_DEMO = f"""id = "demo"
screen = "{ROOT}/tests/fixtures/demo.screen.json"
screen_audit = 1"""
CASCADE = f"""
[[models]]
id = "second"
path = "{ROOT}/tests/fixtures/like-2b"

[[cascades]]
id = "both"
first = "demo"
second = "second"
"""

# These come from the images' own Dockerfiles. A new version needs a new look at them.
IMAGES = {
    "shieldserve": {
        "port": int(re.search(r"^EXPOSE (\d+)", DOCKERFILE, re.M)[1]),
        "command": json.loads(re.search(r"^CMD (.*)", DOCKERFILE, re.M)[1]),
    },
    "prom/prometheus:v3.5.0": {
        "port": 9090,
        "command": ["--config.file=/etc/prometheus/prometheus.yml", "--storage.tsdb.path=/prometheus"],
    },
    "valkey/valkey:8.1": {"port": 6379},
    "grafana/grafana:12.1.0": {"port": 3000, "provisioning": "/etc/grafana/provisioning"},
}


def load(path):
    return yaml.safe_load(path.read_text())


COMPOSE = load(DEPLOY / "compose.yaml")


def inside(root, text):
    """Moves a container's absolute path, alone or as a flag's value, into the folder that stands for the container."""
    return re.sub(r"(^|=)/", rf"\g<1>{root}/", text, count=1)


def mount(service, root):
    """Fills a folder with what Compose mounts into a service."""
    for volume in service.get("volumes", []):
        source, target = volume.split(":")[:2]
        target = Path(inside(root, target))
        target.parent.mkdir(parents=True, exist_ok=True)

        if source in COMPOSE["volumes"]:
            target.mkdir()
        else:
            assert source.startswith("."), f"the volume {source} is not declared"
            (shutil.copytree if (DEPLOY / source).is_dir() else shutil.copy)(DEPLOY / source, target)

    for config in service.get("configs", []):
        target = Path(inside(root, config["target"]))
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(COMPOSE["configs"][config["source"]]["content"])


def service_at(address):
    """The name of the service that answers at an address of Compose's network."""
    name, port = address.split(":")
    assert int(port) == IMAGES[COMPOSE["services"][name]["image"]]["port"]
    return name


def kustomize(folder, namespace=None, operator=False):
    """The objects of `kubectl apply -k deploy` by kind, after the edits that kustomization.yaml invites."""
    file = shutil.copytree(DEPLOY, folder / "deploy") / "kustomization.yaml"

    if operator:
        file.write_text(file.read_text().replace("# components:", "components:"))
    if namespace:
        file.write_text(yaml.safe_dump(load(file) | {"namespace": namespace}))

    objects = {}
    built = subprocess.check_output([provide("kubectl"), "kustomize", file.parent])
    for one in yaml.safe_load_all(built):
        objects.setdefault(one["kind"], []).append(one)
    return objects


@contextmanager
def container(root, arguments, variables, store_command):
    """Runs the server as a container would, but with demo on the CPU. A screen and a cascade feed the dashboard."""
    for file in root.rglob("shieldserve.toml"):
        file.write_text(file.read_text().replace('id = "google/shieldgemma-2b"', SCREENED_DEMO) + CASCADE)

    port = free_port()
    arguments = ["cpu" if argument == "cuda" else inside(root, argument) for argument in arguments]
    variables = {name: inside(root, value) for name, value in variables.items()}
    variables |= {"HF_HUB_OFFLINE": "1", "SHIELDSERVE_HOST": "127.0.0.1", "SHIELDSERVE_PORT": str(port)}

    # Redis stands for Valkey, whose flags it shares.
    with redis(*store_command[1:]) as store:
        variables[STORE] = f"redis://127.0.0.1:{store.port}"
        with run([BINARY, *arguments], port, "/ready", variables) as server:
            yield server


def compose_server(root):
    service = COMPOSE["services"]["shieldserve"]
    mount(service, root)
    variables = {name: re.sub(r"\$\{.*\}", KEY, value) for name, value in service["environment"].items()}
    store = COMPOSE["services"][service_at(urlsplit(variables[STORE]).netloc)]
    return container(root, service.get("command", IMAGES["shieldserve"]["command"]), variables, store["command"])


def pod_server(root, objects):
    pod = objects["StatefulSet"][0]["spec"]["template"]["spec"]
    [spec] = pod["containers"]
    maps = {one["metadata"]["name"]: one["data"] for one in objects["ConfigMap"]}
    volumes = {volume["name"]: maps[volume["configMap"]["name"]] for volume in pod["volumes"]}

    for mounted in spec["volumeMounts"]:
        folder = Path(inside(root, mounted["mountPath"]))
        folder.mkdir(parents=True)
        for name, text in volumes.get(mounted["name"], {}).items():
            (folder / name).write_text(text)

    variables = {variable["name"]: variable.get("value", KEY) for variable in spec["env"]}
    [store] = objects["Deployment"][0]["spec"]["template"]["spec"]["containers"]
    return container(root, spec["args"], variables, store["args"])


def discovered(objects):
    """What Prometheus's discovery of pods says of the first replica: one target for each port that it declares."""
    [replicas] = objects["StatefulSet"]
    pod = replicas["spec"]["template"]
    meta = {
        "namespace": replicas["metadata"]["namespace"],
        "pod_name": replicas["metadata"]["name"] + "-0",
        "pod_ip": "127.0.0.1",
        "pod_phase": "Running",
    }
    for kind in ("label", "annotation"):
        for name, value in pod["metadata"].get(f"{kind}s", {}).items():
            meta[f"pod_{kind}_{label_name(name)}"] = value
            meta[f"pod_{kind}present_{label_name(name)}"] = "true"

    for spec in pod["spec"]["containers"]:
        for port in spec["ports"]:
            own = meta | {"pod_container_name": spec["name"], "pod_container_port_name": port["name"]}
            labels = {f"__meta_kubernetes_{name}": value for name, value in own.items()}
            yield {"targets": [f"127.0.0.1:{port['containerPort']}"], "labels": labels}


def label_name(name):
    return re.sub(r"\W", "_", name)


def step(*sources, **rest):
    """One step of relabelling, which reads labels of Kubernetes's discovery."""
    return {"source_labels": [f"__meta_kubernetes_{source}" for source in sources], **rest}


def annotation_job():
    """What the job kubernetes-pods of the Helm chart prometheus-community/prometheus does with an IPv4 pod."""
    annotation = "pod_annotation_prometheus_io_"
    steps = [
        step(annotation + "scrape", action="keep", regex="true"),
        step(annotation + "path", regex="(.+)", target_label="__metrics_path__"),
        step("pod_ip", annotation + "port", regex=r"(.+);(\d+)", replacement="$1:$2", target_label="__address__"),
        {"action": "labelmap", "regex": "__meta_kubernetes_pod_label_(.+)"},
        step("namespace", target_label="namespace"),
        step("pod_name", target_label="pod"),
        step("pod_phase", action="drop", regex="Pending|Succeeded|Failed|Completed"),
    ]
    return {"job_name": "kubernetes-pods", "honor_labels": True, "relabel_configs": steps}


def operator_job(monitor):
    """What the job does that Prometheus Operator makes of a PodMonitor."""
    namespace, name, spec = monitor["metadata"]["namespace"], monitor["metadata"]["name"], monitor["spec"]
    [endpoint] = spec["podMetricsEndpoints"]

    # A field that is not translated here must not pass as tested.
    assert set(spec) <= {"selector", "podTargetLabels", "podMetricsEndpoints"}
    assert set(spec["selector"]) == {"matchLabels"}
    assert set(endpoint) <= {"port", "path", "interval"}

    steps = [
        step("namespace", action="keep", regex=namespace),
        step("pod_phase", action="drop", regex="Failed|Succeeded"),
        *(
            step(f"pod_label_{label_name(label)}", action="keep", regex=value)
            for label, value in spec["selector"]["matchLabels"].items()
        ),
        step("pod_container_port_name", action="keep", regex=endpoint["port"]),
        step("namespace", target_label="namespace"),
        step("pod_container_name", target_label="container"),
        step("pod_name", target_label="pod"),
        *(
            step(f"pod_label_{label}", regex="(.+)", target_label=label)
            for label in map(label_name, spec.get("podTargetLabels", []))
        ),
        {"target_label": "job", "replacement": f"{namespace}/{name}"},
        {"target_label": "endpoint", "replacement": endpoint["port"]},
    ]
    path = endpoint.get("path", "/metrics")
    return {"job_name": f"podMonitor/{namespace}/{name}/0", "metrics_path": path, "relabel_configs": steps}


class Prometheus:
    def __init__(self, url):
        self.url = url

    def query(self, query):
        """The labels and value of each series."""
        status, reply = call(f"{self.url}/api/v1/query?query={quote(query)}")
        assert status == 200, (query, reply)
        return [(series["metric"], float(series["value"][1])) for series in reply["data"]["result"]]

    def firing(self):
        """The name and namespace of each alert."""
        return {(labels["alertname"], labels.get("namespace")) for labels, _ in self.query("ALERTS")}


@contextmanager
def prometheus(arguments):
    """Runs Prometheus on a copy of a configuration, edited to scrape each second and to fire without waiting."""
    [file] = [Path(argument.split("=")[1]) for argument in arguments if argument.startswith("--config.file=")]
    config = load(file) | {"global": {"scrape_interval": "1s", "evaluation_interval": "1s"}}
    file.write_text(yaml.safe_dump(config))

    for name in config["rule_files"]:
        rules = load(file.parent / name)
        for group in rules["groups"]:
            for rule in group["rules"]:
                rule.pop("for", None)
        (file.parent / name).write_text(yaml.safe_dump(rules))

    port = free_port()
    with run(["prometheus", *arguments, f"--web.listen-address=127.0.0.1:{port}"], port, "/-/ready") as running:
        yield Prometheus(running.url)


def compose_prometheus(root, server):
    service = COMPOSE["services"]["prometheus"]
    mount(service, root)
    arguments = [inside(root, argument) for argument in service.get("command", IMAGES[service["image"]]["command"])]
    [file] = [Path(argument.split("=")[1]) for argument in arguments if argument.startswith("--config.file=")]

    # This stands for Compose's network.
    config = load(file)
    ports = {"shieldserve": server.port}
    for job in config["scrape_configs"]:
        for group in job["static_configs"]:
            group["targets"] = [f"127.0.0.1:{ports[service_at(target)]}" for target in group["targets"]]
    file.write_text(yaml.safe_dump(config))

    return prometheus(arguments)


class Cluster:
    """One installation in each namespace, each with one pod, and the Prometheus that discovers them."""

    def __init__(self, folder, operator, namespaces):
        self.folder, self.operator = folder, operator
        self.objects = {name: kustomize(folder / name, name, operator) for name in namespaces}

    def pod(self, namespace):
        return pod_server(self.folder / namespace / "pod", self.objects[namespace])

    def schedule(self, servers):
        """Lets Prometheus discover the pods of these namespaces, and no others."""
        groups = [
            group | {"labels": group["labels"] | {"__tmp_port": str(server.port)}}
            for namespace, server in servers.items()
            for group in discovered(self.objects[namespace])
        ]
        (self.folder / "pods.new").write_text(json.dumps(groups))
        (self.folder / "pods.new").replace(self.folder / "pods.json")

    def prometheus(self):
        # The job for annotations runs under the Operator too, since many clusters add one.
        jobs, rules = [annotation_job()], load(DEPLOY / "prometheus/rules.yaml")
        if self.operator:
            jobs += [operator_job(objects["PodMonitor"][0]) for objects in self.objects.values()]
            rules = next(iter(self.objects.values()))["PrometheusRule"][0]["spec"]

        # This stands for the pods' network, where only the image's port leads to the server.
        image_address = rf"127\.0\.0\.1:{IMAGES['shieldserve']['port']}"
        network = [
            {"source_labels": ["__address__"], "regex": image_address, "action": "keep"},
            {"source_labels": ["__tmp_port"], "replacement": "127.0.0.1:$1", "target_label": "__address__"},
        ]
        for job in jobs:
            job["relabel_configs"] += network
            job["file_sd_configs"] = [{"files": ["pods.json"], "refresh_interval": "1s"}]

        file = self.folder / "prometheus.yml"
        file.write_text(yaml.safe_dump({"rule_files": ["rules.yaml"], "scrape_configs": jobs}))
        (self.folder / "rules.yaml").write_text(yaml.safe_dump(rules))
        return prometheus([f"--config.file={file}", f"--storage.tsdb.path={self.folder}/data"])
