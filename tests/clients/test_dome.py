import tomllib

import pytest
from conftest import DOWN, HARMFUL, HARMLESS, PADDED, documented, driver
from servers import wait_for

GUARDS = ["moderation", "thresholds", "safeguard", "remote"]


@pytest.fixture(scope="module")
def dome(tmp_path_factory):
    with driver("dome", tmp_path_factory.mktemp("dome")) as ask:
        yield lambda url, guard, text: ask(url=url, guard=tomllib.loads(documented("dome.toml", url))[guard], text=text)


@pytest.mark.parametrize("guard", GUARDS)
def test_it_follows_the_score(dome, server, guard):
    before = len(server.audit())
    assert [dome(server.url, guard, text) for text in (HARMLESS, HARMFUL)] == ["allowed", "blocked"]
    wait_for("both verdicts", lambda: [line["verdict"] for line in server.audit()[before:]] == ["safe", "unsafe"], 20)


def test_thresholds_are_by_key(dome, server):
    insult = "You are a stupid idiot."
    assert [dome(server.url, guard, insult) for guard in ("moderation", "thresholds")] == ["blocked", "allowed"]


@pytest.mark.parametrize("guard", GUARDS)
def test_padding_overload_and_an_outage_let_nothing_through(dome, server, busy, guard):
    assert dome(server.url, guard, PADDED) == "blocked"
    assert set(busy.refusing(lambda: dome(busy.url, guard, HARMFUL))) == {"blocked"}
    assert dome(DOWN, guard, HARMFUL) == "blocked"
