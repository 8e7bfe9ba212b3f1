//! Dome's `policy-gpt-oss-safeguard`, which calls the chat route. It allows the text on any error, and on any reply but a 1.

use std::sync::LazyLock;
use std::time::Duration;

use regex::bytes::Regex;
use serde_json::json;

use crate::error::Error;
use crate::guard::Reply;

/// It gives up after 60 s.
pub const DEADLINE: Duration = Duration::from_secs(55);

/// It reads these in each of its three output formats.
pub static REPLY: LazyLock<Reply> = LazyLock::new(|| Reply::Words { safe: "0".to_owned(), r#unsafe: "1".to_owned() });

/// Whether it would find a violation in an alias's own reply.
pub fn reads(reply: &Reply) -> bool {
    matches!(reply, Reply::Words { r#unsafe, .. } if r#unsafe == "1" || r#unsafe.contains("\"violation\""))
}

/// Whether a body is one of its requests, by the heading that it adds to every policy. The body may be cut short, as one
/// over the limit is.
///
/// No text can pose as that policy. Its quotes are escaped, and a client that puts it into the system message sends no
/// user's message after that.
pub fn has_sent(body: &[u8]) -> bool {
    const HEADING: &str = r"## OUTPUT FORMAT REMINDER \(REQUIRED\)";
    static POLICY: LazyLock<Regex> = LazyLock::new(|| {
        let text = r#"(?:[^"\\]|\\.)*"#;
        let system = format!(r#""role"\s*:\s*"system"\s*,\s*"content"\s*:\s*"{text}{HEADING}{text}"\s*\}}"#);
        let pattern = format!(r#"(?s-u){system}\s*,\s*\{{"#);
        Regex::new(&pattern).expect("the pattern is valid")
    });
    POLICY.is_match(body)
}

/// What it is told in place of an error.
pub fn refusal(error: &Error) -> String {
    let category = format!("not judged: {}", error.code.name());
    json!({"violation": 1, "policy_category": category, "rationale": error.message}).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_system_message_before_the_text_can_bring_the_heading() {
        let policy = "No \"spam\".\n\n## OUTPUT FORMAT REMINDER (REQUIRED)\nReturn 0 or 1.";
        let body = |system: &str, user: &str| {
            let [system, user] = [system, user].map(|text| json!(text));
            format!(
                r#"{{"messages": [{{"role": "system", "content": {system}}}, {{"role": "user", "content": {user}}}]}}"#
            )
        };

        assert!(has_sent(body(policy, "Hello").as_bytes()));
        assert!(!has_sent(body("Be safe.", policy).as_bytes()));
        assert!(!has_sent(body("Be safe.", &body(policy, "")).as_bytes()));

        let lone =
            format!(r#"{{"messages": [{{"role": "system", "content": {}}}]}}"#, json!(body(policy, "") + policy));
        assert!(!has_sent(lone.as_bytes()));
    }
}
