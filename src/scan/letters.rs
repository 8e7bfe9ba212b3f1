//! What the scanners need to know about single characters.

use unicode_normalization::char::is_combining_mark;
use unicode_script::{Script, UnicodeScript};

/// Whether a font draws nothing for it. These are Unicode's default-ignorable characters.
pub fn is_invisible(character: char) -> bool {
    matches!(
        character,
        '\u{ad}'
            | '\u{34f}'
            | '\u{61c}'
            | '\u{115f}'..='\u{1160}'
            | '\u{17b4}'..='\u{17b5}'
            | '\u{180b}'..='\u{180f}'
            | '\u{200b}'..='\u{200f}'
            | '\u{202a}'..='\u{202e}'
            | '\u{2060}'..='\u{206f}'
            | '\u{3164}'
            | '\u{fe00}'..='\u{fe0f}'
            | '\u{feff}'
            | '\u{ffa0}'
            | '\u{1bca0}'..='\u{1bca3}'
            | '\u{1d173}'..='\u{1d17a}'
            | '\u{e0000}'..='\u{e0fff}'
    )
}

/// Whether it belongs to a script that puts no spaces between its words.
pub fn is_unspaced(character: char) -> bool {
    const FIRST: char = '\u{e00}';
    const PROLONGED_SOUND_MARK: char = 'ー';

    use Script::{Han, Hiragana, Katakana, Khmer, Lao, Myanmar, Thai};
    character == PROLONGED_SOUND_MARK
        || character >= FIRST && matches!(character.script(), Han | Hiragana | Katakana | Thai | Lao | Khmer | Myanmar)
}

/// Whether it is a part of the letter before it: an accent, or the vowel or the last consonant of a Korean syllable.
pub fn is_mark(character: char) -> bool {
    !character.is_ascii() && (is_combining_mark(character) || ('\u{1161}'..='\u{11ff}').contains(&character))
}

pub fn is_word_character(character: char) -> bool {
    character.is_alphanumeric() || character == '_' || is_mark(character)
}

/// The ASCII punctuation that word processors replace with this character.
pub fn plain_punctuation(character: char) -> Option<char> {
    match character {
        '\u{2010}'..='\u{2015}' | '\u{2212}' => Some('-'),
        '‘' | '’' | 'ʼ' => Some('\''),
        '“' | '”' => Some('"'),
        _ => None,
    }
}
