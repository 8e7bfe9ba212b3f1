//! Finds the stray quotes in a table that the lenient CSV parser would pass over.

use std::io::Read;

use super::limits::{MAX_ROW_BYTES, row_too_long};

/// Replaces the byte after a stray quote. No valid cell holds it.
pub const STRAY_QUOTE_MARK: u8 = 0;

#[derive(Clone, Copy)]
enum State {
    CellStart,
    Unquoted,
    Quoted {
        spans_lines: bool,
    },
    /// After a quote that either ends the cell or is the first of a doubled one.
    AfterQuote {
        spans_lines: bool,
    },
}

/// Puts a [`STRAY_QUOTE_MARK`] where a quoted text that spans lines closes in the middle of a cell. Those are two stray
/// quotes, and the parser would hide the rows between them in one cell. As it knows where rows end, it also bounds them.
pub struct MarkStrayQuotes<R> {
    source: R,
    delimiter: u8,
    state: State,
    row_bytes: usize,
}

impl<R> MarkStrayQuotes<R> {
    pub fn new(source: R, delimiter: u8) -> Self {
        Self { source, delimiter, state: State::CellStart, row_bytes: 0 }
    }

    fn state_after(&self, byte: u8) -> State {
        match (self.state, byte) {
            (State::Quoted { spans_lines }, b'"') => State::AfterQuote { spans_lines },
            (State::Quoted { spans_lines }, _) => State::Quoted { spans_lines: spans_lines || byte == b'\n' },
            (State::CellStart, b'"') => State::Quoted { spans_lines: false },
            (State::AfterQuote { spans_lines }, b'"') => State::Quoted { spans_lines },
            _ if byte == self.delimiter || byte == b'\n' => State::CellStart,
            _ => State::Unquoted,
        }
    }
}

impl<R: Read> Read for MarkStrayQuotes<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let count = self.source.read(buffer)?;
        for byte in &mut buffer[..count] {
            let next_state = self.state_after(*byte);
            if let (State::AfterQuote { spans_lines: true }, State::Unquoted) = (self.state, next_state) {
                *byte = STRAY_QUOTE_MARK;
            }
            self.state = next_state;

            let ends_row = *byte == b'\n' && matches!(next_state, State::CellStart);
            self.row_bytes = if ends_row { 0 } else { self.row_bytes + 1 };
        }
        if self.row_bytes > MAX_ROW_BYTES { Err(row_too_long()) } else { Ok(count) }
    }
}
