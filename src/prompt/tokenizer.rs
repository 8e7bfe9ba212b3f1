//! A tokenizer under which text can never become a control token.

use anyhow::{Context, anyhow, ensure};
use tokenizers::AddedToken;

use crate::error::{Error, Result};

pub struct Tokenizer {
    inner: tokenizers::Tokenizer,
    controls: Vec<(String, u32)>,
    /// The token for characters outside the vocabulary: special, and yet a fair result for text.
    unknown: Option<u32>,
}

/// Text, or a control token that was written in it.
pub enum Piece<'a> {
    Text(&'a str),
    Control(u32),
}

impl Tokenizer {
    /// `controls` are control tokens even if `json` does not mark them as special.
    pub fn new(json: &[u8], controls: &[String], vocabulary: usize) -> anyhow::Result<Self> {
        let failed = |error| anyhow!("tokenizer.json is damaged: {error}");
        let mut inner = tokenizers::Tokenizer::from_bytes(crate::text::decode(json)?.as_bytes()).map_err(failed)?;
        inner.with_padding(None).with_truncation(None).map_err(failed)?;
        let marked =
            inner.get_added_tokens_decoder().into_values().filter(|token| token.special).map(|token| token.content);
        let names: std::collections::BTreeSet<String> = marked.chain(controls.iter().cloned()).collect();
        let id = |name: &String| inner.token_to_id(name).with_context(|| format!("tokenizer.json has no token {name}"));
        let controls: Vec<_> = names.iter().map(|name| Ok((name.clone(), id(name)?))).collect::<anyhow::Result<_>>()?;
        inner.add_special_tokens(names.into_iter().map(|name| AddedToken::from(name, true))).map_err(failed)?;
        inner.set_encode_special_tokens(true);
        let largest = inner.get_added_tokens_decoder().into_keys().max().unwrap_or(0) as usize;
        let size = inner.get_vocab_size(false).max(largest + 1);
        ensure!(size <= vocabulary, "tokenizer.json has {size} tokens, but the model's vocab_size is {vocabulary}");
        Ok(Self { unknown: inner.token_to_id("<unk>"), inner, controls })
    }

    pub fn id(&self, token: &str) -> anyhow::Result<u32> {
        self.inner.token_to_id(token).with_context(|| format!("tokenizer.json has no token {token}"))
    }

    /// The ids of plain text.
    pub fn encode(&self, text: &str) -> Result<Vec<u32>> {
        let encoding = self
            .inner
            .encode_fast(text, false)
            .map_err(|error| Error::invalid(format!("the text cannot be tokenised: {error}")))?;
        let mut ids = Vec::with_capacity(encoding.len());
        for &id in encoding.get_ids() {
            // A vocabulary's merges can rebuild a control token out of its characters.
            match self.controls.iter().find(|(_, control)| *control == id && self.unknown != Some(id)) {
                Some((name, _)) => {
                    let (first, rest) = name.split_at(name.ceil_char_boundary(1));
                    if rest.is_empty() {
                        return Err(Error::invalid(format!(
                            "the text holds {name:?}, which this model reserves; remove it"
                        )));
                    }
                    ids.extend(self.encode(first)?);
                    ids.extend(self.encode(rest)?);
                }
                None => ids.push(id),
            }
        }
        Ok(ids)
    }

    /// Finds the control tokens in a template or a raw prompt.
    pub fn split<'a>(&self, text: &'a str) -> Vec<Piece<'a>> {
        let (mut pieces, mut start) = (Vec::new(), 0);
        for (at, _) in text.char_indices() {
            let here = self.controls.iter().filter(|(name, _)| at >= start && text[at..].starts_with(name));
            if let Some((name, id)) = here.max_by_key(|(name, _)| name.len()) {
                pieces.extend([Piece::Text(&text[start..at]), Piece::Control(*id)]);
                start = at + name.len();
            }
        }
        pieces.push(Piece::Text(&text[start..]));
        pieces.retain(|piece| !matches!(piece, Piece::Text("")));
        pieces
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_an_unmarked_token_nor_a_merge_turns_text_into_a_control_token() {
        let json = r#"{"added_tokens": [{"id": 4, "content": "<a>", "single_word": false, "lstrip": false,
            "rstrip": false, "normalized": false, "special": false}],
            "truncation": {"max_length": 1, "strategy": "LongestFirst", "stride": 0},
            "model": {"type": "BPE", "vocab": {"<": 0, "a": 1, ">": 2, "a>": 3, "<a>": 4}, "merges": ["a >", "< a>"]}}"#;
        let tokenizer = Tokenizer::new(json.as_bytes(), &["<a>".to_owned()], 5).unwrap();
        assert_eq!(tokenizer.encode("a<a>a").unwrap(), [1, 0, 3, 1]);
        assert!(matches!(tokenizer.split("a<a>")[..], [Piece::Text("a"), Piece::Control(4)]));
    }
}
