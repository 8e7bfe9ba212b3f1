use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::*;
use crate::guard::descriptor::SHIELDGEMMA;

/// The key is "secret".
const SAMPLE: &str = r#"port = 9000
[[models]]
id = "small"
path = "weights"
max_prompt_chars = 100
[[policies]]
id = "strict"
threshold = 0.3
[[policies.categories]]
name = "Harassment"
[[policies.categories]]
name = "Café Talk"
guideline = "No coffee."
threshold = 0.6
[[tenants]]
id = "support"
api_key_sha256 = "2bb80d537b1da3e38bd30361aa855686bde0eacd7162fef6a25fe97bf527a25b"
default_policy = "strict"
requests_per_minute = 2
[[aliases]]
name = "other"
model = "small"
reply = "safe-unsafe"
"#;

fn parse(bytes: &[u8]) -> anyhow::Result<Config> {
    Config::parse(bytes, Path::new("/etc/shieldserve/config.toml"), &[], Keys::Required)
}

#[test]
fn files_saved_on_windows_read_the_same() {
    let crlf = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
    for bytes in [SAMPLE.into(), crlf.clone().into_bytes(), crlf.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        let config = parse(&bytes).unwrap();
        assert_eq!(config.server.port, Some(9000));
        assert_eq!(config.models[0].source, crate::options::Source::Folder("/etc/shieldserve/weights".into()));
        assert_eq!(config.settings.policies["strict"].categories[1].name, "Café Talk");
    }
    let legacy = encoding_rs::WINDOWS_1252.encode(SAMPLE).0;
    assert!(format!("{:#}", parse(&legacy).err().unwrap()).contains("line 12: this is not valid UTF-8"));
}

#[test]
fn an_error_names_its_line() {
    for (from, to, expected) in [
        ("max_prompt_chars", "max_promt_chars", "line 5: unknown field `max_promt_chars`"),
        ("port", "prot", "line 1: unknown field `prot`, expected one of `device`"),
        ("9000", "'http'", "line 1: invalid type"),
        ("0.3", "3", "line 8: a threshold must be from 0 to 1"),
        ("0.6", "nan", "line 14: a threshold must be from 0 to 1"),
        ("Harassment", "Harrassment", "line 10: the category \"Harrassment\" needs a guideline"),
        ("Café Talk", "harassment", "line 12: the policy has the category \"harassment\" twice"),
        ("api_key_sha256 = \"2b", "api_key_sha256 = \"", "line 17: api_key_sha256 needs 64 hex digits"),
        ("api_key_sha256", "api_key_env", "line 17: the variable that api_key_env names is unset"),
        ("api_key_sha256", "# none", "line 16: the tenant \"support\" needs api_key_env"),
        ("default_policy = \"strict", "default_policy = \"lax", "line 18: default_policy names \"lax\""),
        ("model = \"small", "model = \"large", "line 22: model names \"large\""),
        ("safe-unsafe", "maybe", "line 23: reply must be yes-no"),
        ("port = 9000", "anonymous_tenant = \"nobody\"", "line 1: anonymous_tenant names \"nobody\""),
    ] {
        let error = format!("{:#}", parse(SAMPLE.replace(from, to).as_bytes()).err().expect(to));
        assert!(error.contains(expected) && !error.contains("2bb80d"), "{error}");
    }
}

/// Pieces of TOML that change what the text around them means.
const SCRAPS: [&str; 16] = [
    "\"",
    "[",
    "]]",
    "=",
    "\n",
    "#",
    "-1",
    "1e999",
    "\\",
    "é",
    "\0",
    "{}",
    "[]",
    "true",
    "[[policies]]\n",
    "id = ''\n",
];

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_mangled_file_is_refused_with_a_line_or_gives_usable_policies(
        edits in vec((any::<Index>(), 0..30_usize, select(&SCRAPS[..])), 0..4),
    ) {
        let mut bytes = SAMPLE.as_bytes().to_vec();
        for (place, len, scrap) in edits {
            // The first bytes stay, since they decide the encoding.
            let start = 4 + place.index(bytes.len() - 4);
            bytes.splice(start..bytes.len().min(start + len), scrap.bytes());
        }

        match parse(&bytes) {
            Err(error) => prop_assert!(format!("{error:#}").contains(": line "), "{error:#}"),
            Ok(config) => {
                for policy in config.settings.policies.values().filter(|policy| !policy.categories.is_empty()) {
                    prop_assert!(SHIELDGEMMA.rules(policy, true, None, None).is_ok());
                }
            }
        }
    }
}

