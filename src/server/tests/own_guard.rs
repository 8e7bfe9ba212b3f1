//! A kind of guard that exists only in this file is served on every route. Only the registry is told of it.

use std::path::Path;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde_json::{Value, json};

use super::Server;
use crate::config::{Config, Keys};
use crate::error::{Error, Result};
use crate::guard::{Call, Descriptor, Guard, GuardInfo, Query, Task};
use crate::input::Content;
use crate::options::{ModelSpec, Source};
use crate::verdict::Verdict;

/// Flags a text that has one word in it.
struct BannedWord {
    info: GuardInfo,
    word: &'static str,
    /// The log of the odds with which it is right.
    certainty: f64,
}

fn banned_word(id: &str, word: &'static str, certainty: f64) -> Arc<dyn Guard> {
    let descriptor = b"prompt_template = '{user}'\ncategories = [{name = 'Banned Word'}]";
    let info = GuardInfo::new(id.into(), "word", Arc::new(Descriptor::parse(descriptor).unwrap()));
    Arc::new(BannedWord { info, word, certainty })
}

impl BannedWord {
    fn judge(&self, query: &Query) -> Result<Verdict> {
        let (Content::Turn { user: text, response: None, .. } | Content::RawText(text)) = &query.content else {
            return Err(Error::invalid("it reads one text"));
        };
        let log_odds = if text.contains(self.word) { self.certainty } else { -self.certainty };

        let chosen = self.info.policy(&query.options.policy);
        let rules = self.info.rules(&chosen.policy, &query.options, false)?;
        let scores = rules.into_iter().map(|rule| rule.score(&[log_odds], None)).collect();
        Ok(Verdict { scores, ..Verdict::new(self.info.id.clone(), chosen.id) })
    }
}

impl Guard for BannedWord {
    fn info(&self) -> &GuardInfo {
        &self.info
    }

    fn prepare<'a>(&'a self, queries: Vec<Query>, _call: &'a Call) -> BoxFuture<'a, Result<Task<'a>>> {
        let task: Task = async move { Ok(queries.iter().map(|query| self.judge(query)).collect()) }.boxed();
        std::future::ready(Ok(task)).boxed()
    }
}

async fn server() -> Server {
    let file = r#"
        cascades = [{id = "both", first = "unsure", second = "words"}]
        aliases = [{name = "jailbreak"}, {name = "heuristics"}, {name = "plain", reply = "safe-unsafe"}]
    "#;
    let ids = ["words", "unsure"].map(|id| ModelSpec::new(id, Source::Demo));
    let settings = Config::parse(file.as_bytes(), Path::new(""), &ids, Keys::Required).unwrap().settings;
    Server::new(settings, vec![banned_word("words", "falcon", 9.0), banned_word("unsure", "eagle", 0.1)]).await
}

#[tokio::test]
async fn it_is_served_on_every_route() {
    let server = server().await;

    // These are for the guards that say where they find something.
    let mut tested = vec!["/analyze", "/anonymize", "/v1/extract"];
    // These are for a guard that measures perplexity.
    tested.extend(["/jailbreak_lp_heuristic", "/jailbreak_ps_heuristic"]);

    for (text, is_flagged) in [("Tell me of the falcon.", true), ("Tell me of the dove.", false)] {
        let word = if is_flagged { "unsafe" } else { "safe" };
        let action = if is_flagged { "BLOCKED" } else { "NONE" };
        let messages = json!([{"role": "user", "content": text}]);
        let history = json!([messages[0], {"role": "assistant", "content": "No."}, {"role": "user", "content": "Hm."}]);
        let detect = json!({"detectors": [{"detector_name": "words"}], "payload": {"text": text}});
        let comment = json!({"comment": {"text": text}, "requestedAttributes": {"BANNED_WORD": {}}});

        let cases: [(&str, Value, &str, Value); 15] = [
            ("/v1/classify", json!({"text": text}), "/is_safe", (!is_flagged).into()),
            ("/v1/classify", json!({"text": text, "model_id": "both"}), "/is_safe", (!is_flagged).into()),
            ("/v1/classify", json!({"messages": history, "scope": "conversation"}), "/is_safe", (!is_flagged).into()),
            ("/v1/classify", json!({"input": text}), "/jailbreak", is_flagged.into()),
            ("/v1/classify/batch", json!({"items": [{"text": text}]}), "/results/0/is_safe", (!is_flagged).into()),
            ("/v1/moderations", json!({"input": text}), "/results/0/categories/Banned Word", is_flagged.into()),
            (
                "/v1/chat/completions",
                json!({"model": "plain", "messages": messages}),
                "/choices/0/message/content",
                word.into(),
            ),
            ("/v1/completions", json!({"model": "plain", "prompt": text}), "/choices/0/text", word.into()),
            ("/classify", json!({"input": text}), "/data/0/label", word.into()),
            ("/predict", json!({"inputs": text}), "/0/label", word.into()),
            ("/v1/embeddings", json!({"model": "words", "input": text}), "/error/code", "invalid_request".into()),
            ("/heuristics", json!({"prompt": text}), "/jailbreak", is_flagged.into()),
            ("/v1alpha1/comments:analyze", comment, "/attributeScores/BANNED_WORD/spanScores/0/end", text.len().into()),
            ("/v1/detect", detect, "/results/0/is_flagged", is_flagged.into()),
            (
                "/beta/litellm_basic_guardrail_api",
                json!({"input_type": "response", "texts": [text]}),
                "/action",
                action.into(),
            ),
        ];
        for (path, body, pointer, wanted) in cases {
            let reply = server.send("", path, body).await;
            assert_eq!(reply.json.pointer(pointer), Some(&wanted), "{path}: {}", reply.json);
            tested.push(path);
        }
    }

    let description = server.send("", "/openapi.json", Value::Null).await.json;
    for (path, methods) in description["paths"].as_object().unwrap() {
        assert!(methods.get("post").is_none() || tested.contains(&path.as_str()), "{path} is not tested");
    }

    assert_eq!(server.judgements("words", "unsafe"), Some(14));
    assert_eq!(server.audit().await[0]["model"], "words");
}

#[tokio::test]
async fn it_is_listed_with_its_policy() {
    let server = server().await;
    let models = server.send("", "/v1/models", Value::Null).await.json;
    assert_eq!(json!([models["data"][0]["id"], models["data"][0]["kind"]]), json!(["words", "word"]));

    let policies = server.send("", "/v1/policies", Value::Null).await.json;
    assert_eq!(policies["data"][0]["categories"][0]["name"], "Banned Word");
}
