//! What identifies a device: IP addresses, MAC addresses and UUIDs.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::Range;
use std::sync::LazyLock;

use regex_automata::meta::Regex;

use super::context::words_before;
use super::{IN_CONTEXT, IP_ADDRESS, MAC_ADDRESS, SHAPED, UUID, stands_alone};
use crate::scan::{Match, compile};

/// The words after which four numbers with dots are no address.
const NUMBERINGS: [&str; 8] = ["version", "v", "ver", "release", "build", "section", "chapter", "clause"];
const NETWORK_WORDS: [&str; 8] = ["ip", "ipv", "address", "host", "server", "mac", "hardware", "ethernet"];

static IPV4: LazyLock<Regex> = LazyLock::new(|| compile(&[r"\d+(?:\.\d+){3,}"]));
static IPV6: LazyLock<Regex> = LazyLock::new(|| compile(&[r"[[:xdigit:]]*:[[:xdigit:]]*:[[:xdigit:]:.]*"]));

static MAC: LazyLock<Regex> = LazyLock::new(|| {
    let pairs = |gap: char| format!("[[:xdigit:]]{{2}}(?:{gap}[[:xdigit:]]{{2}}){{5}}");
    compile(&[format!(r"\b(?:{}|{}|[[:xdigit:]]{{4}}(?:\.[[:xdigit:]]{{4}}){{2}})\b", pairs(':'), pairs('-'))])
});

static UUIDS: LazyLock<Regex> =
    LazyLock::new(|| compile(&[r"\b[[:xdigit:]]{8}(?:-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}\b"]));

pub fn find(text: &str, found: &mut Vec<Match>) {
    let has_network_word = |at: usize| words_before(text, at).any(|word| NETWORK_WORDS.contains(&word.as_str()));
    let scored = |category: &'static str, bytes: Range<usize>| {
        let score = if has_network_word(bytes.start) { IN_CONTEXT } else { SHAPED };
        Match::new(category, bytes, score)
    };

    let ipv4 = IPV4.find_iter(text).map(|address| address.range()).filter(|bytes| is_ipv4(text, bytes));
    let ipv6 = IPV6.find_iter(text).filter_map(|candidate| ipv6_in(text, candidate.range()));
    found.extend(ipv4.chain(ipv6).map(|bytes| scored(IP_ADDRESS, bytes)));

    for bytes in MAC.find_iter(text).map(|address| address.range()) {
        // Without a letter or a colon, it is more likely a phone number or a row of figures.
        let is_distinct = text[bytes.clone()].bytes().any(|byte| byte.is_ascii_alphabetic() || byte == b':');
        if stands_alone(text, &bytes, b":-.") && (is_distinct || has_network_word(bytes.start)) {
            found.push(scored(MAC_ADDRESS, bytes));
        }
    }

    found.extend(UUIDS.find_iter(text).map(|uuid| Match::new(UUID, uuid.range(), SHAPED)));
}

fn is_ipv4(text: &str, bytes: &Range<usize>) -> bool {
    let is_numbering = || words_before(text, bytes.start).next().is_some_and(|word| NUMBERINGS.contains(&&*word));

    // This is how browsers give their version.
    let address = &text[bytes.clone()];
    let is_of_product = text[..bytes.start].ends_with('/') && address.ends_with(".0.0.0");
    address.parse::<Ipv4Addr>().is_ok() && stands_alone(text, bytes, b"") && !is_of_product && !is_numbering()
}

/// The address in a run of hex digits and colons, which may start with the end of a label such as `source:`.
fn ipv6_in(text: &str, run: Range<usize>) -> Option<Range<usize>> {
    let untrimmed = text[run.clone()].trim_end_matches('.');
    let address = if untrimmed.ends_with("::") { untrimmed } else { untrimmed.trim_end_matches(':') };
    let end = run.start + address.len();

    let after_label = run.start + address.find(':')? + 1;
    [run.start..end, after_label..end].into_iter().find(|bytes| {
        // Slices such as `a[1::2]` and paths such as `Face::add` parse too. A real address has a full group with a digit.
        let is_full = |group: &str| group.len() == 4 && group.bytes().any(|byte| byte.is_ascii_digit());
        let address = &text[bytes.clone()];
        let is_distinct = address.split(':').any(is_full) || address.matches(':').count() > 3;
        is_distinct && address.parse::<Ipv6Addr>().is_ok() && stands_alone(text, bytes, b"")
    })
}
