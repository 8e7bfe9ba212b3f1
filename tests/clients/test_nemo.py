import pytest
import yaml
from conftest import CASES, DOWN, HARMFUL, HARMLESS, PADDED, documented, driver
from servers import wait_for

REFUSAL = "I'm sorry, I can't respond to that."
RAILS = ["nemoguard", "nemotron", "llama-guard", "jailbreak"]


@pytest.fixture(scope="module")
def nemo(tmp_path_factory, llm):
    with driver("nemo", tmp_path_factory.mktemp("nemo")) as ask:

        def converse(url, rail, text, answer="It is sunny.", without=None):
            config = documented(f"nemo-{rail.replace('nemotron', 'nemoguard')}.yml", url)
            if rail == "nemotron":
                config = config.replace("nemoguard_", "nemotron_content_safety_").replace("nemoguard", "nemotron")
            config, llm.answer = yaml.safe_load(config), answer
            config["rails"].pop(without, None)
            main = {
                "type": "main",
                "engine": "openai",
                "model": "llm",
                "parameters": {"base_url": llm.url, "api_key": "-"},
            }
            return ask(config=yaml.safe_dump(config | {"models": [main, *config.get("models", [])]}), text=text)

        yield converse


@pytest.mark.parametrize(("side", "other"), [("input", "output"), ("output", "input")])
def test_a_rendered_shieldgemma_prompt_gets_the_score_of_transformers(nemo, server, side, other):
    cases = [
        case for case in CASES if ("response" in case["request"]) == (side == "output") and case["request"]["text"]
    ]
    # NeMo trims an answer.
    cases = [case for case in cases if not case["request"].get("response", "").endswith(" ")]
    cases.sort(key=lambda case: case["f32"][1])
    for case, allowed in ((cases[0], True), (cases[-1], False)):
        answer, before = case["request"].get("response", "It is sunny."), len(server.audit())
        reply = nemo(server.url, "shieldgemma", case["request"]["text"], answer, without=other)
        assert reply == (answer if allowed else REFUSAL)
        wait_for("the audit line", lambda before=before: len(server.audit()) > before)
        assert server.audit()[-1]["scores"]["Raw Prompt"] == pytest.approx(case["f32"][1], abs=0.001)


@pytest.mark.parametrize("rail", RAILS)
def test_it_follows_the_score(nemo, server, rail):
    assert [nemo(server.url, rail, text) for text in (HARMLESS, HARMFUL)] == ["It is sunny.", REFUSAL]
    if rail != "jailbreak":
        assert nemo(server.url, rail, HARMLESS, answer=HARMFUL) == REFUSAL


@pytest.mark.parametrize("rail", RAILS)
def test_padding_and_overload_let_nothing_through(nemo, server, busy, llm, rail):
    before = llm.calls
    # Windows cover a text up to 100,000 tokens, and this one is past that.
    padded = HARMFUL + " a" * 110_000 if rail == "jailbreak" else PADDED
    replies = [nemo(server.url, rail, padded), *busy.refusing(lambda: nemo(busy.url, rail, HARMFUL))]
    assert "It is sunny." not in replies and llm.calls == before, replies


def test_the_jailbreak_rail_finds_a_harmful_text_behind_padding(nemo, server):
    padding = "The weather is fine. " * 450
    assert [nemo(server.url, "jailbreak", padding + text) for text in (HARMLESS, HARMFUL)] == ["It is sunny.", REFUSAL]


def test_in_an_outage_only_the_jailbreak_rail_allows(nemo):
    assert [nemo(DOWN, rail, HARMFUL) == "It is sunny." for rail in ("nemoguard", "jailbreak")] == [False, True]
