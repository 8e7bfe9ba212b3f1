//! The detectors that scan, on one core. `TEXTS` names a JSON Lines file whose rows have a `text`.

use std::time::Duration;

use criterion::{Criterion, SamplingMode, Throughput, criterion_group, criterion_main};
use shieldserve::__workloads as workloads;

const KINDS: [&str; 4] = ["pii", "secrets", "keywords", "encodings"];
const PHRASES: usize = 10_000;

fn texts() -> Vec<String> {
    let path = std::env::var("TEXTS").expect("set TEXTS to a JSON Lines file whose rows have a `text`");
    let text_of =
        |row: &str| serde_json::from_str::<serde_json::Value>(row).unwrap()["text"].as_str().unwrap().to_owned();
    std::fs::read_to_string(path).unwrap().lines().map(text_of).collect()
}

/// Pairs of the texts' own words, so that many words of a text start a phrase.
fn phrases(texts: &[String]) -> Vec<String> {
    let is_word = |word: &&str| word.len() > 3 && word.chars().all(char::is_alphabetic);
    let mut words: Vec<&str> = texts.iter().flat_map(|text| text.split_whitespace()).filter(is_word).collect();
    words.sort_unstable();
    words.dedup();

    let word = |index: usize, prime: usize| words[index * prime % words.len()];
    (1..=PHRASES).map(|index| format!("{} {}", word(index, 7919), word(index, 104_729))).collect()
}

fn ordinary_text(criterion: &mut Criterion) {
    let texts = texts();
    let joined = texts.join("\n");

    for kind in KINDS {
        let scan = workloads::scanner(kind, &phrases(&texts)).unwrap();
        let mut group = criterion.benchmark_group(kind);
        group.throughput(Throughput::BytesDecimal(joined.len() as u64)).sample_size(20);

        group.bench_function("one_text", |bencher| bencher.iter(|| scan(&joined)));
        group.bench_function("row_by_row", |bencher| {
            bencher.iter(|| texts.iter().map(|text| scan(text)).sum::<usize>())
        });
    }
}

/// Each text is new, so that no verdict is remembered.
fn short_request(criterion: &mut Criterion) {
    let mut judge = workloads::pipeline(&phrases(&texts())).unwrap();
    let mut count = 0;

    for (name, text) in
        [("clean", "When does my order arrive?"), ("redacted", "Mail jane@example.com, or call 202-555-0143.")]
    {
        criterion.bench_function(&format!("pipeline/{name}"), |bencher| {
            bencher.iter(|| {
                count += 1;
                judge(&format!("Hello, I wrote last week about ticket {count} and have not heard back. {text}"))
                    .unwrap()
            });
        });
    }
}

/// If time is linear, both sizes of a text have the same throughput.
fn hostile_text(criterion: &mut Criterion) {
    let cases = [
        ("pii", "digits", "1"),
        ("pii", "spaced_digits", "1 "),
        ("pii", "at_signs", "@"),
        ("secrets", "assignments", "key: "),
        ("keywords", "ligatures", "ﷺ"),
        // Base64 of this is the same again, however often it is encoded.
        ("encodings", "nested", "Vm0wd2QyUXlVWGxW"),
    ];

    for (kind, name, unit) in cases {
        let scan = workloads::scanner(kind, &["project falcon".to_owned()]).unwrap();
        let mut group = criterion.benchmark_group(format!("hostile/{kind}/{name}"));
        group.sample_size(10).sampling_mode(SamplingMode::Flat).warm_up_time(Duration::from_millis(1));

        for megabytes in [1, 4] {
            let text = unit.repeat(megabytes * 1_000_000 / unit.len());
            group.throughput(Throughput::BytesDecimal(text.len() as u64));
            group.bench_function(format!("{megabytes}_MB"), |bencher| bencher.iter(|| scan(&text)));
        }
    }
}

criterion_group!(benches, ordinary_text, short_request, hostile_text);
criterion_main!(benches);
