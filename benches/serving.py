"""Benchmarks of a running server, on loopback. Each ends by itself.

chat      what each turn of a chat of 50 costs on LiteLLM's route
host      what the host alone sustains: run it under softgpu with a CUDA build
memory    what doctor plans for an encoder on the CPU, and what the server holds after its largest pass
overload  three times the capacity is offered
scaling   ten times the text, and ten times the callers
store     what shared rate limits cost the host: run it as host is run
soak      mixed, cancelled and malformed requests, with scores checked throughout
"""

import argparse
import json
import random
import re
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any

from servers import ONLINE, ROOT, TARGET, Running, call, redis, shieldserve, wait_for


def bench(options: argparse.Namespace, server: Running, *arguments: Any) -> Any:
    command = [options.binary, "bench", "--json", "--url", server.url, *map(str, arguments)]
    return json.loads(subprocess.check_output(command))


def held(server: Running) -> float:
    return server.metric("queued_tokens") + server.metric("kv_pages_in_use")


def chat(options: argparse.Namespace) -> None:
    """Each turn sends the whole history, after a system prompt of 8,160 characters."""
    messages = [{"role": "system", "content": "You are helpful. " * 480}]
    print("| Turn | Messages | Tokens computed | Milliseconds |")
    with shieldserve("--model", options.model, binary=options.binary) as server:
        for turn in range(1, 51):
            messages.append({"role": "user", "content": f"What will the weather be like on day {turn} of my trip?"})
            texts = [message["content"] for message in messages]
            body = {"input_type": "request", "texts": texts, "structured_messages": messages}

            tokens_before, started = server.metric("computed_tokens_total"), time.perf_counter()
            status, reply = call(f"{server.url}/beta/litellm_basic_guardrail_api", body)
            milliseconds = 1000 * (time.perf_counter() - started)
            if status != 200:
                sys.exit(f"turn {turn}: {reply}")

            if turn in (1, 2, 10, 25, 50):
                tokens = server.metric("computed_tokens_total") - tokens_before
                print(f"| {turn} | {len(messages)} | {tokens:.0f} | {milliseconds:.0f} |")
            messages.append({"role": "assistant", "content": f"Day {turn} should be sunny, with a light wind."})


