//! Opens a file or standard input, unpacks gzip, and tells text from the formats that are not text.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use flate2::read::MultiGzDecoder;
use indicatif::ProgressBar;

use super::bytes::{Stream, peek};
use super::format::Format;
use super::is_stdin;
use super::limits::{Budget, SMALL_FILE_BYTES, TooLarge};

/// A small buffer keeps the count of bytes read, which the progress bar shows, close to the row that is judged.
const READ_BUFFER_BYTES: usize = 512;

const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

/// How the files start that people may well try, and what to do about each.
const UNREADABLE: [(&[u8], &str); 8] = [
    (b"\xd0\xcf\x11\xe0", "it is an .xls workbook, or one with a password; save it as .xlsx without a password"),
    (b"PARE\x00", "it is an encrypted Parquet file; save it without encryption"),
    (b"ARROW1", "it is an Arrow file; save it as Parquet"),
    (b"\xff\xff\xff\xff", "it is an Arrow stream, or not text; save it as Parquet"),
    (b"\x28\xb5\x2f\xfd", "it is packed with zstd; unpack it, or pipe it in with `zstdcat FILE |` and --input -"),
    (b"\xfd7zXZ\0", "it is packed with xz; unpack it, or pipe it in with `xzcat FILE |` and --input -"),
    (b"BZh91AY&SY", "it is packed with bzip2; unpack it, or pipe it in with `bzcat FILE |` and --input -"),
    (b"version https://git-lfs", "it is a Git LFS pointer, and not the data; fetch that with `git lfs pull`"),
];

pub struct Source {
    /// The unpacked bytes.
    pub stream: Stream,
    /// The format that the first bytes mark, if it is not text.
    pub marked_format: Option<Format>,
    /// A hidden bar that counts the bytes read. It has the file's size as its length, if that is known.
    pub bytes_read: ProgressBar,
    /// The file, if it has the stream's very bytes.
    plain_file: Option<File>,
}

impl Source {
    pub fn open(path: &Path) -> Result<Self> {
        let bytes_read = ProgressBar::hidden();
        let mut regular_file = None;

        let reader: Box<dyn Read + Send> = if is_stdin(path) {
            Box::new(io::stdin())
        } else {
            let file = File::open(path)?;
            let metadata = file.metadata()?;
            ensure!(!metadata.is_dir(), "it is a folder; name one file");

            if metadata.is_file() {
                bytes_read.set_length(metadata.len());
                regular_file = Some(File::open(path)?);
            }
            Box::new(file)
        };

        let reader = BufReader::with_capacity(READ_BUFFER_BYTES, bytes_read.wrap_read(reader));
        let (mut start, mut stream) = peek(Box::new(reader))?;

        if start.starts_with(GZIP_MAGIC) {
            let budget = match regular_file.take() {
                Some(file) => measure_gzip(file)?,
                None => Budget::of_stream(bytes_read.clone()),
            };
            let unpacked = budget.limit(Gunzip(MultiGzDecoder::new(stream)));
            (start, stream) = peek(Box::new(BufReader::new(unpacked)))?;
        }

        if let Some((_, advice)) = UNREADABLE.iter().find(|(magic, _)| start.starts_with(magic)) {
            bail!("{advice}");
        }
        Ok(Self { stream, marked_format: marked_format(&start), bytes_read, plain_file: regular_file })
    }

    /// For the formats whose index is at their end. A stream is copied to a temporary file first.
    pub fn into_file(mut self) -> Result<(File, Budget)> {
        let (file, packed_bytes) = match self.plain_file {
            Some(file) => (file, self.bytes_read.length().unwrap_or_default()),
            None => {
                let mut copy = tempfile::tempfile().context("cannot make a temporary copy; set TMPDIR")?;
                io::copy(&mut self.stream, &mut copy)?;
                copy.rewind()?;
                (copy, self.bytes_read.position())
            }
        };
        Ok((file, Budget::of_file(packed_bytes)))
    }
}

fn marked_format(start: &[u8]) -> Option<Format> {
    match start {
        // A text may start with these letters too, and a pipe may have brought no more yet.
        b"PAR1" => Some(Format::Parquet),
        [b'P', b'A', b'R', b'1', next, ..] if next.is_ascii_control() && !next.is_ascii_whitespace() => {
            Some(Format::Parquet)
        }
        [b'P', b'K', 3, 4, ..] => Some(Format::Xlsx),
        _ => None,
    }
}

/// Refuses a small file that unpacks to too much, before hours are spent on its first rows.
fn measure_gzip(file: File) -> Result<Budget> {
    let size = file.metadata()?.len();
    let budget = Budget::of_file(size);

    // Damage is reported when the rows before it have been judged.
    if size <= SMALL_FILE_BYTES
        && let Err(error) = budget.clone().measure(MultiGzDecoder::new(file))
        && TooLarge::is_cause_of(&error)
    {
        return Err(error.into());
    }
    Ok(budget)
}

/// Says what the decoder's errors are about.
struct Gunzip(MultiGzDecoder<Stream>);

impl Read for Gunzip {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::Interrupted => error,
            _ => io::Error::other(format!("the gzip file is damaged or cut short: {error}")),
        })
    }
}
