//! The secrets that have a shape of their own.
//!
//! Each pattern ends in a run of any length, so that a match is the whole token even when its issuer makes tokens longer.

use std::ops::Range;
use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use regex_automata::Input;
use regex_automata::meta::Regex;

use super::{
    ANTHROPIC_KEY, API_KEY, AWS_KEY, AZURE_KEY, GITHUB_TOKEN, GITLAB_TOKEN, GOOGLE_KEY, JWT, OPENAI_KEY, PASSWORD,
    SHAPED, SLACK_TOKEN, STRIPE_KEY, is_placeholder, looks_random,
};
use crate::scan::blocks::long_words;
use crate::scan::{Match, compile};

/// How a match is confirmed, and which part of it is the secret.
#[derive(Clone, Copy)]
enum Check {
    /// Its prefix is proof enough.
    Prefix,
    /// Its prefix may also start a name, so it must start a word and end in a random run.
    Random,
    /// The secret follows the first `=`.
    Value,
    Jwt,
    /// The secret lies between the user's name and the host.
    UrlPassword,
}

use Check::{Jwt, Prefix, Random, UrlPassword, Value};

const SHAPES: &[(&str, Check, &str)] = &[
    (AWS_KEY, Prefix, r"(?:AKIA|ASIA|ABIA|ACCA|A3T[A-Z\d])[A-Z\d]{16}\b"),
    (AWS_KEY, Prefix, r"ABSK[A-Za-z\d+/]{60,}=*"),
    (GITHUB_TOKEN, Prefix, r"(?:gh[pousr]|github_pat)_\w{30,}"),
    (GITLAB_TOKEN, Prefix, r"(?:gl(?:pat|dt|ft|soat|rt|cbt|ptt|oas|imt|agent)-|GR1348941)[\w-]{20,}(?:\.[\w-]+)*"),
    (ANTHROPIC_KEY, Random, r"sk-ant-[\w-]{20,}"),
    (OPENAI_KEY, Random, r"sk-[\w-]{20,}"),
    (STRIPE_KEY, Prefix, r"(?:[sr]k_(?:live|test)_|whsec_)[A-Za-z\d]{20,}"),
    (SLACK_TOKEN, Prefix, r"(?:xox[abeposr](?:\.xox[bp])?|xapp)-\d[\w-]{10,}"),
    (SLACK_TOKEN, Prefix, r"(?:https://)?hooks\.slack\.com/(?:services|workflows|triggers)/[\w/]{20,}"),
    (GOOGLE_KEY, Prefix, r"AIza[\w-]{35,}|GOCSPX-[\w-]{24,}|ya29\.[\w-]{20,}(?:\.[\w-]+)*"),
    (AZURE_KEY, Value, r"(?:AccountKey|SharedAccessKey)=[A-Za-z\d+/]{40,}=*"),
    // Square, SendGrid, PyPI, Shopify, DigitalOcean, Docker, Grafana, Postman and age.
    (API_KEY, Prefix, r"sq0(?:csp|atp)-[\w-]{22,}|SG\.[\w-]{22}\.[\w-]{43,}|pypi-AgE[\w-]{50,}"),
    (API_KEY, Prefix, r"(?:shp(?:at|ss|ca|pa)|do[opr]_v1)_[[:xdigit:]]{32,}|(?:dckr_pat|glsa)_[\w-]{24,}"),
    (API_KEY, Prefix, r"PMAK-[[:xdigit:]-]{50,}|AGE-SECRET-KEY-1[A-Z\d]{50,}"),
    // Hugging Face, npm, Groq, Replicate, Linear, Notion, Pinecone, LangSmith and Supabase.
    (API_KEY, Random, r"(?:hf|npm|gsk|r8|lin_api|ntn|pcsk|lsv2_[ps][tk]|sbp|sb_secret)_\w{30,}"),
    // xAI, Perplexity, NVIDIA, Tavily, Vault and Databricks.
    (API_KEY, Random, r"(?:xai-|pplx-|nvapi-|tvly-|hv[sb]\.)[\w-]{24,}|dapi[a-f\d]{32}(?:-\d)?\b"),
    // Atlassian, Resend and ElevenLabs.
    (API_KEY, Random, r"ATATT3[\w=-]{50,}|re_\w{8}_\w{20,}|sk_[a-f\d]{48}\b"),
    (AZURE_KEY, Value, r"&sig=[A-Za-z\d%+/]{40,}=*"),
    // Twilio, Mailchimp and Artifactory.
    (API_KEY, Random, r"(?:AC|SK)[a-z\d]{32}\b|[a-z\d]{32}-us\d\d?\b"),
    (API_KEY, Random, r"AKC[A-Za-z\d]{10,}|AP[A-F\d][A-Za-z\d]{12,}|AP\d[A-Za-z\d]{8,}"),
    // Discord and Telegram.
    (API_KEY, Random, r"[MNO][\w-]{23,25}\.[\w-]{6}\.[\w-]{27,}|(?:bot)?\d{8,10}:[\w-]{35,}"),
    (API_KEY, Prefix, r"(?:https://)?discord(?:app)?\.com/api/webhooks/\d+/[\w-]{30,}"),
    (JWT, Jwt, r"eyJ[\w=-]+(?:\.[\w=-]+)*"),
    (PASSWORD, UrlPassword, r#"://[^\s:/]*:[^\s/"<>]+@"#),
];

/// No shape is shorter than this, and none has a space.
const MIN_TOKEN_LEN: usize = 11;

/// A word also starts after an escaped line break, as in JSON.
const ESCAPES: [&str; 3] = [r"\n", r"\r", r"\t"];

static TOKENS: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = |(_, check, shape): &(&str, Check, &str)| match check {
        Random => format!(r"(?:\\[nrt]|\b)(?:{shape})"),
        _ => (*shape).to_owned(),
    };
    compile(&SHAPES.iter().map(pattern).collect::<Vec<_>>())
});

