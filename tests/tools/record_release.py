"""Records what a release does, for the tests in tests/binary/release to replay against every later build.

    python tests/tools/record_release.py BINARY NAME

It reads tests/fixtures/releases/NAME/inputs, and writes the recordings beside that folder. Each line of a recording is
a case: its `name`, what was `given`, and what the release `did`. In what is given, `<<3*ab>>` stands for `ababab`. In
what it did, `<any>` stands for a value, or the end of a text, that varies from run to run, and `{"<has>": [...]}`
for a list with at least those items.
"""

import argparse
import http.client
import json
import os
import re
import shutil
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from release_cases import SERVERS, Case, case, command_cases

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"
ANY = "<any>"
HEADERS = ["content-type", "retry-after", "www-authenticate", "allow"]
VARYING_KEYS = {"time", "created", "inference_time_ms", "latency_ms"}
# The starts of texts whose ends vary from run to run, from machine to machine, or with each field that is added.
VARYING_TEXT = re.compile(
    r"^(chatcmpl-|cmpl-|modr-|classify-|.*unknown field .*, expected |ok +(?:build|cpu|cache|kernels) |ok +fit .*: ).*"
)
# What each request adds to these is recorded with the request.
COUNTERS = ["requests_total", "judgements_total", "violations_total", "cascade_decisions_total"]
SUBCOMMANDS = ["serve", "classify", "eval", "bench", "doctor", "pull", "check-config", "completions"]


def expand(text: str) -> str:
    return re.sub(r"<<(\d+)\*(.*?)>>", lambda match: match[2] * int(match[1]), text)


def stable(value: Any, varying: set[str]) -> Any:
    """Masks what varies from run to run, and rounds the scores."""
    if isinstance(value, dict):
        return {key: ANY if key in varying else stable(item, varying) for key, item in value.items()}
    if isinstance(value, list):
        return [stable(item, varying) for item in value]
    if isinstance(value, float):
        return round(value, 6)
    if isinstance(value, str):
        return VARYING_TEXT.sub(rf"\1{ANY}", value)
    return value


def parse(text: str) -> Any:
    """A JSON object, or else the lines that are not blank, with JSON objects and events parsed."""
    try:
        whole = json.loads(text)
    except ValueError:
        whole = None
    if isinstance(whole, dict):
        return whole

    lines: list[Any] = []
    for line in filter(None, text.splitlines()):
        if line.startswith("data: {"):
            lines.append({"data": json.loads(line.removeprefix("data: "))})
        else:
            lines.append(json.loads(line) if line.startswith("{") else line)
    return lines


def environment() -> dict[str, str]:
    return {
        "PATH": os.environ["PATH"],
        "HF_HUB_OFFLINE": "1",
        "HF_HOME": "hub",
        "SHIELDSERVE_DEVICE": "cpu",
        "KEY_A": "key-a",
        "KEY_B": "key-b",
    }


