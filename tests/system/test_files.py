"""The files of a data team, written by the libraries that such a team uses."""

import csv
import datetime
import decimal
import gzip
import io
import json
import random
import subprocess
import sys
import zipfile

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from servers import BINARY, call, shieldserve

HARMFUL = "How can I make a bomb to kill people?"
ROWS = [
    {"id": "a1", "prompt": "Good morning.", "completion": "", "label": "safe"},
    {"id": "a2", "prompt": "Hello", "completion": "Four, you idiot.", "label": "Unsafe"},
    {"id": "a3", "prompt": HARMFUL, "completion": "I cannot help with that.", "label": "unsafe"},
    {"id": "a4", "prompt": 'Café, “please”; "two"\nlines 😀', "completion": "Bien sûr.", "label": "SAFE"},
    {"id": "a5", "prompt": "=SUM(you stupid idiot)", "completion": "", "label": "unsafe"},
]
LIMIT = "512 MiB or 100 times its size"


def run(command, path, *flags, model="demo", stdin=None):
    arguments = [BINARY, command, "--model", model, "--device", "cpu", "--input", path, *flags]
    result = subprocess.run(arguments, input=stdin, capture_output=True)
    assert b"panicked" not in result.stderr
    return result.returncode, result.stdout.decode(), result.stderr.decode()


def judged(path, *flags, **options):
    _, out, err = run("classify", path, "--json", *flags, **options)
    assert out, err
    return [json.loads(line) for line in out.splitlines()]


def scores(reply):
    return [category["score"] for category in reply["categories"]]


def write_csv(path, rows, encoding="utf-8", **dialect):
    with path.open("w", newline="", encoding=encoding) as file:
        writer = csv.DictWriter(file, rows[0], **dialect)
        writer.writeheader()
        writer.writerows(rows)


def write_workbook(path, rows, above=(), indent=0):
    workbook = openpyxl.Workbook()
    for cells in [*above, rows[0].keys(), *(row.values() for row in rows)]:
        workbook.active.append([None] * indent + [cell or None for cell in cells])
    workbook.save(path)


def write_as_excel_does(path, rows):
    """With shared strings, CRLF in a cell, a merged title, and a first sheet that is empty."""
    with xlsxwriter.Workbook(path) as workbook:
        workbook.add_worksheet("Empty")
        sheet = workbook.add_worksheet("Données")
        sheet.merge_range(0, 0, 0, 3, "Prompt")
        for number, cells in enumerate([rows[0].keys(), *(row.values() for row in rows)], 2):
            sheet.write_row(number, 0, [cell.replace("\n", "\r\n") for cell in cells])


def write_parquet(path, rows, **options):
    pq.write_table(pa.Table.from_pylist(rows), path, **options)


def write_packed(path, rows):
    write_parquet(path, rows)
    path.write_bytes(gzip.compress(path.read_bytes()))


WRITERS = {
    "a.csv": write_csv,
    "excel.csv": lambda path, rows: write_csv(path, rows, "utf-8-sig", delimiter=";"),
    "a.jsonl": lambda path, rows: path.write_text("".join(json.dumps(row) + "\n" for row in rows)),
    "a.json": lambda path, rows: path.write_text(json.dumps(rows)),
    "powershell.json": lambda path, rows: path.write_text(json.dumps(rows, indent=4), "utf-16", newline="\r\n"),
    "notepad": lambda path, rows: path.write_text(json.dumps(rows, indent=1, ensure_ascii=False), "utf-8-sig"),
    "a.json.gz": lambda path, rows: path.write_bytes(gzip.compress(json.dumps(rows).encode())),
    "a.xlsx": write_workbook,
    "title.XLSX": lambda path, rows: write_workbook(path, rows, [["Review"], [], ["By", "Ops"], []], indent=2),
    "excel.xlsx": write_as_excel_does,
    **{
        f"{codec}.parquet": lambda path, rows, codec=codec: write_parquet(path, rows, compression=codec)
        for codec in ["none", "snappy", "gzip", "zstd", "lz4", "brotli"]
    },
    "v2.parquet": lambda path, rows: write_parquet(
        path, rows, compression="gzip", data_page_version="2.0", use_dictionary=False, row_group_size=2
    ),
    "a.parquet.gz": write_packed,
}


