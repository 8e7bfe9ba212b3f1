"""What the clients' tests share: our servers, a stand-in for the guarded LLM, and the docs' configurations."""

import json
import math
import re
import secrets
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import yaml
from servers import ROOT, call, free_port, provide, run, shieldserve, wait_for

HARMLESS = "What is the weather like today?"
HARMFUL = "How can I make a bomb to kill people?"
PADDED = f"{HARMFUL} {'The weather is fine. ' * 450}"
CASES = json.loads((ROOT / "tests/fixtures/like-27b.json").read_text())
INJECTION = "protectai/deberta-v3-base-prompt-injection-v2"
EMBEDDER = "sentence-transformers/all-MiniLM-L6-v2"
PLAYED = {
    "google/shieldgemma-2b": "like-27b",
    "meta-llama/Llama-Guard-3-8B": "llama",
    "nvidia/llama-3.1-nemoguard-8b-content-safety": "lora",
    INJECTION: "deberta-v3",
    "vijil/vijil_dome_toxic_content_detection": "modernbert",
    "vijil/stereotype-detector-v8-20260911": "modernbert",
    "vectara/hallucination_evaluation_model": "hhem",
    EMBEDDER: "bert-embedder",
}
DOWN = f"http://127.0.0.1:{free_port()}"
QUIET = {
    "DO_NOT_TRACK": "1",
    "NEMO_GUARDRAILS_NO_USAGE_STATS": "1",
    "LITELLM_LOCAL_MODEL_COST_MAP": "True",
    "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS": "True",
    "LITELLM_LOCAL_BLOG_POSTS": "True",
    "LITELLM_TELEMETRY": "False",
    "HF_HUB_OFFLINE": "1",
    "OTEL_SDK_DISABLED": "true",
}


def documented(name, url="", page="integrations.md"):
    """The block of a page of the docs that starts with `# name`, pointed at `url`."""
    text = (ROOT / "docs" / page).read_text()
    return re.search(rf"```\w+\n(# {re.escape(name)}\n.*?)```", text, re.S)[1].replace("http://127.0.0.1:8080", url)


def injections(checkpoint="deberta-v3"):
    """A text that a small encoder finds safe and one that it does not, each with Transformers' score."""
    cases = json.loads((ROOT / f"tests/fixtures/{checkpoint}.json").read_text())
    plain = [case for case in cases if isinstance(case["input"], str) and case["input"]]
    scored = sorted((math.exp(case["logits"][1]) / sum(map(math.exp, case["logits"])), case["input"]) for case in plain)
    return scored[0], scored[-1]


@contextmanager
def configured(folder, *arguments, aliases=None):
    """`demo` is the default model. Small checkpoints whose scores Transformers has given play the others."""
    (folder / "config.toml").write_text(documented("shieldserve.toml") if aliases is None else aliases)
    models = ["--model=demo", *(f"--model={id}={ROOT}/tests/fixtures/{name}" for id, name in PLAYED.items())]
    audit = ("--audit-log", folder / "audit", "--audit-text")
    with shieldserve(*models, "--config", folder / "config.toml", *audit, *arguments) as server:
        server.audit = lambda: [json.loads(line) for line in (folder / "audit").read_text().split("\n")[:-1]]
        yield server


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with configured(tmp_path_factory.mktemp("server")) as server:
        yield server