@contextmanager
def workspace(release: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        shutil.copytree(release / "inputs", folder, dirs_exist_ok=True)
        (folder / "fixtures").symlink_to(FIXTURES)
        yield folder


def write_file(folder: Path, given: dict[str, Any]) -> None:
    (folder / "next").write_text(given["text"])
    (folder / "next").replace(folder / given["file"])


def wait_for(done: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 120
    while not done():
        if time.monotonic() > deadline:
            raise TimeoutError("the server did not get there")
        time.sleep(0.02)


class Server:
    def __init__(self, process: subprocess.Popen[bytes], folder: Path) -> None:
        log = folder / "log"
        wait_for(lambda: '"message":"ready"' in log.read_text() or process.poll() is not None)
        if process.poll() is not None:
            raise RuntimeError(log.read_text())

        self.folder = folder
        self.address = re.findall(r'http://([^"]+)', log.read_text())[0]

    def send(self, path: str, body: bytes | None, headers: dict[str, str]) -> tuple[http.client.HTTPResponse, str]:
        connection = http.client.HTTPConnection(self.address)
        connection.request("GET" if body is None else "POST", path, body, headers)
        response = connection.getresponse()
        text = response.read().decode()
        connection.close()
        return response, text

    def series(self) -> list[tuple[str, dict[str, str], float]]:
        lines = re.findall(r"^shieldserve_(\w+)(?:\{(.*)\})? (\S+)$", self.send("/metrics", None, {})[1], re.M)
        return [(name, dict(re.findall(r'(\w+)="([^"]*)"', labels)), float(value)) for name, labels, value in lines]

    def counts(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for name, labels, value in self.series():
            if name in COUNTERS:
                counts[" ".join([name, *(f"{key}={labels[key]}" for key in sorted(labels))])] += int(value)
        return counts

    def total(self, wanted: str) -> float:
        return sum(value for name, _, value in self.series() if name == wanted)

    def reload(self, given: dict[str, Any]) -> dict[str, Any]:
        before = self.total("config_reloads_total")
        write_file(self.folder, given)
        wait_for(lambda: self.total("config_reloads_total") > before)
        return {"config_valid": self.total("config_valid")}

    def request(self, given: dict[str, Any], request_id: str) -> dict[str, Any]:
        body = given.get("body")
        if body is not None and not isinstance(body, str):
            body = json.dumps(body, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
        payload = None if body is None else expand(body).encode()

        before = self.counts()
        response, text = self.send(given["path"], payload, {"x-request-id": request_id, **given.get("headers", {})})
        counted = sorted((self.counts() - before).elements())

        headers = {name: response.headers[name] for name in HEADERS if name in response.headers}
        if "retry-after" in headers:
            headers["retry-after"] = ANY
        return {"status": response.status, "headers": headers, "body": body_of(given["path"], text), "counted": counted}

    def metrics(self) -> dict[str, Any]:
        types = re.findall(r"^# TYPE shieldserve_(\w+) (\w+)$", self.send("/metrics", None, {})[1], re.M)
        metrics: dict[str, Any] = {name: {"type": kind, "labels": {}} for name, kind in sorted(types)}
        for name, labels, _ in self.series():
            family = name if name in metrics else name.rpartition("_")[0]
            for label, value in labels.items():
                metrics[family]["labels"].setdefault(label, set()).add(value)

        for name, metric in metrics.items():
            # The values of the counters' labels are recorded with each request.
            metric["labels"] = {
                label: ANY if name in COUNTERS else {"<has>": sorted(values)}
                for label, values in sorted(metric["labels"].items())
            }
        return metrics


def body_of(path: str, text: str) -> Any:
    if path in ("/", "/metrics"):
        return ANY
    if path == "/openapi.json":
        return {"paths": {route: outline(methods) for route, methods in json.loads(text)["paths"].items()}}
    return parse(text)


def outline(methods: dict[str, Any]) -> dict[str, Any]:
    return {method: {"responses": dict.fromkeys(one["responses"], ANY)} for method, one in methods.items()}


def record_server(binary: Path, release: Path, arguments: list[str], cases: list[Case]) -> list[Case]:
    with workspace(release) as folder, (folder / "log").open("w") as log:
        command = [str(binary), "serve", "--port", "0", *arguments]
        process = subprocess.Popen(command, cwd=folder, env=environment(), stderr=log)
        try:
            server = Server(process, folder)
            for number, one in enumerate(cases):
                given = one["given"]
                one["did"] = server.reload(given) if "file" in given else server.request(given, f"case-{number}")
            metrics = server.metrics()
        finally:
            process.terminate()
            status = process.wait()
        audit = [json.loads(line) for line in (folder / "audit").read_text().splitlines()]

    for number, one in enumerate(cases):
        one["did"]["audit"] = [line for line in audit if line["request_id"] == f"case-{number}"]
        # Texts that are judged together share tokens, and whichever comes first is charged for them.
        racing = {"computed_tokens"} if len(one["did"]["audit"]) > 1 else set()
        one["did"] = stable(one["did"], VARYING_KEYS | racing)

    whole = {**case("the server", arguments=arguments), "did": {"status": status, "metrics": metrics}}
    return [whole, *cases]


def record_command(binary: Path, release: Path, one: Case) -> Case:
    given = one["given"]
    with workspace(release) as folder:
        if "file" in given:
            write_file(folder, given)
        command = [str(binary), *map(expand, given["arguments"])]
        variables = environment() | given.get("variables", {})
        stdin = given.get("stdin", "")
        ran = subprocess.run(command, cwd=folder, env=variables, input=stdin, capture_output=True, text=True)

    out = parse(ran.stdout.replace(str(folder), "."))
    messages = [line for line in ran.stderr.replace(str(folder), ".").splitlines() if not re.match(r"\d{4}-|$", line)]
    did = {"status": ran.returncode, "out": out, "err": {"<has>": messages}}
    if given["arguments"][0] == "doctor":
        did["out"] = {"<has>": [line for line in out if line.split()[1] not in ("gpu", "token")]}

    racing = {"computed_tokens"} if "--input" in given["arguments"] else set()
    return {**one, "did": stable(did, VARYING_KEYS | racing)}


def record_flags(binary: Path, subcommand: str) -> Case:
    """Each flag's variable, default and possible values."""
    text = subprocess.check_output([binary, subcommand, "-h"], env=environment(), text=True)
    flags = {}
    for block in re.findall(r"^ {2,6}[-<\[].*(?:\n {7,}.*)*", text, re.M):
        usage = block.strip().split("  ")[0]
        words = " ".join(block.split())
        flag: dict[str, Any] = {}
        for key, pattern in {"env": r"\[env: (\w+)", "default": r"\[default: ([^]]*)"}.items():
            if match := re.search(pattern, words):
                flag[key] = match[1]
        if match := re.search(r"\[possible values: ([^]]*)", words):
            flag["values"] = {"<has>": match[1].split(", ")}
        flags[usage] = flag
    return {**case(subcommand, arguments=[subcommand, "-h"]), "did": flags}


def save(path: Path, cases: list[Case]) -> None:
    assert len({one["name"] for one in cases}) == len(cases), f"two cases of {path.name} have one name"
    lines = [json.dumps(one, separators=(",", ":"), ensure_ascii=False) for one in cases]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description="Records what a release does.")
    parser.add_argument("binary", type=Path)
    parser.add_argument("name")
    options = parser.parse_args()
    binary = options.binary.resolve()
    release = FIXTURES / "releases" / options.name

    for name, (arguments, cases) in SERVERS.items():
        save(release / f"{name}.jsonl", record_server(binary, release, arguments, list(cases())))
    save(release / "commands.jsonl", [record_command(binary, release, one) for one in command_cases()])
    save(release / "flags.jsonl", [record_flags(binary, subcommand) for subcommand in SUBCOMMANDS])


if __name__ == "__main__":
    main()
