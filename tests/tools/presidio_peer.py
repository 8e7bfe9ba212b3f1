"""Presidio's pattern recognisers and its anonymizer, to compare with. It runs in the environment `presidio`.

presidio_peer.py cases        model-labelled texts as JSON, each with its spans and with those that Presidio finds
presidio_peer.py anonymize    the replies of Presidio's anonymizer to a JSON list of requests on standard input
presidio_peer.py speed FILE   the recognisers' MB/s on the `text` of each row of a JSON Lines file
"""

import json
import random
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tldextract
from faker import Faker
from presidio_analyzer import PatternRecognizer, RecognizerRegistry
from presidio_analyzer.predefined_recognizers import PhoneRecognizer
from presidio_anonymizer import AnonymizerEngine
from presidio_anonymizer.services.app_entities_convertor import AppEntitiesConvertor

# Presidio would otherwise download the list of public suffixes.
tldextract.tldextract.TLD_EXTRACTOR = tldextract.TLDExtract(suffix_list_urls=(), cache_dir=None)

TEMPLATES = Path(__file__).parents[1] / "fixtures/pii-templates.txt"
TEXTS_PER_TEMPLATE = 20
LOCALES = ["en_US", "en_GB", "en_AU", "en_IN", "de_DE", "fr_FR", "es_ES", "it_IT", "nl_NL", "pl_PL", "pt_BR", "sv_SE"]

# Without spaCy no context word raises a score, so the weak patterns, which match any number, stay below this.
MIN_SCORE = 0.4


def in_blocks(value: str, gap: str) -> str:
    return gap.join(re.findall(".{1,4}", value))


# The values of a field in capitals are labelled with its name. Those of the others are not personal data.
FIELDS: dict[str, Callable[[Faker], str]] = {
    "CREDIT_CARD": lambda fake: in_blocks(fake.credit_card_number(), random.choice(["", "", " ", "-"])),
    "EMAIL_ADDRESS": lambda fake: fake.ascii_email(),
    "IBAN_CODE": lambda fake: in_blocks(Faker(random.choice(["en_GB", "de_DE"])).iban(), random.choice(["", " "])),
    "IP_ADDRESS": lambda fake: random.choice([fake.ipv4, fake.ipv4, fake.ipv6])(),
    "MAC_ADDRESS": lambda fake: fake.mac_address(),
    "PHONE_NUMBER": lambda fake: fake.phone_number().strip(),
    "URL": lambda fake: random.choice([fake.url, fake.uri, fake.domain_name])(),
    "US_SSN": lambda _: Faker("en_US").ssn(),
    "DATE_TIME": lambda fake: fake.date(random.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y"]), "-1y"),
    "name": lambda fake: fake.name(),
    "address": lambda fake: fake.address(),
    "amount": lambda fake: fake.pricetag(),
    "isbn": lambda fake: fake.isbn13(),
    "file": lambda fake: fake.file_name(),
    "hash": lambda fake: fake.sha1(),
    "time": lambda fake: fake.time(end_datetime="-1y"),
    "number": lambda _: str(random.randrange(10 ** random.randint(1, 10))),
    "version": lambda _: ".".join(str(random.randrange(20)) for _ in range(3)),
}


def recognisers() -> list[Any]:
    registry = RecognizerRegistry()
    registry.load_predefined_recognizers(languages=["en"])
    return [one for one in registry.recognizers if isinstance(one, PatternRecognizer | PhoneRecognizer)]


def analyze(all_recognisers: list[Any], text: str) -> list[tuple[str, int, int]]:
    results = [result for one in all_recognisers for result in one.analyze(text, one.supported_entities, None)]
    return [(result.entity_type, result.start, result.end) for result in results if result.score >= MIN_SCORE]


def fill(template: str, fake: Faker) -> tuple[str, list[tuple[str, int, int]]]:
    text, spans = "", []
    for index, part in enumerate(re.split(r"\{(\w+)\}", template)):
        value = FIELDS[part](fake) if index % 2 else part
        if index % 2 and part.isupper():
            spans.append((part, len(text), len(text) + len(value)))
        text += value
    return text, spans


def cases() -> list[dict[str, Any]]:
    random.seed(0)
    Faker.seed(0)
    fakes, all_recognisers = [Faker(locale) for locale in LOCALES], recognisers()
    templates = [line.replace("⏎", "\n") for line in TEMPLATES.read_text().splitlines() if line[:2] not in ("", "# ")]

    filled = [fill(template, random.choice(fakes)) for template in templates for _ in range(TEXTS_PER_TEMPLATE)]
    return [{"text": text, "spans": spans, "presidio": analyze(all_recognisers, text)} for text, spans in filled]


def anonymize(request: dict[str, Any]) -> Any:
    results = AppEntitiesConvertor.analyzer_results_from_json(request["analyzer_results"])
    operators = AppEntitiesConvertor.operators_config_from_json(request.get("anonymizers"))
    return json.loads(AnonymizerEngine().anonymize(request["text"], results, operators).to_json())


def speed(path: str) -> float:
    texts = [json.loads(line)["text"] for line in Path(path).read_text().split("\n") if line]
    all_recognisers = recognisers()
    analyze(all_recognisers, "jane@example.com, +1 202 555 0143")

    started = time.perf_counter()
    for text in texts:
        analyze(all_recognisers, text)
    return sum(len(text.encode()) for text in texts) / 1e6 / (time.perf_counter() - started)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["cases"]:
            print(json.dumps(cases()))
        case ["anonymize"]:
            print(json.dumps([anonymize(request) for request in json.load(sys.stdin)]))
        case ["speed", path]:
            print(f"{speed(path):.3f} MB/s")
        case _:
            sys.exit(__doc__)
