//! The files that commands write. A run may take hours, so one that cannot be written is refused before it starts.

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

pub fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Without links or dots. The file itself need not exist yet.
fn resolved(path: &Path) -> Option<PathBuf> {
    path.canonicalize().ok().or_else(|| Some(folder_of(path).canonicalize().ok()?.join(path.file_name()?)))
}

/// Fails if the file of `flag` is `other`, which is described as `what`.
pub fn check_is_not(flag: &str, path: &Path, other: &Path, what: &str) -> Result<()> {
    let is_same = path != Path::new("-") && resolved(path).is_some_and(|path| resolved(other) == Some(path));
    ensure!(!is_same, "{flag} would overwrite {what}");
    Ok(())
}

/// A file beside `path`, which takes its place once it is whole.
pub fn draft_of(path: &Path) -> Result<NamedTempFile> {
    ensure!(!path.is_dir(), "{}: it is a folder", cannot_write(path));
    NamedTempFile::new_in(folder_of(path)).with_context(|| cannot_write(path))
}

/// Puts an apostrophe before a cell that a spreadsheet would run as a formula. A negative number stays a number.
pub fn as_text_cell(cell: &str) -> Cow<'_, str> {
    const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

    let is_number = cell.parse::<f64>().is_ok_and(f64::is_finite) && !cell.starts_with('+');
    let is_formula = cell.starts_with(['\t', '\r']) || cell.trim_start().starts_with(FORMULA_STARTS);
    if is_formula && !is_number { format!("'{cell}").into() } else { cell.into() }
}
