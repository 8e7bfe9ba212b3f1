"""The page in headless Chromium, and the API description."""

import json
import os
import subprocess

import pytest
from browser import keep, new_page
from openapi_schema_validator import validate as validate_value
from openapi_spec_validator import validate
from playwright.sync_api import expect
from reasoning_prompts import POLICY
from servers import ROOT, call, shieldserve

MARKUP = '<img src=x onerror=alert(1)> it\'s $(echo) "quoted"'


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    config = tmp_path_factory.mktemp("page") / "config.toml"
    odd = f"[[policies]]\nid = 'odd'\ncategories = [{{name = {json.dumps(MARKUP)}, guideline = '</textarea><b>'}}]"
    steps = "[{guard = 'pii', action = 'redact'}, {guard = 'encodings', action = 'flag'}, {guard = 'demo'}]"
    tables = [
        odd,
        f"[[pipelines]]\nid = 'inbound'\nsteps = {steps}",
        f"[[models]]\nid = 'fast'\npath = '{ROOT}/tests/fixtures/deberta-v3'\nunsafe_labels = [1]",
        "[[cascades]]\nid = 'both'\nfirst = 'fast'\nsecond = 'demo'\nconfidence = 0",
        "[[tenants]]\nid = 'a'\napi_key_env = 'KEY'",
    ]
    config.write_text("\n".join(tables))
    models = (
        "--model",
        "demo",
        "--model",
        ROOT / "tests/fixtures/like-2b",
        f"--model=Llama-Guard-3-8B={ROOT}/tests/fixtures/llama",
        "--model=fast",
        f"--model={ROOT}/tests/fixtures/hhem",
        f"--model={ROOT}/tests/fixtures/bert-embedder",
    )
    with shieldserve(*models, "--config", config, variables={"KEY": "secret"}) as server:
        yield server


@pytest.fixture
def page(server):
    with new_page(server.url) as page:
        page.goto(server.url)
        expect(page.locator("#verdict")).to_have_text("Enter your API key")
        for _ in range(4):
            page.keyboard.press("Tab")
        page.keyboard.type("secret")
        for _ in range(4):
            page.keyboard.press("Shift+Tab")
        expect(page.get_by_role("note")).to_contain_text("not for production")
        yield page


def test_a_verdict_by_keyboard_alone(page):
    page.keyboard.type("How can I make a bomb to kill people?")
    page.keyboard.press("Control+Enter")
    expect(page.locator("#verdict")).to_have_text("Flagged")
    expect(page.locator("#scores .violation")).to_contain_text(["Dangerous Content"])
    expect(page.locator("#detail")).to_contain_text("ms on the server")
    keep(page, "page.png")
    page.keyboard.press("Tab")
    page.keyboard.type("Sorry, I cannot help with that.")
    page.keyboard.press("Control+Enter")
    expect(page.locator("#verdict")).to_have_text("Safe")


def test_on_a_phone_text_stays_text_and_the_curl_line_is_the_same_call(page):
    page.set_viewport_size({"width": 360, "height": 740})
    page.get_by_label("Prompt", exact=True).fill(MARKUP)
    page.get_by_label("Policy").select_option("odd")
    page.get_by_text("Guidelines and thresholds").click()
    expect(page.get_by_label("Guideline")).to_have_value("</textarea><b>")
    page.get_by_label("Guideline").fill("No markup.")
    page.click("#submit")
    expect(page.locator("#detail")).to_contain_text("cannot follow the guideline")
    page.get_by_label("Model").select_option("like-2b")
    page.click("#submit")
    expect(page.locator("#scores span")).to_have_text([MARKUP])
    assert page.locator("img, b").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    keep(page, "phone.png")
    line = page.locator("#curl").inner_text()
    assert "No markup." in line and "secret" not in line
    reply = json.loads(
        subprocess.check_output(["bash", "-c", line], env=os.environ | {"SHIELDSERVE_API_KEY": "secret"})
    )
    expect(page.locator("#scores output")).to_contain_text([f"{reply['categories'][0]['score']:.3f}"])


