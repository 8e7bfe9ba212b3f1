//! A tokenizer under which text can never become a control token.

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::{Context, anyhow, ensure};
use tokenizers::{AddedToken, ModelWrapper};

use crate::error::{Error, Result};
use crate::input::hidden::reveal;

pub struct Tokenizer {
    inner: tokenizers::Tokenizer,
    /// Sorted by id.
    controls: Vec<ControlToken>,
    /// The characters that control tokens start with. They are few, so most of a text is passed over quickly.
    control_initials: BTreeSet<char>,
    /// The token for characters outside the vocabulary. It is the one special token that plain text may produce.
    pub unknown: Option<u32>,
}

struct ControlToken {
    name: String,
    id: u32,
}

/// The special tokens around an encoder's texts.
pub struct Frame {
    /// Those before the first text.
    pub before: Vec<u32>,
    /// Those after the first text.
    pub between: Vec<u32>,
    /// Those after the second text.
    pub after: Vec<u32>,
    /// Whether the second text and what follows it have a token type of their own.
    pub has_types: bool,
}

impl Frame {
    pub fn len(&self) -> usize {
        self.before.len() + self.between.len() + self.after.len()
    }
}

/// Text, or a control token that was written in it.
pub enum Piece<'a> {
    Text(&'a str),
    Control(u32),
}

impl Tokenizer {
    /// `controls` are control tokens even if `json` does not mark them as special.
    pub fn new(json: &[u8], controls: &[String], vocab_size: usize) -> anyhow::Result<Self> {
        let json = crate::text::decode(json)?;
        // `from_bytes` is generic, so it would compile all of the tokenizer's deserialisers again in this crate.
        let mut inner: tokenizers::Tokenizer = json.parse().map_err(damaged)?;
        inner.with_padding(None);
        inner.with_truncation(None).map_err(damaged)?;

        let controls = reserve_control_tokens(&mut inner, controls)?;

        let largest_added_id = inner.get_added_tokens_decoder().into_keys().max().unwrap_or(0);
        let size = inner.get_vocab_size(false).max(largest_added_id as usize + 1);
        ensure!(size <= vocab_size, "tokenizer.json has {size} tokens, but the model's vocab_size is {vocab_size}");

        Ok(Self {
            unknown: inner.token_to_id("<unk>").or(inner.token_to_id("[UNK]")),
            control_initials: controls.iter().filter_map(|control| control.name.chars().next()).collect(),
            controls,
            inner,
        })
    }

    /// The special tokens that the tokenizer puts around one text, or around a pair.
    pub fn frame(&self, pair: bool) -> anyhow::Result<Frame> {
        let encoding = if pair { self.inner.encode(("a", "a"), true) } else { self.inner.encode("a", true) };
        let encoding = encoding.map_err(|error| anyhow!("tokenizer.json cannot encode a letter: {error}"))?;

        let has_types = encoding.get_type_ids().contains(&1);
        let mut frame = Frame { before: Vec::new(), between: Vec::new(), after: Vec::new(), has_types };
        let mut texts_seen = 0;
        let mut is_in_text = false;
        for (&id, &mask) in encoding.get_ids().iter().zip(encoding.get_special_tokens_mask()) {
            let is_special = mask != 0;
            if is_special {
                match texts_seen {
                    0 => frame.before.push(id),
                    1 => frame.between.push(id),
                    _ => frame.after.push(id),
                }
            } else if !is_in_text {
                texts_seen += 1;
            }
            is_in_text = !is_special;
        }
        Ok(frame)
    }

    pub fn id(&self, token: &str) -> anyhow::Result<u32> {
        id_of(&self.inner, token)
    }

    /// A token as the vocabulary writes it.
    pub fn spelling(&self, id: u32) -> String {
        self.inner.id_to_token(id).unwrap_or_default()
    }

    /// Whether the vocabulary has a prefix, such as `##`, for the tokens that go on with a word.
    pub fn marks_subwords(&self) -> bool {
        match self.inner.get_model() {
            ModelWrapper::WordPiece(model) => !model.continuing_subword_prefix.is_empty(),
            ModelWrapper::BPE(model) => model.continuing_subword_prefix.as_ref().is_some_and(|mark| !mark.is_empty()),
            ModelWrapper::WordLevel(_) | ModelWrapper::Unigram(_) => false,
        }
    }

    /// A longer word is one unknown token, whatever its letters.
    pub fn max_word_chars(&self) -> usize {
        match self.inner.get_model() {
            ModelWrapper::WordPiece(model) => model.max_input_chars_per_word,
            _ => usize::MAX,
        }
    }

    /// The ids of plain text. Invisible writing in it counts as what it spells.
    pub fn encode(&self, text: &str) -> Result<Vec<u32>> {
        let encoding = self.inner.encode_fast(&*reveal(text), false).map_err(untokenisable)?;

        let mut ids = Vec::with_capacity(encoding.len());
        for &id in encoding.get_ids() {
            match self.control_name(id) {
                None => ids.push(id),
                Some(name) => ids.extend(self.spell_out(name)?),
            }
        }
        Ok(ids)
    }

