//! From a file's bytes to text: gzip, encodings and line endings.

use std::io::{BufRead, BufReader, Cursor, Read};

use anyhow::{Result, bail};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::text::marked_encoding;

pub type Stream = Box<dyn BufRead + Send>;

/// Reads `wanted` bytes if there are that many, and puts them back.
fn peek(mut source: Stream, wanted: u64) -> std::io::Result<(Vec<u8>, Stream)> {
    let mut start = Vec::new();
    source.by_ref().take(wanted).read_to_end(&mut start)?;
    start.extend(source.fill_buf()?.iter().take(128));
    source.consume(start.len().saturating_sub(wanted as usize));
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}

/// Unpacks and transcodes. Without a mark or a `declared` encoding the bytes stay as they are, for the [`Decoder`].
pub fn open(source: Stream, declared: Option<&'static Encoding>) -> Result<(Stream, Decoder)> {
    let (mut start, mut source) = peek(source, 1)?;
    if start.starts_with(b"\x1f\x8b") {
        (start, source) = peek(Box::new(BufReader::new(flate2::read::MultiGzDecoder::new(source))), 1)?;
    }
    if start.starts_with(b"PK\x03\x04") || start.starts_with(b"\xd0\xcf\x11\xe0") || start.starts_with(b"PAR1") {
        bail!("it is a workbook, an archive or a Parquet file; save it as CSV or JSON Lines");
    }
    let encoding = declared.or(marked_encoding(&start)?);
    let mut builder = DecodeReaderBytesBuilder::new();
    builder
        .encoding(encoding.filter(|&encoding| encoding != UTF_8))
        .utf8_passthru(true)
        .strip_bom(true)
        .bom_override(true);
    Ok((Box::new(BufReader::new(builder.build(source))), Decoder { utf8: encoding.map(|_| true) }))
}

/// Turns CRLF and CR into LF, also inside quotes, so that scores do not depend on where a file was saved.
pub struct Newlines {
    source: Stream,
    after_return: bool,
}

impl Newlines {
    pub fn wrap(source: Stream) -> Stream {
        Box::new(BufReader::new(Self { source, after_return: false }))
    }
}

impl Read for Newlines {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        loop {
            let (count, mut kept) = (self.source.read(buffer)?, 0);
            for index in 0..count {
                let byte = buffer[index];
                if !(std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n') {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
            }
            if kept > 0 || count == 0 {
                return Ok(kept);
            }
        }
    }
}

/// Tells UTF-8 from Windows-1252 as the rows go by. It refuses what could be another code page: a model would call
/// the garbled text safe.
pub struct Decoder {
    /// Unknown until a row has more than ASCII.
    utf8: Option<bool>,
}

impl Decoder {
    pub fn decode(&mut self, bytes: &[u8]) -> Result<String, String> {
        if bytes.contains(&0) {
            return Err(
                "it holds zero bytes, so the file is binary or UTF-16; for the latter pass --encoding utf-16le"
                    .to_owned(),
            );
        }
        if let Ok(text) = std::str::from_utf8(bytes) {
            self.utf8 = self.utf8.or((!text.is_ascii()).then_some(true));
            return Ok(text.trim_start_matches('\u{feff}').to_owned());
        }
        let partly_utf8 = || bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
        if self.utf8 == Some(true) {
            return Err(
                "it is not valid UTF-8, unlike the rest of the file; repair the row, or pass --encoding".to_owned()
            );
        }
        // Western text has an accent here and there. Other scripts have runs of such bytes.
        let text = WINDOWS_1252.decode_without_bom_handling(bytes).0;
        let longest_run =
            text.split(|c: char| c.is_ascii() || "\u{a0}‘’“”«»–—…".contains(c)).map(|run| run.chars().count()).max();
        if longest_run > Some(3)
            || (self.utf8.is_none() && partly_utf8())
            || text.chars().any(|c| !c.is_ascii() && c.is_control())
        {
            return Err(
                "it is neither valid UTF-8 nor plainly Windows-1252; repair it, or name the encoding, as in --encoding windows-1251"
                    .to_owned(),
            );
        }
        if self.utf8.replace(false).is_none() {
            tracing::warn!("the input is not UTF-8 and is read as Windows-1252; --encoding names another code page");
        }
        Ok(text.into_owned())
    }
}