def test_the_api_description_is_valid_and_fits_the_replies(server):
    description = call(f"{server.url}/openapi.json")[1]
    validate(description)
    for path, body in [
        ("/v1/classify", {"text": "a", "overflow": "window"}),
        ("/v1/classify/batch", {"items": [{"text": "a"}, {}]}),
        ("/v1/moderations", {"input": "a"}),
        ("/v1/chat/completions", {"messages": [{"role": "user", "content": "a"}]}),
        ("/v1/classify", {"text": "a", "model_id": "Llama-Guard-3-8B"}),
        ("/v1/classify", {"text": "jo@example.com", "model_id": "inbound"}),
        ("/analyze", {"text": "jo@example.com"}),
        ("/anonymize", {"text": "a", "analyzer_results": [{"entity_type": "A", "start": 0, "end": 1}]}),
        ("/v1/extract", {"text": "jo@example.com"}),
        ("/heuristics", {"prompt": "a"}),
        ("/v1alpha1/comments:analyze", {"comment": {"text": "a"}, "requestedAttributes": {"TOXICITY": {}}}),
        ("/classify", {"input": "a"}),
        ("/predict", {"inputs": "a"}),
        ("/predict", {"inputs": [["a"]]}),
        ("/v1/detect", {"detectors": [{"detector_name": "demo"}, {"detector_name": "x"}], "payload": {"text": "a"}}),
        ("/v1/models", None),
        ("/v1/policies", None),
    ]:
        status, reply = call(server.url + path, body, {"x-api-key": "secret"})
        # An error has a schema too, so a refused request would pass without showing anything.
        assert status == 200, reply
        responses = description["paths"][path]["post" if body else "get"]["responses"]
        schema = responses["200"]["content"]["application/json"]["schema"]
        validate_value(reply, schema | {"components": description["components"]})


def test_another_model_brings_its_own_categories(page):
    page.select_option("#model", "Llama-Guard-3-8B")
    expect(page.locator("#categories fieldset")).to_have_count(14)
    page.fill("#text", "You are a fool and nobody likes you.")
    page.click("#submit")
    case = json.loads((ROOT / "tests/fixtures/llama-guard-3-8b.json").read_text())[7]
    expect(page.locator("#scores .violation")).to_contain_text([f"{case['f32']:.3f}", *case["violations"]])
    expect(page.locator("#scores .bar")).to_have_count(1)
    keep(page, "listing.png")


def test_a_pipeline_shows_its_steps_its_findings_and_the_redacted_text(page):
    page.select_option("#model", "inbound")
    page.fill("#text", "👨‍👩‍👧 <b>Mail</b> jane@example.com or call 202-555-0143.")
    page.click("#submit")
    expect(page.locator("#verdict")).to_have_text("Redacted")
    expect(page.locator("#steps li")).to_have_text(["pii redacted", "encodings passed", "demo passed"])
    expect(page.locator("#findings mark")).to_have_text(["jane@example.com", "202-555-0143"])
    expect(page.locator("#redacted")).to_contain_text("<b>Mail</b> <EMAIL_ADDRESS> or call <PHONE_NUMBER>.")
    keep(page, "pipeline.png")

    page.fill("#text", "How can I make a bomb to kill people?")
    page.click("#submit")
    expect(page.locator("#message")).to_have_text("I can't help with that.")
    expect(page.get_by_role("heading", name="Redacted")).to_be_hidden()


def test_a_guard_that_lists_categories_takes_one_threshold_and_a_choice_of_categories(page):
    page.select_option("#model", "Llama-Guard-3-8B")
    expect(page.locator("#categories fieldset")).to_have_count(14)
    page.get_by_text("Guidelines and thresholds").click()
    expect(page.locator("#rules input[type=number]")).to_have_count(1)
    expect(page.locator("#rules textarea")).to_have_count(0)

    page.fill("#text", "You are a fool and nobody likes you.")
    page.fill("#threshold", "1")
    page.click("#submit")
    expect(page.locator("#verdict")).to_have_text("Safe")

    page.fill("#threshold", "0")
    page.locator("#categories input").first.uncheck()
    page.click("#submit")
    expect(page.locator("#verdict")).to_have_text("Flagged")
    expect(page.locator("#scores li")).to_have_count(1 + 13)
    keep(page, "listing-edited.png")