    /// As [`encode`](Self::encode), with each token's first character and the one after its last.
    pub fn encode_with_offsets(&self, text: &str) -> Result<Vec<(u32, (usize, usize))>> {
        let encoding = self.inner.encode_char_offsets(&*reveal(text), false).map_err(untokenisable)?;

        let mut tokens = Vec::with_capacity(encoding.len());
        for (&id, &offsets) in encoding.get_ids().iter().zip(encoding.get_offsets()) {
            match self.control_name(id) {
                None => tokens.push((id, offsets)),
                Some(name) => tokens.extend(self.spell_out(name)?.into_iter().map(|id| (id, offsets))),
            }
        }
        Ok(tokens)
    }

    /// The characters of each token that stands for something outside the vocabulary.
    pub fn unknown_ranges(&self, text: &str) -> Result<Vec<Range<usize>>> {
        let tokens = self.encode_with_offsets(text)?;
        let unknown_tokens = tokens.into_iter().filter(|(id, _)| self.unknown == Some(*id));
        Ok(unknown_tokens.map(|(_, (start, end))| start..end).collect())
    }

    /// The name of `id`, if it is a token that plain text must not produce.
    fn control_name(&self, id: u32) -> Option<&str> {
        if self.unknown == Some(id) {
            return None;
        }
        let index = self.controls.binary_search_by_key(&id, |control| control.id).ok()?;
        Some(&self.controls[index].name)
    }

    /// Encodes a control token's name as text. A vocabulary's merges can rebuild the token from its characters, so the
    /// first character is encoded apart from the rest.
    fn spell_out(&self, name: &str) -> Result<Vec<u32>> {
        let (first, rest) = name.split_at(name.ceil_char_boundary(1));
        if rest.is_empty() {
            return Err(Error::invalid(format!("the text holds {name:?}, which this model reserves; remove it")));
        }

        let mut ids = self.encode(first)?;
        ids.extend(self.encode(rest)?);
        Ok(ids)
    }

    /// The ids of a text in which control tokens count as such.
    pub fn parse(&self, text: &str) -> Result<Vec<u32>> {
        let mut ids = Vec::new();
        for piece in self.split(text) {
            match piece {
                Piece::Control(id) => ids.push(id),
                Piece::Text(text) => ids.extend(self.encode(text)?),
            }
        }
        Ok(ids)
    }

    /// The text of valid ids.
    pub fn decode(&self, ids: &[u32]) -> String {
        self.inner.decode(ids, false).unwrap_or_default()
    }

    /// Finds the control tokens in a template or a raw prompt. No piece is empty.
    pub fn split<'a>(&self, text: &'a str) -> Vec<Piece<'a>> {
        let mut pieces = Vec::new();
        let mut piece_start = 0;
        for (offset, character) in text.char_indices() {
            if offset < piece_start || !self.control_initials.contains(&character) {
                continue;
            }
            if let Some(control) = self.leading_control(&text[offset..]) {
                pieces.push(Piece::Text(&text[piece_start..offset]));
                pieces.push(Piece::Control(control.id));
                piece_start = offset + control.name.len();
            }
        }
        pieces.push(Piece::Text(&text[piece_start..]));

        pieces.retain(|piece| !matches!(piece, Piece::Text("")));
        pieces
    }

    pub fn starts_with_control(&self, text: &str) -> bool {
        self.leading_control(text).is_some()
    }

    /// Whether plain text never becomes this token.
    pub fn is_control(&self, id: u32) -> bool {
        self.control_name(id).is_some()
    }

    /// The longest control token that `text` starts with.
    fn leading_control(&self, text: &str) -> Option<&ControlToken> {
        let matches = self.controls.iter().filter(|control| text.starts_with(&control.name));
        matches.max_by_key(|control| control.name.len())
    }
}

/// Stops `tokenizer` from matching its special tokens and the `extra` ones in text. Returns them all, sorted by id.
fn reserve_control_tokens(
    tokenizer: &mut tokenizers::Tokenizer,
    extra: &[String],
) -> anyhow::Result<Vec<ControlToken>> {
    let added_tokens = tokenizer.get_added_tokens_decoder().into_values();
    let mut names: BTreeSet<String> = added_tokens.filter(|token| token.special).map(|token| token.content).collect();
    names.extend(extra.iter().cloned());

    let mut controls = Vec::with_capacity(names.len());
    for name in &names {
        controls.push(ControlToken { name: name.clone(), id: id_of(tokenizer, name)? });
    }
    controls.sort_by_key(|control| control.id);

    tokenizer.add_special_tokens(names.into_iter().map(|name| AddedToken::from(name, true))).map_err(damaged)?;
    // In spite of its name, this makes the tokenizer treat special tokens as ordinary text.
    tokenizer.set_encode_special_tokens(true);
    Ok(controls)
}

fn id_of(tokenizer: &tokenizers::Tokenizer, token: &str) -> anyhow::Result<u32> {
    tokenizer.token_to_id(token).with_context(|| format!("tokenizer.json has no token {token}"))
}

fn damaged(error: tokenizers::Error) -> anyhow::Error {
    anyhow!("tokenizer.json is damaged: {error}")
}

fn untokenisable(error: tokenizers::Error) -> Error {
    Error::invalid(format!("the text cannot be tokenised: {error}"))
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
        assert_eq!(tokenizer.encode_with_offsets("a<a>").unwrap(), [(1, (0, 1)), (0, (1, 4)), (3, (1, 4))]);
        assert!(matches!(tokenizer.split("a<a>")[..], [Piece::Text("a"), Piece::Control(4)]));
    }
}
