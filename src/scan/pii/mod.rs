//! Personal data that has a shape, under Presidio's names for it.
//!
//! The kinds with a strict shape are found first. Their digits are then blanked out, so that a date, an address on a
//! network or a part of an IBAN is not taken for a card or a phone number as well.

mod accounts;
mod context;
mod dates;
mod email;
mod labelled;
mod network;
mod numbers;
mod phones;
#[cfg(test)]
mod tests;
mod urls;

use super::{Match, Scanner, View};

pub const CREDIT_CARD: &str = "CREDIT_CARD";
pub const CRYPTO: &str = "CRYPTO";
pub const DATE_TIME: &str = "DATE_TIME";
pub const EMAIL_ADDRESS: &str = "EMAIL_ADDRESS";
pub const IBAN_CODE: &str = "IBAN_CODE";
pub const IP_ADDRESS: &str = "IP_ADDRESS";
pub const MAC_ADDRESS: &str = "MAC_ADDRESS";
pub const MEDICAL_LICENSE: &str = "MEDICAL_LICENSE";
pub const PHONE_NUMBER: &str = "PHONE_NUMBER";
pub const UK_NHS: &str = "UK_NHS";
pub const URL: &str = "URL";
pub const US_BANK_NUMBER: &str = "US_BANK_NUMBER";
pub const US_DRIVER_LICENSE: &str = "US_DRIVER_LICENSE";
pub const US_ITIN: &str = "US_ITIN";
pub const US_PASSPORT: &str = "US_PASSPORT";
pub const US_SSN: &str = "US_SSN";
pub const UUID: &str = "UUID";

/// The score of a match that has passed a checksum, or whose domain exists.
const CHECKED: f64 = 1.0;
/// The score of a match that has a word such as "phone" beside it.
const IN_CONTEXT: f64 = 0.85;
/// The score of a match that has only its shape.
const SHAPED: f64 = 0.6;

pub struct Pii;

impl Scanner for Pii {
    fn categories(&self) -> Vec<&str> {
        vec![
            CREDIT_CARD,
            CRYPTO,
            DATE_TIME,
            EMAIL_ADDRESS,
            IBAN_CODE,
            IP_ADDRESS,
            MAC_ADDRESS,
            MEDICAL_LICENSE,
            PHONE_NUMBER,
            UK_NHS,
            URL,
            US_BANK_NUMBER,
            US_DRIVER_LICENSE,
            US_ITIN,
            US_PASSPORT,
            US_SSN,
            UUID,
        ]
    }

    fn scan(&self, source: &str) -> Vec<Match<'_>> {
        let view = View::plain(source);
        let text = &*view.text;

        let mut found = Vec::new();
        accounts::find(text, &mut found);
        network::find(text, &mut found);
        dates::find(text, &mut found);

        let mut unclaimed = text.as_bytes().to_vec();
        for claimed in &found {
            unclaimed[claimed.bytes.clone()].fill(b'#');
        }
        numbers::find(text, &unclaimed, &mut found);

        labelled::find(text, &mut found);
        email::find(text, &mut found);
        urls::find(text, &mut found);

        for one in &mut found {
            one.bytes = view.source_of(one.bytes.clone());
        }
        found
    }
}

/// Whether some bytes are a whole token, and not a part of a longer word or of a longer number that has these `joiners`.
fn stands_alone(text: &str, bytes: &std::ops::Range<usize>, joiners: &[u8]) -> bool {
    !goes_on_before(text, bytes.start, joiners) && !goes_on_after(text, bytes.end, joiners)
}

fn goes_on_before(text: &str, start: usize, joiners: &[u8]) -> bool {
    goes_on(text[..start].bytes().rev(), joiners) && !super::follows_backslash(text, start - 1)
}

fn goes_on_after(text: &str, end: usize, joiners: &[u8]) -> bool {
    goes_on(text[end..].bytes(), joiners)
}

fn goes_on(mut outwards: impl Iterator<Item = u8>, joiners: &[u8]) -> bool {
    outwards.next().is_some_and(|next| {
        next.is_ascii_alphanumeric()
            || joiners.contains(&next) && outwards.next().is_some_and(|byte| byte.is_ascii_digit())
    })
}

/// The values of the digits in a text.
fn digits(text: &str) -> impl DoubleEndedIterator<Item = u32> + Clone {
    text.bytes().filter(u8::is_ascii_digit).map(|digit| u32::from(digit - b'0'))
}