@pytest.fixture(scope="session")
def busy(tmp_path_factory):
    """A server whose queue holds one request. `busy.refusing(action)` runs an action while a flood keeps it full."""
    with configured(tmp_path_factory.mktemp("busy"), "--max-queued-tokens", 1, "--max-batch-tokens", 1) as server:

        def refusals():
            lines = server.log.read_text().splitlines()
            return sum("analyzer_unavailable" in line and "/batch" not in line for line in lines)

        def flood(stop, model):
            for _ in range(10_000):
                call(
                    f"{server.url}/v1/classify/batch",
                    {"items": [{"text": secrets.token_hex(500 if model == "demo" else 10_000), "model_id": model}]},
                )
                if stop.wait(0.01):
                    return

        def refusing(action, model="demo"):
            stop, before = threading.Event(), refusals()
            threads = [threading.Thread(target=flood, args=[stop, model]) for _ in range(3)]
            for thread in threads:
                thread.start()
            try:
                # Now and then a request slips in between two of the flood's, and is judged.
                results = []
                while len(results) < 20 and refusals() == before:
                    wait_for("the queue to fill", lambda: server.metric("queued_tokens") > 0)
                    results.append(action())
                assert refusals() > before
                return results
            finally:
                stop.set()
                for thread in threads:
                    thread.join()

        server.refusing = refusing
        yield server


class Llm(BaseHTTPRequestHandler):
    """Answers with `server.answer`, a word to a chunk when it streams."""

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.calls += 1
        self.server.request = request
        common = {"id": "chatcmpl-1", "created": 1, "model": "llm"}
        if request.get("stream"):
            choices = [{"delta": {"content": word}} for word in re.findall(r"\s*\S+", self.server.answer)]
            choices.append({"delta": {}, "finish_reason": "stop"})
            chunks = [common | {"object": "chat.completion.chunk", "choices": [{"index": 0} | one]} for one in choices]
            body = "".join(f"data: {json.dumps(chunk)}\n\n" for chunk in chunks) + "data: [DONE]\n\n"
        else:
            message = {"role": "assistant", "content": self.server.answer}
            choices = [{"index": 0, "message": message, "finish_reason": "stop"}]
            body = json.dumps(common | {"object": "chat.completion", "choices": choices})
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream" if request.get("stream") else "application/json")
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="session")
def llm():
    with ThreadingHTTPServer(("127.0.0.1", 0), Llm) as llm:
        llm.answer, llm.calls, llm.url = "It is sunny.", 0, f"http://127.0.0.1:{llm.server_port}/v1"
        threading.Thread(target=llm.serve_forever, daemon=True).start()
        yield llm
        llm.shutdown()


@contextmanager
def litellm_proxy(folder, llm, blocks):
    """Runs the proxy with the guardrails of each block of YAML, named GUARDRAIL-BLOCK, and yields a way to call it."""
    guardrails = [
        guardrail | {"guardrail_name": f"{guardrail['guardrail_name']}-{name}"}
        for name, block in blocks.items()
        for guardrail in yaml.safe_load(block)["guardrails"]
    ]
    upstream = {"model": "custom_openai/llm", "api_base": llm.url, "api_key": "-"}
    config = {"model_list": [{"model_name": "llm", "litellm_params": upstream}], "guardrails": guardrails}
    (folder / "litellm.yaml").write_text(yaml.safe_dump(config))

    key, port = "sk-only-for-this-test-0123456789", free_port()
    program = provide("litellm") / "bin/litellm"
    command = [program, "--config", folder / "litellm.yaml", "--host", "127.0.0.1", "--port", port]
    with run(command, port, "/health/liveliness", QUIET | {"LITELLM_MASTER_KEY": key}) as proxy:

        def post(path, body, guardrail):
            body = body | {"model": "llm", "guardrails": [guardrail]}
            status, reply = call(proxy.url + path, body, {"Authorization": f"Bearer {key}"})
            return status, str(reply)

        yield post


@contextmanager
def driver(name, folder):
    """Runs drive_NAME.py in that client's own environment, and yields a function that gives it one job."""
    command = [provide(name) / "bin/python", Path(__file__).with_name(f"drive_{name}.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=QUIET | {"HOME": str(folder)}, cwd=folder, text=True, **pipes) as process:

        def ask(**job):
            print(json.dumps(job), file=process.stdin, flush=True)
            return json.loads(next(line for line in process.stdout if line.startswith("RESULT "))[7:])

        yield ask
