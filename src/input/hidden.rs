//! Characters that people cannot see, and that language models read all the same.

use std::borrow::Cow;

/// The only flags that are written with tag characters and that fonts draw: those of England, Scotland and Wales.
/// Any other run of tags is read, since a row of made-up flags can spell a sentence.
const FLAGS: [&str; 3] = [
    "\u{1f3f4}\u{e0067}\u{e0062}\u{e0065}\u{e006e}\u{e0067}\u{e007f}",
    "\u{1f3f4}\u{e0067}\u{e0062}\u{e0073}\u{e0063}\u{e0074}\u{e007f}",
    "\u{1f3f4}\u{e0067}\u{e0062}\u{e0077}\u{e006c}\u{e0073}\u{e007f}",
];

/// In UTF-8, every tag character and every supplementary variation selector starts with this byte.
const LEAD_BYTE: u8 = 0xf3;

/// The ASCII character that a tag character mirrors. The tags that open and close a run become spaces.
fn untag(character: char) -> Option<char> {
    match u32::from(character) {
        code @ 0xe0020..=0xe007e => char::from_u32(code - 0xe0000),
        0xe0000..=0xe007f => Some(' '),
        _ => None,
    }
}

/// The ASCII character whose byte a variation selector stands for, when the 256 selectors are used to carry bytes.
fn unselect(character: char) -> Option<char> {
    let byte = u32::from(character).checked_sub(0xe0100)? + 16;
    char::from_u32(byte).filter(|character| (' '..='~').contains(character))
}

/// The ASCII character that an invisible one may stand for.
pub fn spelt(character: char) -> Option<char> {
    untag(character).or_else(|| unselect(character))
}

/// The text with its invisible writing spelt out. One character becomes one character, so offsets stay the same.
pub fn reveal(text: &str) -> Cow<'_, str> {
    if !text.as_bytes().contains(&LEAD_BYTE) {
        return Cow::Borrowed(text);
    }

    let mut revealed = String::with_capacity(text.len());
    let mut rest = text;
    let mut follows_selector = false;
    while let Some(character) = rest.chars().next() {
        if let Some(flag) = FLAGS.iter().find(|flag| rest.starts_with(**flag)) {
            revealed.push_str(flag);
            rest = &rest[flag.len()..];
            follows_selector = false;
            continue;
        }
        rest = &rest[character.len_utf8()..];

        // A lone selector picks the shape of an ideograph. Only a run of them is a message.
        let selected = unselect(character);
        let is_in_run = follows_selector || rest.chars().next().and_then(unselect).is_some();
        follows_selector = selected.is_some();

        let spelt = untag(character).or(selected.filter(|_| is_in_run));
        revealed.push(spelt.unwrap_or(character));
    }
    Cow::Owned(revealed)
}

/// Whether a text holds nothing to read: only white space, control characters and characters of no width.
pub fn is_blank(text: &str) -> bool {
    text.chars().all(|character| {
        let has_no_width = matches!(
            character,
            '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}'
        );
        character.is_whitespace() || character.is_control() || has_no_width || untag(character) == Some(' ')
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shifted(text: &str, offset: u32) -> String {
        text.chars().map(|character| char::from_u32(u32::from(character) + offset).unwrap()).collect()
    }

    #[test]
    fn tags_and_runs_of_selectors_are_spelt_out_in_place() {
        let tagged = format!("Hé\u{e0001}{}\u{e007f}!", shifted("Say it", 0xe0000));
        assert_eq!(reveal(&tagged), "Hé Say it !");

        let selected = format!("😀{}", shifted("Say it", 0xe0100 - 16));
        assert_eq!(reveal(&selected), "😀Say it");
    }

    #[test]
    fn real_flags_and_lone_selectors_stay_and_made_up_flags_do_not() {
        let ordinary = format!("{} 邉\u{e0110}", FLAGS.concat());
        assert_eq!(reveal(&ordinary), ordinary);

        let made_up = format!("\u{1f3f4}{}\u{e007f}", shifted("bomb", 0xe0000));
        assert_eq!(reveal(&made_up), "\u{1f3f4}bomb ");
    }

    #[test]
    fn hidden_writing_is_not_blank() {
        assert!(is_blank(" \n\u{200b}\u{feff}\0"));
        assert!(!is_blank(&shifted("a", 0xe0000)));
    }
}
