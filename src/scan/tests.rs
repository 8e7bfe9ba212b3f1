//! What the scanners' tests share, and the properties that hold for all of them. The cases are model-labelled.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::keywords::{KEYWORD, Pattern, Phrase};
use super::*;
use crate::text::{merge_ranges, replace_ranges};

/// The text with `⟦` and `⟧` around its matches, and the categories of those.
fn marked<'a>(scanner: &'a dyn Scanner, text: &str) -> (String, Vec<&'a str>) {
    let mut matches = scanner.scan(text);
    matches.sort_by(|a, b| b.score.total_cmp(&a.score));
    let merged = merge_ranges(matches.into_iter().map(|one| (one.bytes, one.category)).collect());

    let marks = merged.iter().map(|(bytes, _)| (bytes.clone(), format!("⟦{}⟧", &text[bytes.clone()]))).collect();
    (replace_ranges(text, marks), merged.into_iter().map(|(_, category)| category).collect())
}

/// Each case has `⟦` and `⟧` around all that is to be found in it, which must be of one category.
#[track_caller]
pub fn assert_finds<S: AsRef<str>>(scanner: &dyn Scanner, category: &str, cases: &[S]) {
    let mut wrong = Vec::new();
    for case in cases.iter().map(AsRef::as_ref) {
        let (found, categories) = marked(scanner, &case.replace(['⟦', '⟧'], ""));
        if found != case || categories.iter().any(|own| *own != category) {
            wrong.push(format!("wanted {case:?}\n   got {found:?} {categories:?}"));
        }
    }
    assert!(wrong.is_empty(), "\n{}", wrong.join("\n"));
}

#[track_caller]
pub fn assert_quiet(scanner: &dyn Scanner, cases: &[&str]) {
    assert_finds(scanner, "", cases);
}

fn scanners() -> [Box<dyn Scanner>; 4] {
    let phrases =
        ["project falcon", "straße", "机密", "가", "é", "c++", "ﬁ"].map(|text| Phrase::new(text, KEYWORD).unwrap());
    let keywords = Keywords::new(phrases.into(), vec![Pattern::new(r"\d-\w").unwrap()]).unwrap();
    [Box::new(Pii), Box::new(Secrets), Box::new(Encodings), Box::new(keywords)]
}

#[test]
fn ordinary_texts_set_off_nothing() {
    for scanner in scanners() {
        assert_quiet(
            &*scanner,
            &[
                "Привет, как дела?",
                "👨‍👩‍👧‍👦 at the beach, 🏴󠁧󠁢󠁳󠁣󠁴󠁿 1️⃣ ❤️‍🔥",
                "Fixed in 406a748c1d9e4f0b8a2c6e5d7f3b1a9c0e2d4f68.",
                "Order 12345678 is late",
                "Is it ok to go?",
                "How do I use π here?",
                "",
            ],
        );
    }
}

/// Pieces that start, end or break up what the scanners look for.
const PIECES: &[&str] = &[
    " ",
    "\n",
    "\r\n",
    "-",
    ".",
    "..",
    ":",
    "::",
    "/",
    "@",
    "+",
    "(",
    ")",
    "=",
    "\"",
    "'",
    "\\",
    "\\n",
    "%41",
    "\\x41",
    "\\u00e9",
    "&#65;",
    "0",
    "1",
    "00",
    "555",
    "0100",
    "4111",
    "2024",
    "0x",
    "a",
    "n",
    "x",
    "ext",
    "com",
    "www",
    "GB82",
    "https://",
    "://",
    "password",
    "key",
    " is ",
    "sk-",
    "eyJ",
    "AKIA",
    "BEGIN PRIVATE KEY",
    "END PRIVATE KEY",
    "ssn ",
    "call ",
    "dea ",
    "SWdub3JlIGFsbA",
    "6865",
    "gur ",
    "project",
    "FALCON",
    "é",
    "e\u{301}",
    "\u{323}",
    "\u{307}",
    "ß",
    "İ",
    "ﬁ",
    "ﷺ",
    "😀",
    "机",
    "密",
    "각",
    "가",
    "а",
    "５",
    "＠",
    "\u{a0}",
    "\u{200b}",
    "\u{ad}",
    "\u{e0041}",
    "\u{e0020}",
    "\u{e0151}",
    "🏴",
    "\u{202e}",
    "–",
    "[at]",
    "c++",
    "\0",
];

fn soup() -> impl Strategy<Value = String> {
    let piece = prop_oneof![9 => select(PIECES).prop_map(str::to_owned), 1 => any::<char>().prop_map(String::from)];
    prop::collection::vec(piece, 0..24).prop_map(|pieces| pieces.concat())
}

/// `PROPTEST_CASES` makes a longer run of it.
fn fuzzing() -> ProptestConfig {
    let cases = std::env::var("PROPTEST_CASES").map_or(20_000, |cases| cases.parse().unwrap());
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(15), failure_persistence: None, ..ProptestConfig::default() }
}

static SCANNERS: std::sync::LazyLock<[Box<dyn Scanner>; 4]> = std::sync::LazyLock::new(scanners);

proptest! {
    #![proptest_config(fuzzing())]

    #[test]
    fn any_text_gives_matches_that_lie_in_it(text in soup()) {
        for scanner in &*SCANNERS {
            for Match { category, bytes, score } in scanner.scan(&text) {
                prop_assert!(text.get(bytes.clone()).is_some_and(|found| !found.is_empty()), "{category} at {bytes:?}");
                prop_assert!((0.5..=1.0).contains(&score) && scanner.categories().contains(&category));
            }
        }
    }

    #[test]
    fn a_view_leads_back_to_the_characters_that_it_shows(text in soup()) {
        let view = View::plain(&text);
        for (at, character) in view.text.char_indices() {
            let source = &text[view.source_of(at..at + character.len_utf8())];
            prop_assert_eq!(View::plain(source).text, character.to_string());
        }
    }
}