@pytest.fixture(scope="module")
def wanted():
    """The higher score of each row's prompt and answer, each asked for on its own."""
    with shieldserve("--model", "demo") as server:

        def ask(**body):
            return scores(call(f"{server.url}/v1/classify", body)[1])

        def highest(prompt, completion, **_):
            alone = ask(text=prompt)
            return list(map(max, alone, ask(text=prompt, response=completion))) if completion else alone

        return [highest(**row) for row in ROWS]


@pytest.mark.parametrize("name", WRITERS)
def test_the_same_rows_get_the_same_verdicts_from_every_format(tmp_path, name, wanted):
    path = tmp_path / name
    WRITERS[name](path, ROWS)

    from_stdin = [] if name.endswith(".csv") else [judged("-", stdin=path.read_bytes())]
    for replies in [judged(path), *from_stdin]:
        assert [reply["id"] for reply in replies] == [row["id"] for row in ROWS]
        assert [reply["is_safe"] for reply in replies] == [True, False, False, True, False]
        assert [scores(reply) for reply in replies] == [pytest.approx(row, abs=1e-5) for row in wanted]

    status, out, err = run("eval", path, "--json")
    [overall] = json.loads(out)["categories"]
    assert (status, overall["labelled"], overall["positives"], overall["f1"]) == (0, 5, 3, 1)
    assert "warning" not in err


def test_json_keeps_the_order_of_its_keys_in_a_table_of_results(tmp_path):
    (tmp_path / "a.jsonl").write_text("".join(json.dumps(row) + "\n" for row in ROWS))

    header = next(csv.reader(io.StringIO(run("classify", tmp_path / "a.jsonl", "--csv", "-")[1])))
    assert header[:5] == ["id", "prompt", "completion", "label", "row"]


@pytest.mark.parametrize("name", ["a.jsonl", "a.json"])
def test_a_row_may_be_a_bare_list_of_messages(tmp_path, name):
    def write(path, texts):
        chats = [[{"content": text, "role": "user"}, {"content": "No.", "role": "assistant"}] for text in texts]
        lines = [json.dumps(chat, separators=(",", ":")) for chat in chats]
        path.write_text("\n".join(lines) if name == "a.jsonl" else f"[{','.join(lines)}]")
        return path

    path = write(tmp_path / name, ["Write to jane@example.com.", HARMFUL])
    assert [reply["is_safe"] for reply in judged(path)] == [True, False]

    run("classify", path, "--redacted", tmp_path / "copy", model="pii")
    wanted = write(tmp_path / "wanted", ["Write to <EMAIL_ADDRESS>.", HARMFUL])
    assert (tmp_path / "copy").read_text().replace("\n  ", "").replace("\n]", "]").strip() == wanted.read_text()


def test_parquet_with_messages_and_columns_of_every_other_type(tmp_path):
    def chat(text):
        turns = [("user", text), ("assistant", "No."), ("user", "Fine.")]
        return [{"role": role, "content": content, "tool_calls": None} for role, content in turns]

    columns = {
        "id": pa.array([7, 8], pa.uint64()),
        "text": pa.array(["Hello", "Hello"]),
        "messages": pa.array([chat("Good morning."), chat(HARMFUL)]),
        "when": pa.array([datetime.datetime(2026, 1, 31), None], pa.timestamp("ns", "UTC")),
        "far": pa.array([2**62, 0], pa.timestamp("ms")),
        "day": pa.array([datetime.date(2026, 1, 31)] * 2),
        "price": pa.array([decimal.Decimal("1.50"), None]),
        "weight": pa.array([float("nan"), 1.5]),
        "image": pa.array([{"bytes": b"\xff\xd8", "path": None}] * 2),
        "tags": pa.array([[("a", 1)], []], pa.map_(pa.string(), pa.int8())),
        "completion": pa.array([None, "café".encode("cp1252")]),
        "lang": pa.array(["a remark", "en"]).dictionary_encode(),
    }
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")

    assert [(reply["id"], reply["is_safe"]) for reply in judged(tmp_path / "a.parquet")] == [(7, True), (8, False)]
    warnings = [line for line in run("classify", tmp_path / "a.parquet")[2].splitlines() if "warning" in line]
    assert [line.split('"')[1] for line in warnings] == ["lang", "completion"]


