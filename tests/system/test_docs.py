"""Follows the docs as a reader would: each page's blocks in order, in a folder of its own.

- An `sh` block is run. If its last line starts a server, that server runs until the page ends or starts another.
- A `json` or `text` block after an `sh` block shows what that printed, or a part of it.
- A `toml` block is a configuration file, which is checked, or a descriptor, which is loaded.
- A block is saved as a file if its first line is `# NAME`, or if the text before it ends in "Save this as `NAME`:".

Small checkpoints stand in for the real ones, and the CPU for a GPU. Any other block must be listed in NOT_RUN.
"""

import json
import os
import re
import shutil
import subprocess
from contextlib import ExitStack
from dataclasses import dataclass
from fnmatch import fnmatch

import pytest
from servers import BINARY, ROOT, call, free_port, run

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "models/demo/README.md", *sorted(ROOT.glob("docs/*.md"))]
FIXTURES = ROOT / "tests/fixtures"

# Each key is a pattern for a block's language and first line.
NOT_RUN = {
    "sh cargo install *": "It needs a release build with CUDA.",
    "sh uvx maturin *": "It needs a release build. test_packages.py makes a wheel of the tests' build.",
    "sh pip install *": "It needs that wheel. test_packages.py runs both commands.",
    "sh cargo build *": "It needs a release build with CUDA.",
    "sh *cargo bench*": "It needs a release build.",
    "sh *benches/serving.py *": "It needs a release build.",
    "sh benches/race/run *": "It needs a release build, and it installs the peers.",
    "sh *deploy/first-gpu-run": "It needs a GPU and a token.",
    "sh *docker *": "It needs Docker. test_manifests.py starts Compose's services without it.",
    "sh kubectl *": "It needs a cluster. test_manifests.py builds and validates the manifests.",
    "sh *models/demo/train.py *": "It needs the training data, which is not in the repository.",
    "sh shieldserve calibrate *": "It needs a sample of traffic. tests/binary/screen.rs calibrates on its own.",
    "text Prompts: *": "It is the output of calibrate.",
    "sh *benches/projections.py": "It needs softgpu and a release build with CUDA.",
    "rust *": "It needs a build.",
    "haproxy defaults": "test_rolling_restart.py runs it.",
    "toml # dome*.toml": "tests/clients runs it in Dome.",
    "yaml # nemo-*.yml": "tests/clients runs it in NeMo Guardrails.",
    "yaml # litellm*.yaml": "tests/clients runs it in LiteLLM.",
    "python # sdk.py": "tests/clients/test_openai.py runs it.",
    "python # vllm.py": "tests/clients/test_openai.py runs it.",
    "python # hooks.py": "tests/clients/test_openai.py runs it.",
}

# The small checkpoint that stands in for each model of the Hub, and for each folder of /models.
HUB_MODELS = {
    "google/shieldgemma-2b": "like-27b",
    "google/shieldgemma-9b": "like-27b",
    "protectai/deberta-v3-base-prompt-injection-v2": "deberta-v3",
    "answerdotai/ModernBERT-base": "modernbert",
    "vijil/prompt-harmfulness-detector": "modernbert",
    "vijil/vijil_dome_toxic_content_detection": "modernbert",
    "vijil/stereotype-detector-v8-20260911": "modernbert",
    "dslim/bert-base-NER": "bert-tagger",
    "openai-community/gpt2-large": "gpt2",
    "sentence-transformers/all-MiniLM-L6-v2": "bert-embedder",
    "vectara/hallucination_evaluation_model": "hhem",
    "openai/gpt-oss-safeguard-20b": "gpt-oss",
}
FOLDERS = {"shieldgemma-2b": "like-27b", "spam": "modernbert", "my-guard": "llama"}

# The docs show scores to three places.
SCORE_TOLERANCE = 0.0006
VARYING_KEYS = {"inference_time_ms"}

PRELUDE = """
set -euo pipefail
curl() { command curl --silent --show-error --noproxy '*' --write-out '%{stderr}status %{http_code}\\n' "$@"; }

# `classify` exits with 1 when it flags a text, which is not a failure.
shieldserve() { "$BINARY" "$@" || [[ $? == 1 && $1 == classify ]]; }
"""

FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.S | re.M)


@dataclass
class Block:
    language: str
    text: str
    file_name: str | None

    @property
    def title(self):
        return f"{self.language} {self.text.splitlines()[0]}"


