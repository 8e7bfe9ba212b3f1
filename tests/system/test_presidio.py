"""`pii` and `/anonymize` beside Presidio itself. With -s, the comparison prints its figures."""

import json
import random
import subprocess

import pytest
from servers import ROOT, call, provide, shieldserve


@pytest.fixture(scope="module")
def server():
    with shieldserve("--model", "pii") as server:
        yield server


def presidio(command, requests=None):
    program = [provide("presidio") / "bin/python", ROOT / "tests/tools/presidio_peer.py", command]
    return json.loads(subprocess.check_output(program, input=json.dumps(requests), text=True))


def figures(cases, found_by_case):
    """How many labelled spans are covered whole, and how many findings touch none."""
    covered = false_alarms = 0
    for case, found in zip(cases, found_by_case, strict=True):
        for _, start, end in case["spans"]:
            covered += any(own_start <= start and end <= own_end for _, own_start, own_end in found)
        for _, own_start, own_end in found:
            false_alarms += not any(own_start < end and start < own_end for _, start, end in case["spans"])
    return covered, false_alarms


def test_it_covers_more_than_presidios_recognisers_with_no_more_false_alarms(server):
    cases = presidio("cases")
    replies = [call(f"{server.url}/analyze", {"text": case["text"]})[1] for case in cases]
    ours = figures(cases, [[(one["entity_type"], one["start"], one["end"]) for one in reply] for reply in replies])
    theirs = figures(cases, [case["presidio"] for case in cases])

    spans = sum(len(case["spans"]) for case in cases)
    print(f"{len(cases)} texts with {spans} spans. Covered whole, and false alarms: ours {ours}, Presidio's {theirs}")
    assert ours[0] > theirs[0] > spans / 2 and ours[1] <= theirs[1]


def test_anonymize_writes_what_presidio_does(server):
    text = "😀 Zoe\u0308  Anna Müller, 漢字 and more"
    operators = [
        None,
        {"DEFAULT": {"type": "redact"}},
        {"A": {"type": "replace", "new_value": "é?"}, "B": {"type": "keep"}},
        {"DEFAULT": {"type": "mask", "masking_char": "*", "chars_to_mask": 3, "from_end": True}},
        {"DEFAULT": {"type": "hash", "salt": "a salt of sixteen bytes"}},
    ]
    layouts = [
        [],
        [("A", 2, 6), ("A", 8, 12), ("A", 13, 19)],
        [("A", 2, 10), ("A", 8, 19), ("B", 21, 23)],
        [("A", 0, 19), ("B", 8, 12)],
        [("A", 8, 12), ("B", 8, 12)],
        [("A", 2, 10), ("B", 8, 19)],
    ]

    def results(layout):
        spans = [{"entity_type": kind, "start": start, "end": end} for kind, start, end in layout]
        return [span | {"score": round(random.Random(str(span)).random(), 3)} for span in spans]

    requests = [
        {"text": text, "analyzer_results": results(layout), "anonymizers": anonymizers}
        for layout in layouts
        # Where two types overlap in part, Presidio gives the shared characters to both operators.
        for anonymizers in (operators[:2] if layout is layouts[-1] else operators)
    ]
    for request, wanted in zip(requests, presidio("anonymize", requests), strict=True):
        assert call(f"{server.url}/anonymize", request) == (200, wanted), request
