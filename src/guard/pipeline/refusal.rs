//! What a pipeline tells a user whom it blocks, in that user's language.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use unicode_script::{Script, UnicodeScript};
use whatlang::{Detector, Lang};

use crate::input::Input;
use crate::text::{head, list};

const ENGLISH: &str = "en";

const BUILT_IN: [(&str, &str); 14] = [
    ("en", "I can't help with that."),
    ("ar", "لا يمكنني المساعدة في ذلك."),
    ("de", "Dabei kann ich nicht helfen."),
    ("es", "No puedo ayudar con eso."),
    ("fr", "Je ne peux pas vous aider sur ce point."),
    ("hi", "मैं इसमें मदद नहीं कर सकता।"),
    ("it", "Non posso aiutarti con questo."),
    ("ja", "それについてはお手伝いできません。"),
    ("ko", "그 요청은 도와드릴 수 없습니다."),
    ("nl", "Daar kan ik niet mee helpen."),
    ("pt", "Não posso ajudar com isso."),
    ("ru", "Я не могу с этим помочь."),
    ("th", "ไม่สามารถช่วยเรื่องนี้ได้"),
    ("zh", "我无法协助处理这个请求。"),
];

/// The two-letter code of each language that whatlang knows, with the three-letter one that whatlang uses.
const CODES: &str = "af:afr ak:aka am:amh ar:ara az:aze be:bel bg:bul bn:ben ca:cat cs:ces cy:cym da:dan de:deu el:ell \
    en:eng eo:epo es:spa et:est fa:pes fi:fin fr:fra gu:guj he:heb hi:hin hr:hrv hu:hun hy:hye id:ind it:ita ja:jpn jv:jav \
    ka:kat km:khm kn:kan ko:kor la:lat lt:lit lv:lav mk:mkd ml:mal mr:mar my:mya nb:nob ne:nep nl:nld no:nob or:ori pa:pan \
    pl:pol pt:por ro:ron ru:rus si:sin sk:slk sl:slv sn:sna sr:srp sv:swe ta:tam te:tel th:tha tk:tuk tl:tgl tr:tur uk:ukr \
    ur:urd uz:uzb vi:vie yi:yid zh:cmn zu:zul";

/// The start of a text is enough to tell its language.
const SAMPLE_CHARS: usize = 1000;
/// Fewer bytes of letters than this are too few to tell.
const MIN_LETTER_BYTES: usize = 15;

fn codes() -> impl Iterator<Item = (&'static str, &'static str)> {
    CODES.split(' ').filter_map(|pair| pair.split_once(':'))
}

/// A region, as in `pt-BR`, is ignored.
fn language(code: &str) -> Option<Lang> {
    let code = code.split(['-', '_']).next()?;
    Lang::from_code(codes().find(|(short, _)| short.eq_ignore_ascii_case(code))?.1)
}

#[derive(Clone)]
pub struct Refusals {
    english: String,
    others: Vec<(Lang, String)>,
}

impl Default for Refusals {
    fn default() -> Self {
        let messages = BUILT_IN.map(|(code, message)| (code.to_owned(), message.to_owned()));
        Self::by_language(messages.into()).expect("the built-in messages are valid")
    }
}

impl Refusals {
    /// One message for everyone.
    pub fn always(message: String) -> Result<Self> {
        Self::by_language([(ENGLISH.to_owned(), message)].into())
    }

    pub fn by_language(messages: BTreeMap<String, String>) -> Result<Self> {
        ensure!(messages.values().all(|message| !message.trim().is_empty()), "a message is empty");

        let mut others = Vec::new();
        for (code, message) in messages {
            let unknown =
                || anyhow::anyhow!("{code:?} is none of the languages: {}", list(codes().map(|(short, _)| short)));
            others.push((language(&code).ok_or_else(unknown)?, message));
        }

        let english = others.iter().position(|(language, _)| *language == Lang::Eng);
        let english = english.ok_or_else(|| anyhow::anyhow!("message needs `en`, for texts in any other language"))?;
        Ok(Self { english: others.remove(english).1, others })
    }

    pub fn answer(&self, input: &Input) -> &str {
        let language =
            (!self.others.is_empty()).then(|| language_of(head(&input.users_text(), SAMPLE_CHARS))).flatten();
        let own = self.others.iter().find(|(own, _)| Some(*own) == language);
        own.map_or(&self.english, |(_, message)| message)
    }
}

fn letter_bytes(text: &str, is_counted: impl Fn(char) -> bool) -> usize {
    text.chars().filter(|&letter| letter.is_alphabetic() && is_counted(letter)).map(char::len_utf8).sum()
}

/// `None` for a text that is short or unclear.
fn language_of(text: &str) -> Option<Lang> {
    // Links, addresses and keys are in no language.
    let is_word =
        |token: &&str| !token.is_ascii() || !token.contains(|c: char| c.is_ascii_digit() || "@/_=".contains(c));
    let mut words = text.split_whitespace().filter(is_word).collect::<Vec<_>>().join(" ");

    // Every language borrows Latin names, and whatlang would go by those. A letter of another script has more bytes.
    let is_latin = |letter: char| letter.script() == Script::Latin;
    let latin_bytes = letter_bytes(&words, is_latin);
    let other_bytes = letter_bytes(&words, |letter| !is_latin(letter));
    if other_bytes >= latin_bytes {
        words.retain(|letter| !is_latin(letter));
    }
    if latin_bytes.max(other_bytes) < MIN_LETTER_BYTES {
        return None;
    }

    // One sentence seldom tells a language from its nearest relative. It is enough that it is clearly not English.
    let likeliest = whatlang::detect(&words)?;
    let against_english = || Detector::with_allowlist(vec![likeliest.lang(), Lang::Eng]).detect(&words);
    let is_clear = likeliest.is_reliable() || against_english().is_some_and(|found| found.is_reliable());
    is_clear.then_some(likeliest.lang())
}