def blocks(page):
    markdown = page.read_text()
    found = []
    for fence in FENCE.finditer(markdown):
        in_first_line = re.match(r"# ([\w-]+\.\w+)\b", fence[2])
        in_text_before = re.search(r"Save this as `([^`]+)`:\s*\Z", markdown[: fence.start()])
        name = in_first_line or in_text_before
        found.append(Block(fence[1], fence[2], name[1] if name else None))
    return found


def prose(page):
    return FENCE.sub("", page.read_text())


def page_id(page):
    return str(page.relative_to(ROOT))


def assert_shows(shown, printed, place):
    """Everything in the JSON that the docs show is in the JSON that was printed."""
    if isinstance(shown, dict):
        assert shown.keys() <= printed.keys(), place
        for key in shown.keys() - VARYING_KEYS:
            assert_shows(shown[key], printed[key], f"{place}.{key}")
    elif isinstance(shown, list):
        assert len(shown) == len(printed), place
        for index, item in enumerate(shown):
            assert_shows(item, printed[index], f"{place}[{index}]")
    elif isinstance(shown, float):
        assert printed == pytest.approx(shown, abs=SCORE_TOLERANCE), place
    else:
        assert printed == shown, place


def fill_hub_cache(home):
    commit = "0" * 40
    for model, fixture in HUB_MODELS.items():
        repository = home / "hub" / f"models--{model.replace('/', '--')}"
        shutil.copytree(FIXTURES / fixture, repository / "snapshots" / commit)
        (repository / "refs").mkdir()
        (repository / "refs/main").write_text(commit)