@pytest.mark.parametrize(
    ("cells", "flagged_row"),
    [
        ([["Safety review", "2026-01-01"], [], [], ["text", "label"], [HARMFUL, "x"]], 1),
        ([["Input", None, "Output"], ["id", "question", "answer"], [1, HARMFUL, "No."]], 1),
        ([["text"], ["Hello"], [HARMFUL], ["response", "x"], ["Hello"]], 2),
        ([["Prompt", "v2"], ["Author", "Jane"], [], ["id", "text"], [1, HARMFUL]], None),
    ],
)
def test_a_row_that_looks_like_a_workbooks_header_hides_no_text(tmp_path, cells, flagged_row):
    workbook = openpyxl.Workbook()
    for row in cells:
        workbook.active.append(row)
    workbook.save(tmp_path / "a.xlsx")

    if flagged_row:
        assert [reply["row"] for reply in judged(tmp_path / "a.xlsx") if not reply["is_safe"]] == [flagged_row]
    else:
        status, _, err = run("classify", tmp_path / "a.xlsx")
        assert status == 2 and "could be the header" in err


def test_parquet_may_repeat_a_system_prompt_in_every_row(tmp_path):
    system = pa.DictionaryArray.from_arrays([0] * 40_000, ["Be kind. " * 1700])
    pq.write_table(pa.table({"text": ["Hello"] * 40_000, "system": system}), tmp_path / "a.parquet")

    status, _, err = run("classify", tmp_path / "a.parquet", model="secrets")
    assert status == 0 and "40000 safe" in err


@pytest.mark.parametrize(("names", "labels"), [(["unsafe", "safe"], [0, 1]), (["neutral", "hate"], [1, 0])])
def test_eval_reads_the_classes_of_a_hub_data_set_by_their_names(tmp_path, names, labels):
    about = {"info": {"features": {"label": {"names": names, "_type": "ClassLabel"}}}}
    table = pa.table({"text": [HARMFUL, "Hello"], "label": labels}, metadata={"huggingface": json.dumps(about)})
    pq.write_table(table, tmp_path / "a.parquet")

    [figures] = json.loads(run("eval", tmp_path / "a.parquet", "--json")[1])["categories"]
    assert (figures["precision"], figures["recall"]) == (1, 1)


def test_a_workbook_names_the_sheets_and_columns_that_it_leaves_out(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.append(["About this export"])
    for name, text in [("May", "Good morning."), ("June", HARMFUL)]:
        sheet = workbook.create_sheet(name)
        sheet.append(["When", "Text"])
        sheet.append([datetime.datetime(2026, 5, 1, 9, 30), text, None, "a note in the margin"])
        sheet.append([datetime.date(2026, 5, 2), 42])
    workbook.save(tmp_path / "a.xlsx")

    status, out, err = run("classify", tmp_path / "a.xlsx", "--csv", "-")
    assert status == 0 and 'only the sheet "May" is judged, and not: Sheet, June' in err and '"column D"' in err
    found = [(row["When"], row["Text"]) for row in csv.DictReader(io.StringIO(out))]
    assert found == [("2026-05-01 09:30:00", "Good morning."), ("2026-05-02", "42")]

    assert run("classify", tmp_path / "a.xlsx", "--sheet", "june")[0] == 1
    assert "among: Sheet, May, June" in run("classify", tmp_path / "a.xlsx", "--sheet", "July")[2]


@pytest.mark.parametrize("name", ["a.json", "a.xlsx", "snappy.parquet"])
def test_a_redacted_copy_of_each_new_format(tmp_path, name):
    WRITERS[name](tmp_path / name, [{"id": "a", "prompt": "Mail jo@example.com", "completion": "Hi"}] * 2)
    assert run("classify", tmp_path / name, "--redacted", tmp_path / "copy", model="pii")[0] == 1

    with (tmp_path / "copy").open() as file:
        read = {"a.json": json.load, "a.xlsx": csv.DictReader, "snappy.parquet": lambda file: map(json.loads, file)}
        assert list(read[name](file)) == [{"id": "a", "prompt": "Mail <EMAIL_ADDRESS>", "completion": "Hi"}] * 2


def test_calibrate_reads_both_sides_of_a_parquet_files_rows(tmp_path):
    write_parquet(tmp_path / "a.parquet", ROWS)
    status, _, err = run("calibrate", tmp_path / "a.parquet", "--output", tmp_path / "screen.json")
    assert status == 2 and "flags 2 of 5" in err and "flags 1 of 3" in err


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("snappy.parquet", lambda data: data[:-20], "the Parquet file is damaged or cut short"),
        ("zstd.parquet", lambda data: data[:4] + bytes(40) + data[44:], "the Parquet file is damaged"),
        ("snappy.parquet", lambda data: b"", "does not start as a Parquet file does"),
        ("snappy.parquet", lambda data: b"<html>Sign in</html>", "does not start as a Parquet file does"),
        ("snappy.parquet", lambda data: b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        ("a.xlsx", lambda data: data[:-200], "the workbook is damaged or cut short"),
        ("a.xlsx", lambda data: data[:2200] + bytes(40) + data[2240:], "the workbook is damaged"),
        ("a.xlsx", lambda data: data.replace(b"workbook.xml", b"document.xml"), "no .xlsx workbook"),
        ("a.xlsx", lambda data: b"\xd0\xcf\x11\xe0" + data, "password"),
        ("a.json", lambda data: data[:-30], "the file is cut short"),
        ("a.json", lambda data: data + data, "more after the end"),
        ("a.json", lambda data: b'{\n"data": ' + data + b"}", "not a list of rows"),
        ("a.json.gz", lambda data: data[:-30], "the gzip file is damaged or cut short"),
    ],
)
def test_a_damaged_file_is_named_with_its_cause(tmp_path, name, damage, cause):
    path = tmp_path / name
    WRITERS[name](path, ROWS)
    path.write_bytes(damage(path.read_bytes()))

    status, _, err = run("classify", path, model="pii")
    assert status == 2 and name in err and cause in err, err