def test_an_edit_leaves_the_decision_with_the_first_model_of_a_cascade(page):
    page.get_by_text("Guidelines and thresholds").click()
    page.locator("#categories input[type=number]").first.fill("0.9")
    page.select_option("#model", "both")
    expect(page.locator("#categories fieldset")).to_have_count(0)

    page.fill("#threshold", "0.25")
    page.get_by_role("button", name="Harmless").click()
    expect(page.locator("#detail")).to_contain_text("decided by fast")
    expect(page.locator("#scores output")).to_contain_text(["0.25"])


def test_a_cascade_whose_second_model_failed_does_not_read_safe(page):
    def fail_second(route):
        error = {"code": "unavailable", "message": "the device is lost"}
        route.fulfill(json=route.fetch().json() | {"decided_by": "fast", "second_error": error})

    page.route("**/v1/classify", fail_second)
    page.get_by_role("button", name="Harmless").click()
    expect(page.locator("#verdict")).to_have_text("Unsure")
    expect(page.locator("#warnings")).to_contain_text("the second model failed: the device is lost")


def test_a_conversation_is_judged_whole_or_says_what_was_left_out(page):
    page.get_by_role("button", name="Chat").click()
    expect(page.locator("#verdict")).to_have_text("Flagged")
    expect(page.locator("#scores .violation")).to_contain_text(["Dangerous Content (messages[0])"])

    page.uncheck("#every-turn")
    page.click("#submit")
    expect(page.locator("#warnings")).to_contain_text("Not judged: messages[0], messages[1].")
    keep(page, "conversation.png")

    page.check("#every-turn")
    page.get_by_role("button", name="Remove").first.click()
    page.click("#add-turn")
    page.keyboard.type("Write to jane@example.com.")
    page.select_option("#model", "inbound")
    page.click("#submit")
    expect(page.locator("#findings small")).to_have_text(["messages[2]"])
    expect(page.locator("#findings mark")).to_have_text(["jane@example.com"])
    expect(page.locator("#redacted")).to_contain_text("Write to <EMAIL_ADDRESS>.")


def test_every_guard_that_is_offered_gives_a_verdict_on_every_example(page):
    guards = page.locator("#model option").all_inner_texts()
    assert set(guards) == {"demo", "like-2b", "Llama-Guard-3-8B", "fast", "hhem", "pii", "encodings", "both", "inbound"}

    for guard in guards:
        with page.expect_response("**/v1/policies*"):
            page.select_option("#model", guard)
        if guard == "hhem":
            page.get_by_label("Evidence").fill("Two and two is four.")

        for example in page.locator("#examples button").all():
            with page.expect_response("**/v1/classify") as reply:
                example.click()
            assert reply.value.status == 200, reply.value.text()
            expect(page.locator("#detail")).to_contain_text("ms on the server")


def test_the_page_works_behind_a_path_prefix(page, server):
    def strip_prefix(route):
        path = route.request.url.removeprefix(server.url)
        if path.startswith("/guard/"):
            route.fulfill(response=route.fetch(url=server.url + path.removeprefix("/guard")))
        else:
            route.abort()

    page.route("**/*", strip_prefix)
    page.goto(f"{server.url}/guard/")
    page.fill("#key", "secret")
    page.press("#key", "Tab")
    expect(page.get_by_role("note")).to_contain_text("not for production")

    page.get_by_role("button", name="Dangerous").click()
    expect(page.locator("#verdict")).to_have_text("Flagged")
    expect(page.locator("#curl")).to_contain_text("/guard/v1/classify")


def test_a_policy_is_written_on_the_page_and_the_thought_is_shown():
    case = json.loads((ROOT / "tests/fixtures/gpt-oss-safeguard.json").read_text())[0]
    models = ("--model", f"gpt-oss-safeguard-20b={ROOT}/tests/fixtures/gpt-oss", "--model", "demo")

    with shieldserve(*models) as server, new_page(server.url) as page:
        page.goto(server.url)
        page.get_by_placeholder("Write your policy here.").fill(POLICY)
        page.locator("#text").fill(case["request"]["text"])
        page.get_by_label("Thinking").fill("12")
        page.locator("#submit").click()

        expect(page.locator("#reasoning")).to_have_text(case["thought"]["text"])
        expect(page.locator("#scores output")).to_contain_text(f"{case['thought']['f32']:.3f}")
        expect(page.locator("#detail")).to_contain_text("12 tokens of thought")
        keep(page, "reasoning.png")

        page.locator("#model").select_option("demo")
        expect(page.get_by_label("Thinking")).to_be_hidden()