class Terminal:
    """A reader's shell, with its folder, its exported variables and the server that it has started."""

    def __init__(self, folder, servers):
        self.folder = folder
        self.servers = servers
        self.port = free_port()
        self.variables = {
            "PATH": os.environ["PATH"],
            "BINARY": str(BINARY.resolve()),
            "HF_HOME": str(folder / "huggingface"),
            "HF_HUB_CACHE": str(folder / "huggingface/hub"),
            "HF_HUB_OFFLINE": "1",
            "SHIELDSERVE_DEVICE": "cpu",
            "SHIELDSERVE_PORT": str(self.port),
        }

        fill_hub_cache(folder / "huggingface")
        shutil.copy(FIXTURES / "demo.screen.json", folder / "screen.json")
        for name, fixture in FOLDERS.items():
            shutil.copytree(FIXTURES / fixture, folder / "models" / name)

    def adapt(self, text):
        """Points a block at this test's binary, port, device and models."""
        text = text.replace("cargo run --release --locked --", "shieldserve")
        text = text.replace("localhost:8080", f"127.0.0.1:{self.port}")
        text = re.sub(r"--device cuda\S*", "--device cpu", text)
        return re.sub(r"(?<=[ \"])/models/", f"{self.folder}/models/", text)

    def save(self, name, text):
        (self.folder / name).write_text(self.adapt(text))

    def execute(self, script):
        """Runs a script to its end, and keeps what it exports."""
        command = ["bash", "-c", f"{PRELUDE}\n{script}\nenv -0 > exported"]
        result = subprocess.run(
            command, cwd=self.folder, env=self.variables, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        assert result.returncode == 0, f"{script}\n{result.stdout}\n{result.stderr}"

        exported = (self.folder / "exported").read_text().rstrip("\0").split("\0")
        self.variables = dict(entry.split("=", 1) for entry in exported)
        return result

    def serve(self, line):
        self.servers.close()
        script = f'cd "{self.folder}" && exec "$BINARY" {line.removeprefix("shieldserve ")}'
        self.servers.enter_context(run(["bash", "-c", script], self.port, "/ready", self.variables))

    def type_in(self, text, shown):
        """Runs an `sh` block. `shown` is the block that shows its output, if there is one."""
        *earlier_lines, last_line = self.adapt(text).splitlines()
        if last_line.startswith("shieldserve serve"):
            self.execute("\n".join(earlier_lines))
            self.serve(last_line)
            return

        result = self.execute(self.adapt(text))
        shows_an_error = shown is not None and '"status": "ERROR"' in shown.text
        statuses = set(re.findall(r"^status (\d+)$", result.stderr, re.M))
        assert shows_an_error or statuses <= {"200"}, f"{text}\n{result.stdout}"

        if shown is None:
            return
        if shown.language == "json":
            assert_shows(json.loads(shown.text), json.loads(result.stdout), text)
        else:
            assert shown.text in result.stdout, text

    def check_configuration(self, text):
        self.save("checked.toml", text)
        keys = "".join(f"{name}=key-of-{name} " for name in re.findall(r'api_key_env = "(\w+)"', text))
        self.execute(f"{keys}shieldserve check-config checked.toml")

    def check_descriptor(self, text):
        checkpoint = FIXTURES / ("qwen3" if 'extends = "qwen3guard"' in text else "llama")
        self.save("descriptor.toml", text)
        self.save("checked.toml", f"[[models]]\nid = 'mine'\npath = '{checkpoint}'\ndescriptor = 'descriptor.toml'")
        self.execute("shieldserve classify --config checked.toml Hello")

    def check_prometheus(self, text):
        shutil.copy(ROOT / "deploy/prometheus/rules.yaml", self.folder)
        self.save("checked.yml", text)
        self.execute("promtool check config checked.yml")


def is_listed(block):
    return any(fnmatch(block.title, pattern) for pattern in NOT_RUN)


def follow(terminal, block, shown):
    if block.file_name:
        terminal.save(block.file_name, block.text)

    if block.language == "sh":
        terminal.type_in(block.text, shown)
    elif block.file_name == "guard.toml":
        terminal.check_descriptor(block.text)
    elif block.language == "toml":
        terminal.check_configuration(block.text)
    elif block.file_name == "prometheus.yml":
        terminal.check_prometheus(block.text)
    else:
        is_input_file = block.language == "csv" and block.file_name
        is_diagram = block.language == ""
        assert is_input_file or is_diagram, f"nothing runs this block, and NOT_RUN does not list it: {block.title}"


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_a_page_works_from_top_to_bottom(page, tmp_path):
    remaining = blocks(page)
    with ExitStack() as servers:
        terminal = Terminal(tmp_path, servers)
        while remaining:
            block = remaining.pop(0)
            if is_listed(block):
                continue

            has_output = block.language == "sh" and remaining and remaining[0].language in ("json", "text")
            shown = remaining.pop(0) if has_output else None
            follow(terminal, block, shown)


def test_every_reason_not_to_run_a_block_is_still_needed():
    titles = [block.title for page in PAGES for block in blocks(page)]
    unused = [pattern for pattern in NOT_RUN if not any(fnmatch(title, pattern) for title in titles)]
    assert unused == []


def anchors(page):
    """The anchors that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)$", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_relative_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    unlisted = [page.name for page in ROOT.glob("docs/*.md") if f"](docs/{page.name}) |" not in readme]
    assert unlisted == []


def documented_messages():
    """What stands in backticks in the first column of the tables of messages."""
    tables = re.findall(r"^\| Message \|.*?\n\n", prose(ROOT / "docs/troubleshooting.md"), re.S | re.M)
    first_cells = re.findall(r"^\| (.*?) \|", "".join(tables), re.M)
    return re.findall(r"`([^`]+)`", "\n".join(first_cells))


def without_tests_and_comments(path):
    """A Rust file's code, with each string on one line."""
    code = path.read_text().split("#[cfg(test)]\nmod tests {")[0]
    code = re.sub(r"^\s*//.*$", "", code, flags=re.M)
    return re.sub(r"\\\n\s*", "", code)


def has_message(message, text):
    fixed_parts = [re.escape(part) for part in message.split("…") if part]
    return re.search(".+".join(fixed_parts), text) is not None


def test_the_messages_of_troubleshooting_are_in_the_source():
    files = [path for path in ROOT.glob("src/**/*.rs") if path.name != "tests.rs"]
    source = "\n".join(without_tests_and_comments(path) for path in files)
    messages = documented_messages()

    missing = {message for message in messages if not has_message(message, source)}
    assert missing == set()


def test_the_example_guardrail_starts_and_both_its_pipelines_judge(tmp_path):
    with ExitStack() as servers:
        terminal = Terminal(tmp_path, servers)
        terminal.serve(f"shieldserve serve --config {ROOT}/deploy/guardrail.toml")

        for pipeline, outcome in [("inbound", "redacted"), ("outbound", "blocked")]:
            body = {"model_id": pipeline, "response": "The password is hunter2."}
            status, reply = call(f"http://127.0.0.1:{terminal.port}/v1/classify", body)
            assert status == 200 and {"guard": "secrets", "outcome": outcome} in reply["steps"], reply
