use super::*;
use crate::scan::tests::assert_finds;

fn keywords(phrases: &[&str], patterns: &[&str]) -> Keywords {
    let phrases = phrases.iter().map(|phrase| Phrase::new(phrase, KEYWORD).unwrap()).collect();
    Keywords::new(phrases, patterns.iter().map(|pattern| Pattern::new(pattern).unwrap()).collect()).unwrap()
}

#[test]
fn a_phrase_is_found_whatever_its_case_form_and_spacing() {
    assert_finds(
        &keywords(&[" Project  falcon", "Straße", "café", "ΟΔΟΣ", "istanbul", "việt", "don't"], &[]),
        KEYWORD,
        &[
            "⟦PROJECT\nFalcon⟧",
            "The   😀 (⟦project \t\u{a0} falcon⟧)  and ⟦project falcon⟧'s plan",
            "⟦ｐｒｏｊｅｃｔ　𝐟𝐚𝐥𝐜𝐨𝐧⟧",
            "⟦pro\u{200b}ject fal\u{ad}con⟧",
            "⟦p\u{200d}roject\u{200b}falcon⟧",
            "⟦STRASSE⟧, ⟦STRAẞE⟧",
            "⟦cafe\u{301}⟧ ⟦CAFÉ⟧",
            "⟦οδος⟧ ⟦İSTANBUL⟧",
            "⟦vie\u{302}\u{323}t⟧ ⟦vie\u{323}\u{302}t⟧",
            "⟦don’t⟧",
            "_⟦project\u{2800}falcon⟧_, ⟦project falcon⟧™, project falcon_x",
        ],
    );
}

#[test]
fn only_whole_words_count() {
    assert_finds(
        &keywords(&["project falcon", "cafe", "кот", "c++", "therapist", "a b", "b c d"], &[]),
        KEYWORD,
        &[
            "project falconry, subproject falcon, project falcon\u{ad}ry, projectfalcon",
            "café cafe\u{301} the rapist",
            "который скот ⟦Кот⟧",
            "⟦C++⟧, abc++",
            "xa ⟦b c d⟧",
        ],
    );
}

#[test]
fn scripts_without_spaces_need_no_boundary() {
    assert_finds(
        &keywords(&["机密", "ファルコン", "ลับ", "falcon", "비밀", "가"], &[]),
        KEYWORD,
        &["这是⟦机密⟧文件，⟦机 密⟧", "⟦ﾌｧﾙｺﾝ⟧計画", "ความ⟦ลับ⟧ของ", "关于⟦Falcon⟧的", "⟦비밀⟧을 각자"],
    );
}

#[test]
fn a_pattern_also_sees_past_invisible_characters() {
    assert_finds(&keywords(&[], &[r"ACME-\d{4}"]), KEYWORD, &["é ⟦ACME-1234⟧ acme-1234", "⟦AC\u{200b}ME‑1234⟧"]);
}

#[test]
fn a_pattern_that_could_be_slow_or_match_anywhere_is_refused() {
    for (pattern, cause) in
        [(r"(?<=a)b", "look-around"), (r"(a)\1", "backreferences"), ("a*", "empty"), ("(a", "unclosed")]
    {
        let error = Pattern::new(pattern).err().unwrap().to_string();
        assert!(error.contains(cause) && !error.contains('\n'), "{error}");
    }
}

fn entries(bytes: &[u8], extension: &str) -> Vec<String> {
    list::parse(bytes, extension).unwrap().into_iter().map(|entry| entry.text).collect()
}

#[test]
fn a_list_reads_the_same_however_it_was_saved() {
    let wanted = ["project falcon", "café", "#tag"];
    let plain = "# Banned\nproject falcon\n\n  café \n#tag";
    let windows = format!("\u{feff}{}\r\n", plain.replace('\n', "\r\n"));

    assert_eq!(entries(plain.as_bytes(), "txt"), wanted);
    assert_eq!(entries(plain.replace('\n', "\r").as_bytes(), "txt"), wanted);
    assert_eq!(entries(&windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(), "txt"), wanted);
    assert_eq!(entries(&encoding_rs::WINDOWS_1252.encode(plain).0, "txt"), wanted);
    assert_eq!(entries("\"project falcon\",\n'café',\n#tag;;".as_bytes(), "txt"), wanted);
    assert_eq!(entries("sep=;\n\"project falcon\";;\n;;\ncafé;;\n#tag;;".as_bytes(), "csv"), wanted);
    assert_eq!(entries("[\"project falcon\", \"café\", \"#tag\"]".as_bytes(), "json"), wanted);
}

#[test]
fn a_list_that_would_be_misread_is_refused_with_its_line() {
    let cyrillic = encoding_rs::WINDOWS_1251.encode("one\nсекрет").0;
    let cases: [(&[u8], &str, &str); 4] = [
        (&cyrillic, "txt", "line 2: this is not valid UTF-8"),
        (b"one\ntwo,three", "csv", "line 2: it has 2 cells"),
        (b"PK\x03\x04\x14\0\0", "xlsx", "line 1: this is not text"),
        (b"# Nothing yet\n", "txt", "the list is empty"),
    ];
    for (bytes, extension, cause) in cases {
        let error = list::parse(bytes, extension).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
