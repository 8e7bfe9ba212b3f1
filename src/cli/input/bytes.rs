//! From a file's bytes to text: encodings and line endings.

use std::io::{BufRead, BufReader, Cursor, Read};

use anyhow::Result;
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::text::{BYTE_ORDER_MARK, marked_encoding};

/// How many bytes after the first are examined for a magic number or an encoding.
const PEEK_BYTES: usize = 128;

/// Western text has an accented letter here and there. Other scripts have longer runs of characters beyond ASCII.
const MAX_ACCENTED_RUN: usize = 3;
/// Characters beyond ASCII that do not count towards such a run.
const WESTERN_PUNCTUATION: &str = "\u{a0}‘’“”«»–—…";

pub type Stream = Box<dyn BufRead + Send>;

/// A stream that gives `bytes`, and then the rest of `source`.
pub fn put_back(bytes: Vec<u8>, source: Stream) -> Stream {
    Box::new(Cursor::new(bytes).chain(source))
}

/// The first byte of `source` and what has arrived behind it, with a stream that still starts there. It does not wait
/// for a full sample, which a pipe may never send.
pub fn peek(mut source: Stream) -> std::io::Result<(Vec<u8>, Stream)> {
    let mut start = Vec::new();
    source.by_ref().take(1).read_to_end(&mut start)?;

    let buffered = source.fill_buf()?;
    let count = buffered.len().min(PEEK_BYTES);
    start.extend_from_slice(&buffered[..count]);
    source.consume(count);

    let source = put_back(start.clone(), source);
    Ok((start, source))
}

/// Without a mark or a `declared` encoding the bytes stay as they are, for the [`Decoder`].
pub fn transcode(source: Stream, declared: Option<&'static Encoding>) -> Result<(Stream, Decoder)> {
    let (start, source) = peek(source)?;
    let marked = marked_encoding(&start)?;
    let encoding = declared.or(marked);

    // UTF-8 passes through unchanged, so that a damaged row is reported and not silently repaired.
    let transcoded = DecodeReaderBytesBuilder::new()
        .encoding(encoding.filter(|&encoding| encoding != UTF_8))
        .utf8_passthru(true)
        .strip_bom(true)
        .bom_override(true)
        .build(source);
    let charset = if encoding.is_some() { Charset::Utf8 } else { Charset::Undecided };
    Ok((Box::new(BufReader::new(transcoded)), Decoder { charset }))
}

/// Turns CRLF and CR into LF, also inside quotes, so that scores do not depend on where a file was saved.
pub struct Newlines {
    source: Stream,
    is_after_cr: bool,
}

impl Newlines {
    pub fn wrap(source: Stream) -> Stream {
        Box::new(BufReader::new(Self { source, is_after_cr: false }))
    }

    /// Rewrites `bytes` in place, and returns how many are left.
    fn normalise(&mut self, bytes: &mut [u8]) -> usize {
        let mut kept = 0;
        for index in 0..bytes.len() {
            let byte = bytes[index];
            let completes_crlf = self.is_after_cr && byte == b'\n';
            self.is_after_cr = byte == b'\r';

            if !completes_crlf {
                bytes[kept] = if byte == b'\r' { b'\n' } else { byte };
                kept += 1;
            }
        }
        kept
    }
}

impl Read for Newlines {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        loop {
            let count = self.source.read(buffer)?;
            let kept = self.normalise(&mut buffer[..count]);

            // A read may bring nothing but the LF of a CRLF. Returning 0 then would signal the end of the file.
            if kept > 0 || count == 0 {
                return Ok(kept);
            }
        }
    }
}

/// What the rows so far say about a file's encoding.
#[derive(Clone, Copy, Default, PartialEq)]
enum Charset {
    /// No row has had more than ASCII.
    #[default]
    Undecided,
    Utf8,
    Windows1252,
}

/// Tells UTF-8 from Windows-1252 as the rows go by. It refuses what could be another code page, because a model would
/// call the garbled text safe.
#[derive(Default)]
pub struct Decoder {
    charset: Charset,
}

impl Decoder {
    pub fn decode(&mut self, bytes: &[u8]) -> Result<String, String> {
        if bytes.contains(&0) {
            return Err(
                "it holds zero bytes, so the file is binary or UTF-16; for the latter pass --encoding utf-16le"
                    .to_owned(),
            );
        }

        let Ok(text) = std::str::from_utf8(bytes) else { return self.decode_windows_1252(bytes) };
        if self.charset == Charset::Undecided && !text.is_ascii() {
            self.charset = Charset::Utf8;
        }
        Ok(text.trim_start_matches(BYTE_ORDER_MARK).to_owned())
    }

    fn decode_windows_1252(&mut self, bytes: &[u8]) -> Result<String, String> {
        if self.charset == Charset::Utf8 {
            return Err(
                "it is not valid UTF-8, unlike the rest of the file; repair the row, or pass --encoding".to_owned()
            );
        }

        let (text, _) = WINDOWS_1252.decode_without_bom_handling(bytes);
        let may_be_damaged_utf8 = self.charset == Charset::Undecided && is_partly_utf8(bytes);
        if may_be_damaged_utf8 || !looks_western(&text) {
            return Err(
                "it is neither valid UTF-8 nor plainly Windows-1252; repair it, or name the encoding, as in --encoding windows-1251"
                    .to_owned(),
            );
        }

        if self.charset == Charset::Undecided {
            self.charset = Charset::Windows1252;
            tracing::warn!("the input is not UTF-8 and is read as Windows-1252; --encoding names another code page");
        }
        Ok(text.into_owned())
    }
}

fn is_partly_utf8(bytes: &[u8]) -> bool {
    bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii())
}

fn looks_western(text: &str) -> bool {
    let mut runs = text.split(|c: char| c.is_ascii() || WESTERN_PUNCTUATION.contains(c));
    let has_long_run = runs.any(|run| run.chars().count() > MAX_ACCENTED_RUN);
    // The bytes that Windows-1252 leaves unassigned decode as control characters.
    let has_unassigned_byte = text.chars().any(|c| !c.is_ascii() && c.is_control());
    !has_long_run && !has_unassigned_byte
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn line_endings_become_lf_wherever_the_reads_end(text in "[a\r\n]{0,12}", read_len in 1..5_usize) {
            let mut source: Stream = Box::new(std::io::empty());
            for chunk in text.as_bytes().rchunks(read_len) {
                source = put_back(chunk.to_vec(), source);
            }

            let normalised = std::io::read_to_string(Newlines::wrap(source)).unwrap();
            prop_assert_eq!(normalised, text.replace("\r\n", "\n").replace('\r', "\n"));
        }
    }
}
