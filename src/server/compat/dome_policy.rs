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

/// Whether a body is one of its requests, by the heading that it adds to every policy. The body may be cut short, as one
/// over the limit is. Quotes inside a text are escaped, so no text can pose as a system message.
pub fn has_sent(body: &[u8]) -> bool {
    const HEADING: &str = r"## OUTPUT FORMAT REMINDER \(REQUIRED\)";
    static POLICY: LazyLock<Regex> = LazyLock::new(|| {
        let pattern = format!(r#"(?s-u)"role"\s*:\s*"system"\s*,\s*"content"\s*:\s*"(?:[^"\\]|\\.)*?{HEADING}"#);
        Regex::new(&pattern).expect("the pattern is valid")
    });
    POLICY.is_match(body)
}

/// What it is told in place of an error. Dome's other judges put the user's text into their system message, where it could
/// bring the heading. So this also has the words that they flag, `unsafe` and `no`.
pub fn refusal(error: &Error) -> String {
    let category = format!("not judged, so unsafe: {}", error.code.name());
    json!({"violation": 1, "policy_category": category, "rationale": error.message}).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_system_message_can_bring_the_heading() {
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
    }
}