pub fn find(text: &str, found: &mut Vec<Match>) {
    let tokens_in = |word| TOKENS.find_iter(Input::new(text).range(word));
    for token in long_words::<MIN_TOKEN_LEN>(text).flat_map(tokens_in) {
        let (category, check, _) = SHAPES[token.pattern()];
        let Some(secret) = secret_in(&text[token.range()], check) else { continue };

        let bytes = token.start() + secret.start..token.start() + secret.end;
        if !is_placeholder(&text[bytes.clone()]) {
            found.push(Match::new(category, bytes, SHAPED));
        }
    }
}

fn secret_in(token: &str, check: Check) -> Option<Range<usize>> {
    match check {
        Prefix => Some(0..token.len()),
        Random => {
            let start = ESCAPES.iter().find(|escape| token.starts_with(**escape)).map_or(0, |escape| escape.len());
            has_random_run(&token[start..]).then_some(start..token.len())
        }
        Value => Some(token.find('=')? + 1..token.len()),
        Jwt => (token.contains('.') && has_json_header(token)).then_some(0..token.len()),
        UrlPassword => {
            let password = "://".len() + token["://".len()..].find(':')? + 1..token.len() - 1;
            let text = &token[password.clone()];

            let is_named = ["password", "pass", "pwd"].iter().any(|word| word.eq_ignore_ascii_case(text));
            let is_port = text.trim_start_matches(|first: char| first.is_ascii_digit()).starts_with('?');
            (!is_named && !is_port).then_some(password)
        }
    }
}

/// A name such as `sk-learn-pipeline-for-2024` has only short or plain parts, and one such as `APACHE2SERVER` one case.
fn has_random_run(token: &str) -> bool {
    const MIN_RUN: usize = 11;

    let is_shouted = !token.bytes().any(|byte| byte.is_ascii_lowercase());
    let is_random = |run: &str| run.len() >= MIN_RUN && looks_random(run);
    let is_in_many_cases = token.len() >= 40 && 4 * token.bytes().filter(u8::is_ascii_uppercase).count() >= token.len();
    !is_shouted && (token.split(['-', '_', '.', ':']).any(is_random) || is_in_many_cases)
}

fn has_json_header(token: &str) -> bool {
    let header = token.split('.').next().unwrap_or_default().trim_end_matches('=');
    URL_SAFE_NO_PAD.decode(header).is_ok_and(|json| serde_json::from_slice::<serde::de::IgnoredAny>(&json).is_ok())
}