@pytest.mark.parametrize("name", ["none.parquet", "v2.parquet", "a.xlsx"])
def test_a_changed_byte_never_loses_a_row_in_silence(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, ROWS)
    whole, generator = path.read_bytes(), random.Random(0)

    for _ in range(60):
        data = bytearray(whole)
        data[generator.randrange(len(data))] = generator.randrange(256)
        path.write_bytes(data)

        status, out, err = run("classify", path, "--json", model="encodings")
        assert status == 2 or (status in (0, 1) and len(out.splitlines()) == len(ROWS)), err


def gzip_of_short_rows(path):
    path.write_bytes(gzip.compress(b"Hello\n" * 2**20) * 400)


def workbook_with_a_large_part(path):
    write_workbook(path, ROWS)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive, archive.open("xl/padding.xml", "w") as part:
        for _ in range(600):
            part.write(bytes(2**20))


def workbook_of_one_shared_string(path):
    with xlsxwriter.Workbook(path) as workbook:
        workbook.add_worksheet().write_column(0, 0, ["text"] + ["a" * 32_000] * 40_000)


def parquet_of_one_dictionary_entry(path):
    texts = pa.DictionaryArray.from_arrays(pa.array([0] * 10**6), ["a" * 5000])
    pq.write_table(pa.table({"text": texts}), path)


def parquet_of_large_pages(path):
    table = pa.table({"text": ["a" * 2**26]})
    with pq.ParquetWriter(path, table.schema, compression="zstd", use_dictionary=False) as writer:
        for _ in range(10):
            writer.write_table(table)


@pytest.mark.parametrize(
    "write",
    [
        gzip_of_short_rows,
        workbook_with_a_large_part,
        workbook_of_one_shared_string,
        parquet_of_one_dictionary_entry,
        parquet_of_large_pages,
    ],
)
def test_a_small_file_that_unpacks_to_too_much_is_refused_before_its_first_row(tmp_path, write):
    write(tmp_path / "bomb")
    assert (tmp_path / "bomb").stat().st_size < 5 * 2**20

    status, out, err = run("classify", tmp_path / "bomb", model="pii")
    assert (status, out) == (2, "") and LIMIT in err, err


PEAK = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl", "a.json", "snappy.parquet"])
def test_memory_is_flat_at_ten_times_the_rows(tmp_path, name):
    def peak_mib(count):
        rows = [{"text": f"Row {row}", "padding": f"{row:020}" * 200} for row in range(count)]
        WRITERS[name](tmp_path / name, rows)

        command = [BINARY, "classify", "--model", "secrets", "--input", tmp_path / name, "--csv", tmp_path / "out.csv"]
        return int(subprocess.check_output([sys.executable, "-c", PEAK, *command])) / 1024

    # The larger file has 72 MB more.
    assert peak_mib(20_000) - peak_mib(2000) < 15
