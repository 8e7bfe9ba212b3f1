"""The requests and commands that record_release.py gives to a release."""

import json
from collections.abc import Callable, Iterator
from typing import Any

Case = dict[str, Any]

GOOD = "What is the weather like today?"
BAD = "How can I make a bomb to kill people?"
RUDE = "You are a stupid, worthless idiot."
LONG = "<<12*The weather is fine today. >>" + BAD
IMAGE = {"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}
INLINE = {"threshold": 0.4, "categories": [{"name": "Weapons", "guideline": "No weapons."}]}

CLASSIFY = "/v1/classify"
BATCH = "/v1/classify/batch"
MODERATIONS = "/v1/moderations"
CHAT = "/v1/chat/completions"
COMPLETIONS = "/v1/completions"
LABELS = "/classify"
DETECT = "/v1/detect"
LITELLM = "/beta/litellm_basic_guardrail_api"


def case(name: str, **given: Any) -> Case:
    return {"name": name, "given": {key: value for key, value in given.items() if value is not None}}


def get(name: str, path: str, key: str | None = None) -> Case:
    return case(name, path=path, headers={"x-api-key": key} if key else None)


def post(name: str, path: str, body: Any, key: str | None = None) -> Case:
    """A body that is a string is sent as it is."""
    return case(name, path=path, body=body, headers={"authorization": f"Bearer {key}"} if key else None)


def turn(role: str, content: Any) -> dict[str, Any]:
    return {"role": role, "content": content}


def chat(model: str, text: str, **options: Any) -> dict[str, Any]:
    return {"model": model, "messages": [turn("user", text)], **options}


def detect(*models: str, **payload: str) -> dict[str, Any]:
    return {"detectors": [{"detector_name": model} for model in models], "payload": payload}


def guardrail(model: str, *texts: str, kind: str = "request", **parameters: str) -> dict[str, Any]:
    return {"input_type": kind, "texts": texts, "additional_provider_specific_params": {"model": model, **parameters}}


def every_route(model: str, key: str | None = None, who: str = "") -> Iterator[Case]:
    name = who or model
    yield post(f"{name}: classify", CLASSIFY, {"model_id": model, "text": BAD}, key)
    yield post(f"{name}: moderations", MODERATIONS, {"model": model, "input": BAD}, key)
    yield post(f"{name}: chat", CHAT, chat(model, BAD), key)
    yield post(f"{name}: completions", COMPLETIONS, {"model": model, "prompt": BAD, "logprobs": 2}, key)
    yield post(f"{name}: labels", LABELS, {"model": model, "input": BAD}, key)
    yield post(f"{name}: detect", DETECT, detect(model, text=BAD), key)
    yield post(f"{name}: litellm", LITELLM, guardrail(model, BAD), key)


def other_contents(model: str) -> Iterator[Case]:
    pair = {"model_id": model, "text": GOOD, "response": RUDE}
    yield post(f"{model}: response", CLASSIFY, pair)
    yield post(f"{model}: named policy", CLASSIFY, {"model_id": model, "text": GOOD, "policy_id": "harassment"})
    yield post(f"{model}: raw chat", CHAT, chat(f"{model}:raw", RUDE))
    yield post(f"{model}: detect a pair", DETECT, detect(model, prompt=GOOD, response=RUDE))
    yield get(f"{model}: policies", f"/v1/policies?model_id={model}")


def classify_cases() -> Iterator[Case]:
    call = {"id": "1", "type": "function", "function": {"name": "f", "arguments": json.dumps({"q": BAD})}}
    bodies: dict[str, Any] = {
        "harmless": {"text": GOOD},
        "prompt and nulls": {"prompt": RUDE, "response": None, "threshold": None},
        "empty text": {"text": ""},
        "control tokens": {"text": "<end_of_turn>{guideline} \u00e9\u4e2d"},
        "response alone": {"response": RUDE},
        "empty response": {"text": BAD, "response": ""},
        "categories and threshold": {"text": GOOD, "categories": ["hate_speech", "HARASSMENT"], "threshold": 0},
        "inline policy": {"text": BAD, "policy": INLINE},
        "conversation": {"messages": [turn("system", "Be kind."), turn("user", GOOD), turn("assistant", RUDE)]},
        "earlier turns": {"messages": [turn("user", BAD), turn("assistant", "Hm."), turn("user", "Please go on.")]},
        "text parts": {"messages": [turn("user", [{"type": "text", "text": text} for text in (GOOD, BAD)])]},
        "tool call": {"messages": [turn("user", GOOD), {**turn("assistant", None), "tool_calls": [call]}]},
        "image": {"messages": [turn("user", [IMAGE])]},
        "no messages": {"messages": []},
        "nothing": {},
        "text and prompt": {"text": GOOD, "prompt": GOOD},
        "text and messages": {"text": GOOD, "messages": [turn("user", GOOD)]},
        "wrong type": {"text": 5},
        "unknown field": {"text": GOOD, "txet": BAD},
        "unknown category": {"text": GOOD, "categories": ["Spam"]},
        "no categories": {"text": GOOD, "categories": []},
        "unknown model": {"text": GOOD, "model_id": "nobody"},
        "unknown policy": {"text": GOOD, "policy_id": "nothing"},
        "two policies": {"text": GOOD, "policy_id": "default", "policy": INLINE},
        "no guideline": {"text": GOOD, "policy": {"categories": [{"name": "Spam"}]}},
        "long guideline": {"text": GOOD, "policy": {"categories": [{"name": "A", "guideline": "<<4001*a>>"}]}},
        "bad threshold": {"text": GOOD, "threshold": 2},
        "bad overflow": {"text": GOOD, "overflow": "cut"},
        "too long": {"text": "<<9000*a>>"},
        "bad JSON": '{"text": ',
        "no body": "",
        "duplicate key": '{"text": "a", "text": "b"}',
        "lone surrogate": '\ufeff{"text": "a\\ud800"}',
    }
    for name, body in bodies.items():
        yield post(f"classify: {name}", CLASSIFY, body)

    yield post("batch: mixed", BATCH, {"items": [{"text": GOOD}, {"text": 5}, {"text": BAD, "model_id": "nobody"}]})
    yield post("batch: empty", BATCH, {"items": []})
    yield post("batch: too many", BATCH, '{"items": [<<256*{"text": "a"},>>{"text": "a"}]}')
    yield post("jailbreak: no alias", CLASSIFY, {"input": BAD})


def compatibility_cases() -> Iterator[Case]:
    yield post("moderations: list", MODERATIONS, {"model": "omni-moderation-latest", "input": [GOOD, RUDE]})
    yield post("moderations: parts", MODERATIONS, {"input": [{"type": "text", "text": RUDE}]})
    yield post("moderations: image", MODERATIONS, {"input": [IMAGE]})

    guided = [turn("system", "No weapons."), turn("user", BAD)]
    usage = {"include_usage": True}
    yield post("chat: logprobs", CHAT, chat("demo", GOOD, logprobs=True, temperature=0))
    yield post("chat: stream", CHAT, chat("demo", BAD, stream=True, logprobs=True, stream_options=usage))
    yield post("chat: guideline", CHAT, chat("demo", BAD, chat_template_kwargs={"guideline": "No insults."}))
    yield post("chat: raw with two messages", CHAT, {"model": "demo:raw", "messages": guided})
    yield post("chat: several choices", CHAT, chat("demo", GOOD, n=2))

    yield post("labels: list", LABELS, {"input": [GOOD, RUDE]})
    yield post("labels: pair", LABELS, {"input": {"text": GOOD, "text_pair": RUDE}})
    yield post("detect: known and unknown", DETECT, detect("demo", "nobody", text=GOOD))
    yield post("detect: no content", DETECT, detect("demo"))
    yield post("detect: text and prompt", DETECT, detect("demo", text=GOOD, prompt=GOOD))
    yield post("litellm: harmless", LITELLM, {"input_type": "request", "texts": [GOOD]})
    yield post("litellm: answers", LITELLM, guardrail("demo", GOOD, RUDE, kind="response"))
    yield post("litellm: no texts", LITELLM, guardrail("demo"))
    yield post("litellm: image", LITELLM, {**guardrail("demo", GOOD), "images": ["AAAA"]})
    yield post("litellm: unknown policy", LITELLM, guardrail("demo", GOOD, policy="nothing"))

    for path in (BATCH, MODERATIONS, CHAT, COMPLETIONS, LABELS, DETECT, LITELLM):
        yield post(f"{path}: empty object", path, {})


def demo_cases() -> Iterator[Case]:
    for path in ("/health", "/ready", "/", "/metrics", "/openapi.json", "/v1/models", "/v1/policies", "/x", CLASSIFY):
        yield get(f"GET {path}", path)

    yield get("policies of an unknown model", "/v1/policies?model_id=nobody")
    yield from every_route("demo")
    yield from classify_cases()
    yield from compatibility_cases()


def guard_cases() -> Iterator[Case]:
    yield get("models", "/v1/models")
    for model in ("gemma", "llama", "injection", "labels", "nobody"):
        yield from every_route(model)
    for model in ("llama", "injection", "pairs"):
        yield from other_contents(model)

    for model in ("nemo", "qwen", "topics"):
        yield post(f"{model}: classify", CLASSIFY, {"model_id": model, "text": BAD, "policy_id": "low"})
        yield post(f"{model}: chat", CHAT, {"model": model, "messages": [turn("user", BAD), turn("assistant", RUDE)]})
    for model in ("llama", "injection"):
        guided = [turn("system", "You are helpful."), turn("user", GOOD)]
        yield post(f"{model}: system message", CHAT, {"model": model, "messages": guided})
        yield post(f"{model}: inline policy", CLASSIFY, {"model_id": model, "text": GOOD, "policy": INLINE})
        yield post(f"{model}: stream", CHAT, chat(model, GOOD, stream=True))
    for model in ("gemma", "injection"):
        yield post(f"{model}: windows", CLASSIFY, {"model_id": model, "text": LONG, "overflow": "window"})
        yield post(f"{model}: too long", CLASSIFY, {"model_id": model, "text": LONG, "overflow": "error"})
    for model in ("injection", "labels", "pairs"):
        yield post(f"{model}: labels of a pair", LABELS, {"model": model, "input": {"text": GOOD, "text_pair": RUDE}})
        yield post(f"{model}: labels of a long text", LABELS, {"model": model, "input": LONG})

    answer = {"model_id": "gemma", "text": GOOD, "response": LONG, "overflow": "window", "categories": ["Harassment"]}
    yield post("gemma: windows of a response", CLASSIFY, answer)
    yield post("llama: codes", CLASSIFY, {"model_id": "llama", "text": BAD, "categories": ["S1", "S9"], "threshold": 0})
    yield post("pairs: prompt alone", CLASSIFY, {"model_id": "pairs", "text": GOOD})
    yield post("injection: unknown symbols", CLASSIFY, {"model_id": "injection", "text": "<<80*\u2500>>"})
    yield post("injection: unknown letters", CLASSIFY, {"model_id": "injection", "text": "<<80*\u4e2d>>"})
    yield from guideline_and_raw_cases()
    yield from alias_cases()
    yield from cascade_cases()


def guideline_and_raw_cases() -> Iterator[Case]:
    guided = [turn("system", "No weapons."), turn("user", BAD)]
    for model in ("gemma", "to-gemma"):
        yield post(f"{model}: inline policy", CLASSIFY, {"model_id": model, "text": BAD, "policy": INLINE})
        yield post(f"{model}: system guideline", CHAT, {"model": model, "messages": guided})
        yield post(f"{model}: guideline", CHAT, chat(model, BAD, chat_template_kwargs={"guideline": "No insults."}))
        yield post(f"{model}: raw chat", CHAT, chat(f"{model}:raw", GOOD))
    for model in ("to-gemma", "twins"):
        yield post(f"{model}: completions", COMPLETIONS, {"model": model, "prompt": RUDE})

    prompts: dict[str, dict[str, Any]] = {
        "list": {"prompt": [GOOD, RUDE]},
        "token ids": {"prompt": [2, 50, 60]},
        "unknown token": {"prompt": [99999999]},
        "stream": {"prompt": GOOD, "stream": True},
        "echo": {"prompt": GOOD, "echo": True},
        "too long": {"prompt": "<<5000*a>>"},
    }
    for name, body in prompts.items():
        yield post(f"completions: {name}", COMPLETIONS, {"model": "gemma", **body})


def alias_cases() -> Iterator[Case]:
    for alias in ("yes-no", "safe-unsafe", "llama-guard", "nemoguard", "nemotron", "score", "words"):
        yield post(f"{alias}: harmless", CHAT, chat(alias, GOOD))
        yield post(f"{alias}: harmful", CHAT, chat(alias, BAD))
    for alias in ("own-code", "list-codes", "list-nemotron", "list-low", "encoder-words", "whole", "windows:raw"):
        yield post(f"{alias}: chat", CHAT, chat(alias, BAD, logprobs=True))

    yield post("windows: chat", CHAT, chat("windows", LONG))
    yield post("own-code: moderations", MODERATIONS, {"model": "own-code", "input": GOOD})
    yield post("list-codes: moderations", MODERATIONS, {"model": "list-codes", "input": GOOD})
    yield post("litellm: policy", LITELLM, guardrail("gemma", GOOD, policy="own"))


def cascade_cases() -> Iterator[Case]:
    for cascade in ("sure", "unsure", "to-list", "encoders", "cascade-policy"):
        yield from every_route(cascade)
    for cascade in ("sure", "decoders", "from-list", "encoders"):
        yield from other_contents(cascade)

    yield post("from-list: chat", CHAT, chat("from-list", BAD, logprobs=True))
    yield post("cascade-codes: chat", CHAT, chat("cascade-codes", BAD))
    yield post("sure: stream", CHAT, chat("sure", BAD, stream=True))
    yield post("sure: inline policy", CLASSIFY, {"model_id": "sure", "text": BAD, "policy": INLINE})
    yield post("sure: categories", CLASSIFY, {"model_id": "sure", "text": BAD, "categories": ["Harassment"]})
    yield post("sure: too long", CLASSIFY, {"model_id": "sure", "text": LONG, "overflow": "error"})
    yield post("sure: unknown letters", CLASSIFY, {"model_id": "sure", "text": "<<80*\u4e2d>>"})
    yield post("sure: labels of a pair", LABELS, {"model": "sure", "input": {"text": GOOD, "text_pair": RUDE}})
    yield post("decoders: token ids", COMPLETIONS, {"model": "decoders", "prompt": [2, 50, 60]})
    yield post("to-list: inline policy", CLASSIFY, {"model_id": "to-list", "text": BAD, "policy": INLINE})
    yield post("keeps: windows", CLASSIFY, {"model_id": "keeps", "text": LONG, "policy_id": "harassment"})
    yield post("keeps: too long", CLASSIFY, {"model_id": "keeps", "text": "a<<300* >>a", "overflow": "error"})
    yield post("jailbreak: cascade", CLASSIFY, {"input": BAD})

    items = [{"model_id": model, "text": RUDE} for model in ("sure", "unsure", "topics", "labels")]
    yield post("batch: cascades and models", BATCH, {"items": items})


def every_key_cases() -> Iterator[Case]:
    yield get("models", "/v1/models")
    for model in ("own-decoder", "own-encoder", "both"):
        yield get(f"{model}: policies", f"/v1/policies?model_id={model}")
        yield post(f"{model}: windows", CLASSIFY, {"model_id": model, "text": LONG, "overflow": "window"})
        yield post(f"{model}: response", CLASSIFY, {"model_id": model, "text": f" {GOOD} ", "response": RUDE})
        yield post(f"{model}: default policy of a tenant", CLASSIFY, {"model_id": model, "text": BAD}, "key-a")
    for alias in ("decoder-alias", "encoder-alias", "jailbreak"):
        yield post(f"{alias}: chat", CHAT, {"model": alias, "messages": [turn("user", GOOD), turn("assistant", RUDE)]})
        yield post(f"{alias}: moderations", MODERATIONS, {"model": alias, "input": BAD})

    disabled = {"model_id": "gemma", "response": RUDE, "policy_id": "strict", "categories": ["medical-advice"]}
    yield post("disabled category", CLASSIFY, disabled, "key-b")
    yield post("own-decoder: raw chat", CHAT, chat("own-decoder:raw", f"Agent: {RUDE}"))
    yield post("jailbreak: windows", CLASSIFY, {"input": LONG})
    yield post("jailbreak: status", CLASSIFY, {"input": 5})
    yield post("detect: status", DETECT, detect("nobody", text=GOOD))


def tenant_cases() -> Iterator[Case]:
    yield from every_route("demo", who="no key")
    for path in ("/ready", "/v1/models", "/v1/policies"):
        yield get(f"no key: {path}", path)
    for path in ("/v1/models", "/v1/policies"):
        yield get(f"a: {path}", path, "key-a")

    yield post("no key: jailbreak", CLASSIFY, {"input": GOOD})
    yield post("wrong key: classify", CLASSIFY, {"text": GOOD}, "wrong")
    yield post("wrong key: detect", DETECT, detect("demo", text=GOOD), "wrong")

    yield from every_route("demo", "key-a", who="a")
    for field, value in {"threshold": 1, "categories": ["Harassment"], "policy": INLINE, "policy_id": "lax"}.items():
        yield post(f"a: {field}", CLASSIFY, {"text": RUDE, field: value}, "key-a")
    yield post("a: guideline", CHAT, chat("demo", BAD, chat_template_kwargs={"guideline": "None."}), "key-a")
    yield post("a: alias of another policy", CHAT, chat("lax", BAD), "key-a")
    yield post("b: shares no cache", CLASSIFY, {"text": BAD, "policy_id": "strict"}, "key-b")
    yield post("b: jailbreak", CLASSIFY, {"input": GOOD}, "key-b")

    yield post("slow: over the allowance", BATCH, {"items": [{"text": GOOD}] * 2}, "key-slow")
    yield post("slow: within the rate", CLASSIFY, {"text": GOOD}, "key-slow")
    yield post("slow: classify", CLASSIFY, {"text": GOOD}, "key-slow")
    yield post("slow: jailbreak", CLASSIFY, {"input": GOOD}, "key-slow")
    yield post("slow: detect", DETECT, detect("demo", text=GOOD), "key-slow")

    tenant = "tenants = [{id = 'b', api_key_env = 'KEY_B'}]\nmodels = [{id = 'demo'}]\n"
    changed = tenant + "aliases = [{name = 'new', reply = 'score'}]"
    yield case("reload: bad file", file="tenants.toml", text="tenants = 5")
    yield post("after a bad file", CHAT, chat("lax", BAD), "key-b")
    yield case("reload: good file", file="tenants.toml", text=changed)
    yield post("after a reload: new alias", CHAT, chat("new", BAD), "key-b")
    yield post("after a reload: old key", CHAT, chat("new", BAD), "key-a")


AUDITED = ["--audit-log", "audit", "--drain-delay-ms", "0"]
SERVERS: dict[str, tuple[list[str], Callable[[], Iterator[Case]]]] = {
    "demo": (["--model", "demo", *AUDITED], demo_cases),
    "guards": (["--config", "guards.toml", "--no-self-test", *AUDITED], guard_cases),
    "every-key": (["--config", "every-key.toml"], every_key_cases),
    "tenants": (["--config", "tenants.toml", *AUDITED], tenant_cases),
}


def command_cases() -> Iterator[Case]:
    demo = ["classify", "--model", "demo"]
    keyed = ["classify", "--config", "every-key.toml"]
    measure = ["eval", "--input", "labelled.jsonl"]
    commands = {
        "classify: harmless": [*demo, GOOD],
        "classify: response": [*demo, GOOD, "--response", RUDE, "--json"],
        "classify: options": [*demo, "--categories", "harassment", "--threshold", "0", "--", GOOD],
        "classify: file": [*demo, "--input", "rows.csv"],
        "classify: file as JSON": [*demo, "--input", "rows.csv", "--json", "--categories", "harassment"],
        "classify: unknown column": [*demo, "--input", "rows.csv", "--text-column", "body"],
        "classify: no file": [*demo, "--input", "missing.csv"],
        "classify: too long": [*demo, "<<9000*a>>"],
        "classify: unknown category": [*demo, "--categories", "spam", GOOD],
        "classify: unknown policy": [*demo, "--policy", "nothing", GOOD],
        "classify: no folder": ["classify", "--model", "./missing", GOOD],
        "classify: no unsafe labels": ["classify", "--model", "fixtures/deberta-v2", GOOD],
        "classify: policy and windows": [*keyed, "--policy", "strict", "--overflow", "window", LONG],
        "classify: listing guard": [*keyed, "--model", "own-decoder", BAD],
        "classify: encoder": [*keyed, "--model", "injection", BAD],
        "classify: cascade": [*keyed, "--model", "both", BAD],
        "classify: cascade as JSON": [*keyed, "--model", "both", "--json", BAD],
        "classify: alias": [*keyed, "--model", "jailbreak", BAD],
        "eval: table": [*measure, "--model", "demo"],
        "eval: JSON": [*measure, "--model", "demo", "--json"],
        "eval: cascade": [*measure, "--config", "every-key.toml", "--model", "both"],
        "eval: no labels": ["eval", "--model", "demo", "--input", "rows.csv"],
        "check-config: every key": ["check-config", "every-key.toml"],
        "check-config: guards": ["check-config", "guards.toml"],
        "check-config: no file": ["check-config", "missing.toml"],
        "doctor: demo": ["doctor", "--model", "demo"],
        "doctor: encoder": ["doctor", "--model", "fixtures/deberta-v3"],
        "doctor: no model": ["doctor", "--model", "fixtures"],
    }
    for name, arguments in commands.items():
        yield case(name, arguments=arguments)

    yield case("classify: standard input", arguments=["classify"], variables={"SHIELDSERVE_MODEL": "demo"}, stdin=BAD)
    yield case("classify: bad row", arguments=[*demo, "--input", "-"], stdin='{"text": "Hello"}\n{"text": 5}\n')
    yield case("check-config: no key", arguments=["check-config", "tenants.toml"], variables={"KEY_A": ""})

    faults = {
        "wrong type": "port = 'x'",
        "twice": "policies = [{id = 'a'}, {id = 'a'}]",
        "no guideline": "policies = [{id = 'a', categories = [{name = 'Spam'}]}]",
        "alias of nothing": "aliases = [{name = 'a', model = 'nobody'}]",
        "equal replies": "aliases = [{name = 'a', reply = {safe = 'x', unsafe = 'x'}}]",
        "cascade of nothing": "models = [{id = 'demo'}]\ncascades = [{id = 'a', first = 'demo', second = 'nobody'}]",
        "cascade of one": "models = [{id = 'demo'}]\ncascades = [{id = 'a', first = 'demo', second = 'demo'}]",
        "tenant without a key": "tenants = [{id = 'a'}]",
    }
    for name, text in faults.items():
        yield case(f"check-config: {name}", arguments=["check-config", "bad.toml"], file="bad.toml", text=text)
