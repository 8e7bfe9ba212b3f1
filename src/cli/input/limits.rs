//! Keeps a small file from unpacking to gigabytes, and one row from taking all memory.

use std::io::{self, BufRead, Read};

use indicatif::ProgressBar;

use crate::text::gib;

/// A packed file may unpack to this much, or to [`MAX_RATIO`] times its size if that is more.
const ALWAYS_ALLOWED: u64 = 512 << 20;
const MAX_RATIO: u64 = 100;

/// A packed file up to this size is measured before any row is judged. A larger one is measured as it is read.
pub const SMALL_FILE_BYTES: u64 = 32 << 20;

pub const MAX_ROW_BYTES: usize = 256 << 20;

#[derive(Debug, thiserror::Error)]
#[error(
    "it unpacks to more than the limit, which is {} or {MAX_RATIO} times its size, whichever is more; if you trust \
     it, save it unpacked as CSV or JSON Lines",
    gib(ALWAYS_ALLOWED as usize)
)]
pub struct TooLarge;

impl TooLarge {
    pub fn is_cause_of(error: &io::Error) -> bool {
        error.get_ref().is_some_and(|cause| cause.is::<Self>())
    }
}

/// Counts what a packed file has unpacked to.
#[derive(Clone)]
pub struct Budget {
    /// Its position is the file's size, or for a stream what has been read so far.
    packed: ProgressBar,
    unpacked: u64,
}

impl Budget {
    pub fn of_file(bytes: u64) -> Self {
        Self::of_stream(ProgressBar::hidden().with_position(bytes))
    }

    pub fn of_stream(bytes_read: ProgressBar) -> Self {
        Self { packed: bytes_read, unpacked: 0 }
    }

    pub fn spend(&mut self, bytes: u64) -> io::Result<()> {
        self.unpacked = self.unpacked.saturating_add(bytes);

        let fits = self.unpacked <= ALWAYS_ALLOWED || self.unpacked <= MAX_RATIO * self.packed.position();
        if fits { Ok(()) } else { Err(io::Error::other(TooLarge)) }
    }

    /// Spends all that `unpacked` gives, and throws it away.
    pub fn measure(&mut self, unpacked: impl Read) -> io::Result<()> {
        let mut limited = self.clone().limit(unpacked);
        io::copy(&mut limited, &mut io::sink())?;
        *self = limited.budget;
        Ok(())
    }

    pub fn limit<R: Read>(self, unpacked: R) -> Limited<R> {
        Limited { source: unpacked, budget: self }
    }
}

/// Fails once its budget is spent.
pub struct Limited<R> {
    source: R,
    budget: Budget,
}

impl<R: Read> Read for Limited<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        self.budget.spend(count as u64)?;
        Ok(count)
    }
}

pub fn row_too_long() -> io::Error {
    io::Error::other(format!("a row is longer than the limit of {}", gib(MAX_ROW_BYTES)))
}

/// The next line with its line break. It is empty at the end of the file.
pub fn read_line(source: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    source.take(MAX_ROW_BYTES as u64 + 1).read_until(b'\n', &mut line)?;
    if line.len() > MAX_ROW_BYTES { Err(row_too_long()) } else { Ok(line) }
}