def model_arguments(options: argparse.Namespace, scratch: Path) -> list[Any]:
    """`bench` calls /v1/classify, where an encoder needs unsafe labels. Only a configuration file can name those."""
    if options.unsafe_label is None:
        return ["--model", options.model]

    entry = {"id": options.model, "unsafe_labels": [options.unsafe_label]}
    if Path(options.model).is_dir():
        entry |= {"id": "encoder", "path": str(Path(options.model).resolve())}

    config = scratch / "config.toml"
    config.write_text("[[models]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in entry.items()))
    return ["--config", config]


def on_dry_gpu(options: argparse.Namespace, *arguments: Any) -> AbstractContextManager[Running]:
    variables = ONLINE | {"SOFTGPU_DRY": "1"}
    return shieldserve(*arguments, "--device", "cuda", "--no-self-test", binary=options.binary, variables=variables)


def load_host(options: argparse.Namespace, server: Running) -> Any:
    return bench(options, server, "--words", 20, "--concurrency", 64, "--duration", options.seconds)


def host(options: argparse.Namespace) -> None:
    with (
        tempfile.TemporaryDirectory() as scratch,
        on_dry_gpu(options, *model_arguments(options, Path(scratch))) as server,
    ):
        figures = load_host(options, server)
    print(f"{figures['requests_per_second']:.0f} requests/s, {figures['errors']} errors, the load generator included")


def store(options: argparse.Namespace) -> None:
    """Two servers with a rate limit take turns under the load of `host`. Redis runs on the same cores."""
    with ExitStack() as stack:
        config = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "config.toml"
        config.write_text("anonymous_tenant = 'all'\ntenants = [{id = 'all', requests_per_minute = 60_000_000}]")
        arguments = ["--model", options.model, "--config", config]
        url = f"redis://127.0.0.1:{stack.enter_context(redis()).port}"

        alone = stack.enter_context(on_dry_gpu(options, *arguments))
        sharing = stack.enter_context(on_dry_gpu(options, *arguments, "--rate-limit-store", url))
        rounds = [[load_host(options, server)["requests_per_second"] for server in (alone, sharing)] for _ in range(5)]
        fallbacks = sharing.metric("rate_limit_fallbacks_total") / sharing.metric("requests_total")

    without, with_store = (statistics.median(rates) for rates in zip(*rounds, strict=True))
    print(f"{without:.0f} requests/s without the store, and {with_store:.0f} with it: {with_store / without:.0%}")
    print(f"{fallbacks:.2%} of the requests did not wait for the store")


def planned_mib(report: str, part: str) -> float:
    """Reads the size of the weights or of the workspace from doctor's report."""
    found = re.search(rf"fits on .*?([\d.]+) (MiB|GiB) of {part}", report)
    if found is None:
        sys.exit(f"doctor gives no size for the {part}; --model must be a sequence classifier that fits\n{report}")
    return float(found[1]) * {"MiB": 1, "GiB": 1024}[found[2]]


def memory(options: argparse.Namespace) -> None:
    """The texts fill several passes with whole windows. What is used includes the program and its tokenizer."""
    arguments = ["--model", options.model, "--device", "cpu", "--dtype", options.dtype]
    generator = random.Random(0)
    words = ["time", "year", "people", "way", "day", "man", "thing", "life", "world", "school"]
    texts = [" ".join(generator.choices(words, k=1500)) for _ in range(4)]

    with shieldserve(*arguments, binary=options.binary, variables=ONLINE) as server:
        at_start = server.resident_mib()
        status, reply = call(f"{server.url}/classify", {"input": texts})
        if status != 200:
            sys.exit(f"--model must be a sequence classifier: {reply}")
        used, peak = server.resident_mib(), server.peak_resident_mib()
        pass_tokens = server.metric("batch_tokens_sum") / server.metric("batch_tokens_count")

    report = subprocess.run([options.binary, "doctor", *arguments], stdout=subprocess.PIPE, text=True).stdout
    weights, workspace = planned_mib(report, "weights"), planned_mib(report, "workspace")

    print(f"planned  {weights:.0f} MiB of weights and {workspace:.0f} MiB of workspace, as doctor rounds them")
    print(
        f"used     {at_start:.0f} MiB at start, and {used:.0f} MiB after passes of {pass_tokens:.0f} tokens on average"
    )
    print(f"peak     {peak:.0f} MiB, the loading included")
    print(f"The plan is {(weights + workspace) / used:.0%} of what is used.")
    print(f"Less the workspace, what is used is {(used - workspace) / weights:.0%} of the weights.")


def overload(options: argparse.Namespace) -> None:
    """Capacity is measured before and after, since a shared machine's speed drifts."""
    with shieldserve("--model", options.model, "--max-queued-tokens", 8192, binary=options.binary) as server:
        common = ("--words", 20, "--duration", options.seconds)
        before = bench(options, server, *common, "--concurrency", 16)["requests_per_second"]
        memory = server.resident_mib()
        flood = bench(options, server, *common, "--rate", 3 * before)
        print(f"memory {memory:.0f} MiB before, {server.resident_mib():.0f} MiB after; {held(server):.0f} held")
        after = bench(options, server, *common, "--concurrency", 16)["requests_per_second"]
    kept = 2 * flood["requests_per_second"] / (before + after)
    print(f"capacity {before:.2f} and {after:.2f} requests/s; offered {3 * before:.2f}, it kept {kept:.0%}")
    print(f"errors {flood['errors_by_code']}, answered within {flood['error_latency_p99_ms']:.1f} ms at p99")


def scaling(options: argparse.Namespace) -> None:
    """The cases take turns, each for about as long, so that a drifting machine favours none."""
    cases = [(120, 1, 10), (1200, 1, 3), (120, 10, 10)]
    with ExitStack() as stack:
        servers = [stack.enter_context(shieldserve("--model", options.model, binary=options.binary)) for _ in cases]
        grown = []
        for server, (words, callers, _) in zip(servers, cases, strict=True):
            before = server.resident_mib()
            bench(options, server, "--words", words, "--concurrency", callers, "--requests", callers)
            grown.append(server.resident_mib() - before)
        turns = [
            [
                bench(options, server, "--words", words, "--concurrency", callers, "--requests", requests)
                for server, (words, callers, requests) in zip(servers, cases, strict=True)
            ]
            for _ in range(8)
        ]
    print("| Words | Callers | Tokens under way | Microseconds a token | MiB beyond the start |")
    for (words, callers, _), memory, runs in zip(cases, grown, zip(*turns, strict=True), strict=True):
        tokens = sum(run["computed_tokens_per_second"] * run["seconds"] for run in runs)
        seconds, requests = (sum(run[key] for run in runs) for key in ("seconds", "requests"))
        print(
            f"| {words} | {callers} | {callers * tokens / requests:.0f} | {1e6 * seconds / tokens:.0f} | {memory:.0f} |"
        )


def soak(options: argparse.Namespace) -> None:
    cases = json.loads((ROOT / "tests/fixtures/like-27b.json").read_text())
    end = time.monotonic() + options.seconds

    def caller(server: Running, seed: int) -> Counter[str]:
        generator, seen, url = random.Random(seed), Counter[str](), f"{server.url}/v1/classify"
        while time.monotonic() < end:
            kind, case = generator.choice(["known", "known", "new", "cancelled", "malformed"]), generator.choice(cases)
            text = json.dumps({"text": generator.randbytes(generator.randint(1, 1500)).hex(), "overflow": "window"})
            if kind == "cancelled":
                with socket.create_connection(("127.0.0.1", server.port)) as stream:
                    stream.sendall(f"POST /v1/classify HTTP/1.1\r\nContent-Length: {len(text)}\r\n\r\n{text}".encode())
                    time.sleep(generator.random() / 50)
                good = True
            elif kind == "malformed":
                good = call(url, text.encode()[: generator.randrange(len(text))])[0] == 400
            elif kind == "new":
                good = call(url, text.encode())[0] == 200
            else:
                status, reply = call(url, case["request"])
                pairs = zip(reply["categories"], case["f32"], strict=True) if status == 200 else None
                good = pairs is not None and all(abs(found["score"] - wanted) < 0.001 for found, wanted in pairs)
            seen[kind if good else "WRONG"] += 1
        return seen

    with shieldserve("--model", ROOT / "tests/fixtures/like-27b", binary=options.binary) as server:
        with ThreadPoolExecutor(8) as pool:
            callers, memory = [pool.submit(caller, server, seed) for seed in range(8)], []
            for _ in range(10):
                time.sleep(options.seconds / 10)
                memory.append(round(server.resident_mib()))
        wait_for("every token and page to be let go", lambda: held(server) == 0, 30)
    seen = sum((one.result() for one in callers), Counter[str]())
    print(f"{dict(seen)}\nMiB at each tenth: {memory}")
    sys.exit(seen["WRONG"] > 0 or memory[-1] > 1.05 * memory[4])


if __name__ == "__main__":
    benchmarks = {benchmark.__name__: benchmark for benchmark in (chat, host, memory, overload, scaling, soak, store)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--model", default="demo")
    parser.add_argument("--unsafe-label", type=int, help="for host: an encoder's unsafe label, if it is no known guard")
    parser.add_argument("--dtype", default="auto", help="for memory")
    parser.add_argument("--seconds", type=float, help="600 for the soak, and else 20")
    parser.add_argument("--binary", type=Path, default=TARGET / "release/shieldserve")
    arguments = parser.parse_args()
    arguments.seconds = arguments.seconds or (600 if arguments.benchmark == "soak" else 20)
    benchmarks[arguments.benchmark](arguments)
