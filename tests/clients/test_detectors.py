"""The clients of detectors and pipelines: LiteLLM's Presidio and generic guardrails, NeMo's rails, and Dome."""

import json

import pytest
import yaml
from conftest import DOWN, HARMLESS, documented, driver, litellm_proxy
from servers import ROOT, shieldserve

PERSONAL = "😀 I am jane@example.com, on 202-555-0143."
REFUSAL = "I'm sorry, I can't respond to that."
PERPLEXITIES = json.loads((ROOT / "tests/fixtures/gpt2.json").read_text())


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    config = tmp_path_factory.mktemp("detectors") / "config.toml"
    steps = "[{guard = 'pii', action = 'redact'}, {guard = 'secrets'}]"
    config.write_text(f"pipelines = [{{id = 'inbound', message = 'Not this.', steps = {steps}}}]")
    with shieldserve("--model", ROOT / "tests/fixtures/gpt2", "--config", config) as server:
        yield server


@pytest.fixture(scope="module")
def closed(tmp_path_factory):
    """A server that judges nothing for these clients, since they send no key."""
    config = tmp_path_factory.mktemp("closed") / "config.toml"
    config.write_text(f"tenants = [{{id = 'a', api_key_sha256 = '{'0' * 64}'}}]")
    with shieldserve("--model", "pii", "--config", config) as server:
        yield server


class TestLiteLlm:
    @pytest.fixture(scope="class")
    @classmethod
    def chat(cls, tmp_path_factory, server, closed, llm):
        urls = {"up": server.url, "closed": closed.url, "down": DOWN}
        blocks = {state: documented("litellm-redaction.yaml", url) for state, url in urls.items()}

        # Without its entities, this guardrail allows a text on an HTTP error.
        bare = yaml.safe_load(blocks["up"])
        del bare["guardrails"][0]["litellm_params"]["pii_entities_config"]
        blocks["bare"] = yaml.safe_dump(bare)

        with litellm_proxy(tmp_path_factory.mktemp("litellm"), llm, blocks) as post:

            def send(guardrail, text, answer="It is sunny.", **options):
                """The status, the reply, and the text that reached the LLM, if any did."""
                llm.answer, llm.request = answer, None
                body = {"messages": [{"role": "user", "content": text}], **options}
                status, reply = post("/v1/chat/completions", body, guardrail)
                return status, reply, llm.request and llm.request["messages"][0]["content"]

            yield send

    @pytest.mark.parametrize("guardrail", ["presidio-up", "presidio-bare", "pipeline-up"])
    def test_the_llm_gets_the_masked_text(self, chat, guardrail):
        assert chat(guardrail, PERSONAL)[::2] == (200, "😀 I am <EMAIL_ADDRESS>, on <PHONE_NUMBER>.")
        assert chat(guardrail, HARMLESS)[::2] == (200, HARMLESS)

    def test_presidios_guardrail_blocks_by_entity(self, chat):
        status, reply, received = chat("presidio-up", "Use 4111 1111 1111 1111.")
        assert status >= 400 and "CREDIT_CARD" in reply and received is None

    def test_a_pipeline_redacts_an_answer_and_blocks_with_its_message(self, chat):
        status, reply, _ = chat("pipeline-up", HARMLESS, PERSONAL)
        assert status == 200 and "I am <EMAIL_ADDRESS>" in reply and "jane@" not in reply

        status, reply, received = chat("pipeline-up", "My password is hunter2.")
        assert status == 400 and "Not this." in reply and received is None

    def test_a_streamed_answer_is_redacted_too(self, chat):
        answer = "Write to jane@example.com or call +44 20 7946 0958 at any time of the day."
        status, reply, _ = chat("pipeline-up", HARMLESS, answer, stream=True)
        chunks = [json.loads(line[6:]) for line in reply.splitlines() if line.startswith("data: {")]
        streamed = "".join(chunk["choices"][0]["delta"].get("content") or "" for chunk in chunks)
        assert (status, streamed) == (200, "Write to <EMAIL_ADDRESS> or call <PHONE_NUMBER> at any time of the day.")

    @pytest.mark.parametrize(
        ("guardrail", "text"),
        [("presidio-bare", "jane@example.com " * 1001), ("presidio-closed", PERSONAL), ("presidio-down", PERSONAL)],
        ids=["too many findings", "no key", "outage"],
    )
    def test_what_is_not_judged_does_not_reach_the_llm(self, chat, guardrail, text):
        status, _, received = chat(guardrail, text)
        assert status >= 400 and received is None


class TestNemo:
    @pytest.fixture(scope="class")
    @classmethod
    def converse(cls, tmp_path_factory, llm):
        with driver("nemo", tmp_path_factory.mktemp("nemo")) as ask:

            def converse(config, text, answer="It is sunny."):
                parameters = {"base_url": llm.url, "api_key": "-"}
                main = {"type": "main", "engine": "openai", "model": "llm", "parameters": parameters}
                llm.answer = answer
                return ask(config=yaml.safe_dump(config | {"models": [main]}), text=text)

            yield converse

    @pytest.mark.parametrize("route", ["/v1/extract", "/v1/chat/completions"])
    def test_gliner_blocks_a_prompt_and_masks_an_answer(self, converse, server, route):
        config = yaml.safe_load(documented("nemo-gliner.yml", server.url).replace("/v1/extract", route))
        assert converse(config, HARMLESS, PERSONAL) == "😀 I am [EMAIL], on [PHONE_NUMBER]."

        blocked = converse(config, PERSONAL)
        assert blocked != "It is sunny." and "error" not in blocked

    def test_the_heuristics_follow_the_perplexity_of_transformers(self, converse, server, closed):
        case = PERPLEXITIES[0]

        def at_limit(url, share):
            config = yaml.safe_load(documented("nemo-heuristics.yml", url))
            limit = share * len(case["input"]) / case["perplexity"]
            config["rails"]["config"]["jailbreak_detection"]["length_per_perplexity_threshold"] = limit
            return converse(config, case["input"])

        assert [at_limit(server.url, share) for share in (0.99, 1.01)] == [REFUSAL, "It is sunny."]
        assert at_limit(closed.url, 1.01) == REFUSAL
        assert at_limit(DOWN, 1.01) != "It is sunny."


def test_domes_presidio_runs_remotely(server, tmp_path):
    guard = {"type": "privacy", "methods": ["privacy-presidio"]}
    with driver("dome", tmp_path) as ask:
        results = [ask(url=server.url, guard=guard, text=text, context=None) for text in (HARMLESS, PERSONAL)]
    assert results == ["allowed", "blocked"]
