//! Accounts that carry a checksum: IBANs and the addresses of wallets.

use std::ops::Range;
use std::sync::LazyLock;

use regex_automata::Input;
use regex_automata::meta::Regex;
use sha2::{Digest, Sha256};

use super::{CHECKED, CRYPTO, IBAN_CODE, SHAPED, stands_alone};
use crate::scan::{Match, compile};

/// The country and the check digits.
const IBAN_HEAD_LEN: usize = 4;
const IBAN_LENS: Range<usize> = 15..35;

static IBAN_HEAD: LazyLock<Regex> = LazyLock::new(|| compile(&[r"[A-Za-z]{2}\d\d[ -]?[A-Za-z\d]"]));

static WALLET: LazyLock<Regex> =
    LazyLock::new(|| compile(&[r"\b(?:[13][A-Za-z\d]{25,34}|(?i:bc1)[A-Za-z\d]{11,87}|0x[A-Fa-f\d]{40})\b"]));

pub fn find(text: &str, found: &mut Vec<Match>) {
    let mut from = 0;
    while let Some(head) = IBAN_HEAD.find(Input::new(text).range(from..)) {
        let iban = iban_at(text, head.start());
        from = iban.as_ref().map_or(head.start() + IBAN_HEAD_LEN, |iban| iban.end);
        found.extend(iban.map(|bytes| Match::new(IBAN_CODE, bytes, CHECKED)));
    }

    for wallet in WALLET.find_iter(text) {
        let address = &text[wallet.range()];
        if address.starts_with("0x") {
            found.push(Match::new(CRYPTO, wallet.range(), SHAPED));
        } else if is_base58_check(address) || bech32::segwit::decode(address).is_ok() {
            found.push(Match::new(CRYPTO, wallet.range(), CHECKED));
        }
    }
}

/// Words may follow an IBAN as if they were more of its groups, so it is tried at the end of each group.
fn iban_at(text: &str, start: usize) -> Option<Range<usize>> {
    let mut compact = String::new();
    let mut follows_gap = false;
    for (at, byte) in text.bytes().enumerate().skip(start) {
        if !byte.is_ascii_alphanumeric() {
            if follows_gap || !b" -".contains(&byte) {
                return None;
            }
            follows_gap = true;
            continue;
        }
        follows_gap = false;
        compact.push(char::from(byte.to_ascii_uppercase()));

        let bytes = start..at + 1;
        if compact.len() >= IBAN_LENS.end {
            return None;
        }
        if IBAN_LENS.contains(&compact.len())
            && stands_alone(text, &bytes, b"")
            && compact.parse::<iban::Iban>().is_ok()
        {
            return Some(bytes);
        }
    }
    None
}

/// A Bitcoin address ends in the first four bytes of the double SHA-256 of the rest.
fn is_base58_check(address: &str) -> bool {
    let Ok(decoded) = bs58::decode(address).into_vec() else { return false };
    let Some((payload, checksum)) = decoded.split_last_chunk::<4>() else { return false };
    Sha256::digest(Sha256::digest(payload)).starts_with(checksum)
}