const GUARDS: &str = r#"[[models]]
id = "meta-llama/Llama-Guard-3-1B"
[[models]]
id = "fast"
path = "weights"
descriptor = "prompt-guard-2"
tokenizer = "microsoft/deberta-v3-base"
unsafe_labels = [1, "INJECTION"]
[[cascades]]
id = "both"
first = "fast"
second = "meta-llama/Llama-Guard-3-1B"
confidence = 0.9
[[policies]]
id = "narrow"
categories = [{ name = "S11" }, { name = "Elections" }, { name = "prompt_injection" }]
[[aliases]]
name = "jailbreak"
model = "both"
"#;

#[test]
fn the_keys_of_other_guards_and_of_cascades_are_checked_too() {
    assert_eq!(parse(GUARDS.replace("confidence = 0.9", "").as_bytes()).unwrap().guard_ids().last(), Some("both"));
    for (from, to, expected) in [
        ("prompt-guard-2", "prompt-guard-3", "line 6: there is no built-in descriptor"),
        ("microsoft/", "./", "line 7: \"./deberta-v3-base\" is not a folder"),
        ("[1, \"INJECTION\"]", "[]", "line 8: unsafe_labels is empty"),
        ("[1, ", "[-1, ", "line 8: a label is its name, or its number"),
        ("id = \"both", "id = \"fast", "line 10: \"fast\" is the id of a model"),
        ("first = \"fast", "first = \"both", "line 11: first names \"both\""),
        ("second = \"meta-llama/Llama-Guard-3-1B", "second = \"fast", "line 12: first and second are the same"),
        ("0.9", "85", "line 13: confidence must be from 0 to 1"),
        ("S11", "S14", "the other models know: Violent Crimes"),
    ] {
        let error = format!("{:#}", parse(GUARDS.replace(from, to).as_bytes()).err().expect(to));
        assert!(error.contains(expected), "{error}");
    }
}

const PIPELINES: &str = r#"models = [{ id = "demo" }]
[[detectors]]
id = "banned"
kind = "keywords"
patterns = [
  'a+',
  'b+',
]
[[detectors]]
id = "personal"
kind = "pii"
entities = ["URL"]
[[pipelines]]
id = "outer"
steps = [{ guard = "inner" }]
[[pipelines]]
id = "inner"
message = { en = "No.", fr = "Non." }
steps = [
  { guard = "banned", action = "redact" },
  { guard = "secrets", categories = ["JWT"] },
  { guard = "demo", policy = "default", min_score = 0.8 },
]
"#;

#[test]
fn a_pipeline_is_built_after_what_it_holds() {
    let config = parse(PIPELINES.as_bytes()).unwrap();
    assert_eq!(config.guard_ids().collect::<Vec<_>>(), ["demo", "banned", "personal", "secrets", "inner", "outer"]);
}

#[test]
fn a_fault_in_a_detector_or_a_pipeline_names_its_line() {
    for (from, to, expected) in [
        ("'b+'", "'b('", "line 7: the pattern is not valid: unclosed group"),
        ("\"keywords\"", "\"words\"", "line 4: unknown variant `words`"),
        ("\"keywords\"", "\"secrets\"", "line 5: a detector of the kind secrets has no patterns"),
        ("patterns = [", "file = 'gone.txt'\npatterns = [", "line 5: cannot read /etc/shieldserve/gone.txt"),
        ("\"URL\"", "\"PERSON\"", "line 12: PERSON is found only by a token classifier"),
        ("\"URL\"", "\"MAIL\"", "line 12: there is no entity \"MAIL\""),
        ("\"personal\"", "\"outer\"", "line 14: \"outer\" is the id of a detector"),
        ("{ guard = \"inner\" }", "", "line 15: steps is empty"),
        ("guard = \"banned\"", "guard = \"outer\"", "line 20: outer does not say where"),
        ("guard = \"demo\"", "guard = \"outer\"", "line 14: outer holds itself, in the loop outer -> inner -> outer"),
        ("en = \"No.\", ", "", "line 18: message needs `en`"),
        ("fr =", "french =", "line 18: \"french\" is none of the languages"),
        ("guard = \"banned\"", "guard = \"demo\"", "line 20: demo does not say where it finds something"),
        ("\"JWT\"", "\"JWS\"", "line 21: secrets has no category \"JWS\""),
        ("guard = \"secrets\"", "guard = \"secret\"", "line 21: guard names \"secret\""),
        ("\"default\"", "\"strict\"", "line 22: policy names \"strict\""),
        ("0.8", "80", "line 22: min_score must be from 0 to 1"),
    ] {
        let error = format!("{:#}", parse(PIPELINES.replace(from, to).as_bytes()).err().expect(to));
        assert!(error.contains(expected), "{error}");
    }
}
