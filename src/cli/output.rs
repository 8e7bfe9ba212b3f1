//! The files that commands write. A run may take hours, so one that cannot be written is refused before it starts.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

pub fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// Fails if the file of `flag` is `other`, which is described as `what`.
pub fn check_is_not(flag: &str, path: &Path, other: &Path, what: &str) -> Result<()> {
    let is_same = path.canonicalize().is_ok_and(|path| other.canonicalize().is_ok_and(|other| other == path));
    ensure!(!is_same, "{flag} would overwrite {what}");
    Ok(())
}

/// A file beside `path`, which takes its place once it is whole.
pub fn draft_of(path: &Path) -> Result<NamedTempFile> {
    ensure!(!path.is_dir(), "{}: it is a folder", cannot_write(path));

    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    NamedTempFile::new_in(folder).with_context(|| cannot_write(path))
}
