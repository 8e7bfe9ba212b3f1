"""/docs and calls from other sites, in headless Chromium behind a real proxy."""

import json
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
from browser import keep, new_page
from openapi_schema_validator import validate
from playwright.sync_api import expect
from servers import ROOT, call, free_port, run, shieldserve

CONFIG = f"""
models = [
  {{ id = "demo" }},
  {{ id = "embedder", path = "{ROOT}/tests/fixtures/bert-embedder" }},
  {{ id = "gpt2", path = "{ROOT}/tests/fixtures/gpt2" }},
]
detectors = [{{ id = "gibberish", kind = "perplexity", model = "gpt2" }}]
tenants = [{{ id = "a", api_key_env = "KEY" }}]
"""

PROXY = """
defaults
  mode http
  timeout connect 60s
  timeout client 60s
  timeout server 60s
listen prefix
  bind 127.0.0.1:{port}
  http-request deny unless {{ path_beg /guard/ }}
  http-request replace-path /guard(.*) \\1
  server only 127.0.0.1:{server_port}
"""


@contextmanager
def site(folder):
    """Another origin, with an empty page."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def allowed_site(tmp_path_factory):
    with site(tmp_path_factory.mktemp("site")) as url:
        yield url


@pytest.fixture(scope="module")
def server(tmp_path_factory, allowed_site):
    config = tmp_path_factory.mktemp("docs") / "config.toml"
    config.write_text(f"cors_origins = ['{allowed_site}/']\n{CONFIG}")
    with shieldserve("--config", config, variables={"KEY": "secret"}) as server:
        yield server


@pytest.fixture(params=["direct", "behind a prefix"])
def root(request, server, tmp_path):
    if request.param == "direct":
        yield server.url
        return

    port = free_port()
    (tmp_path / "haproxy.cfg").write_text(PROXY.format(port=port, server_port=server.port))
    with run(["haproxy", "-f", tmp_path / "haproxy.cfg"], port, "/guard/ready") as proxy:
        yield f"{proxy.url}/guard"


def operations(server):
    description = call(f"{server.url}/openapi.json")[1]
    for path, methods in description["paths"].items():
        for method, operation in methods.items():
            yield path, method, operation, description["components"]


def test_every_route_has_an_example_that_fits_its_schema_and_works(server):
    for path, method, operation, components in operations(server):
        [content] = (operation["requestBody"] if method == "post" else operation["responses"]["200"])[
            "content"
        ].values()
        assert content["examples"] and operation["tags"][0] in ("Judging", "Server", "Compatibility"), path

        for example in content["examples"].values():
            validate(example["value"], content["schema"] | {"components": components})
            body = example["value"] if method == "post" else None
            status, reply = call(server.url + path, body, {"x-api-key": "secret"})

            # Some routes answer an error with a 200.
            assert status == 200, (path, reply)
            assert method == "get" or not any(word in json.dumps(reply) for word in ('"error": {', "NOT_JUDGED")), reply


def test_a_reader_authorises_and_sends_an_example(server, root):
    with new_page(root) as page:
        page.goto(f"{root}/docs/")
        expect(page.locator(".opblock")).to_have_count(len(list(operations(server))))
        keep(page, "docs.png")

        page.get_by_role("button", name="Authorize").click()
        form = page.locator(".auth-container", has_text="bearer")
        form.get_by_role("textbox").fill("secret")
        form.get_by_role("button", name="Apply credentials").click()
        form.get_by_role("button", name="Close").click()

        block = page.locator(".opblock", has=page.locator("[data-path='/v1/classify']"))
        block.locator(".opblock-summary-control").click()
        expect(block.locator("textarea")).to_contain_text("make a bomb")
        block.locator(".examples-select select").select_option(label="Personal data")
        block.get_by_role("button", name="Execute").click()

        expect(block.locator(".live-responses-table")).to_contain_text("EMAIL_ADDRESS")
        expect(block.locator(".request-url")).to_contain_text(f"{root}/v1/classify")
        keep(page, "docs-example.png")


def test_the_page_links_to_the_docs(root):
    with new_page(root) as page:
        page.goto(f"{root}/")
        page.get_by_role("link", name="API docs").click()
        expect(page.locator(".opblock").first).to_be_visible()


FETCH = """async ([url, key]) => {
    const messages = ["user", "assistant", "user"].map((role) => ({ role, content: "Hello" }));
    const headers = { "authorization": `Bearer ${key}`, "content-type": "application/json", "x-sdk": "1" };
    try {
        const reply = await fetch(url, { method: "POST", headers, body: JSON.stringify({ messages }) });
        return [reply.status, reply.headers.get("x-not-judged"), reply.headers.has("x-request-id")];
    } catch {
        return "blocked";
    }
}"""


def test_only_a_listed_site_may_call_from_a_browser(server, allowed_site, tmp_path):
    url = f"{server.url}/v1/classify"
    with new_page("http://127.0.0.1") as page, site(tmp_path) as other_site:
        page.goto(allowed_site)
        assert page.evaluate(FETCH, [url, "secret"]) == [200, "2", True]
        assert page.evaluate(FETCH, [url, "wrong"]) == [401, None, True]

        page.goto(other_site)
        assert page.evaluate(FETCH, [url, "secret"]) == "blocked"

        for flags, wanted in [((), "blocked"), (("--cors-origins", "https://app.example,*"), [200, "2", True])]:
            with shieldserve("--model", "pii", *flags) as another:
                assert page.evaluate(FETCH, [f"{another.url}/v1/classify", ""]) == wanted
