//! The variables that Python's `huggingface_hub` reads, resolved as it resolves them.
//!
//! There is one difference. An empty path counts as unset here, where Python takes it for the working directory.

use std::ffi::{CStr, CString, OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

static STAYS_OFFLINE: AtomicBool = AtomicBool::new(false);

/// The folder that holds every cached repository.
pub fn cache_folder() -> PathBuf {
    path_in("HF_HUB_CACHE").or_else(|| path_in("HUGGINGFACE_HUB_CACHE")).unwrap_or_else(|| expand(&home().join("hub")))
}

/// Whether the Hub may not be asked.
pub fn offline() -> bool {
    STAYS_OFFLINE.load(Ordering::Relaxed) || is_switched_on("HF_HUB_OFFLINE")
}

/// From now on, this process acts as if `HF_HUB_OFFLINE` were set.
pub fn stay_offline() {
    STAYS_OFFLINE.store(true, Ordering::Relaxed);
}

/// Whether files must come by plain HTTP, even those that the Hub offers through Xet.
pub fn xet_is_disabled() -> bool {
    is_switched_on("HF_HUB_DISABLE_XET")
}

/// The token, and the variable or file in which it was found.
pub fn token() -> Option<(String, String)> {
    if is_switched_on("HF_HUB_DISABLE_IMPLICIT_TOKEN") {
        return None;
    }

    for variable in ["HF_TOKEN", "HUGGING_FACE_HUB_TOKEN"] {
        let value = std::env::var(variable).unwrap_or_default();
        if let Some(token) = clean_token(&value) {
            return Some((token, variable.to_owned()));
        }
    }

    let file = path_in("HF_TOKEN_PATH").unwrap_or_else(|| expand(&home().join("token")));
    let content = std::fs::read_to_string(&file).ok()?;
    let token = clean_token(&content)?;
    Some((token, file.display().to_string()))
}

fn clean_token(text: &str) -> Option<String> {
    let token = text.trim().replace(['\r', '\n'], "");
    (!token.is_empty()).then_some(token)
}

fn is_switched_on(variable: &str) -> bool {
    let value = std::env::var(variable).unwrap_or_default();
    matches!(value.to_lowercase().as_str(), "1" | "on" | "yes" | "true")
}

/// The folder that holds the cache and the token by default. Python expands a path below it a second time.
fn home() -> PathBuf {
    path_in("HF_HOME").unwrap_or_else(|| {
        let caches = path_in("XDG_CACHE_HOME").unwrap_or_else(|| expand(Path::new("~/.cache")));
        caches.join("huggingface")
    })
}

/// The expanded path that a variable holds, unless it is empty.
fn path_in(variable: &str) -> Option<PathBuf> {
    let value = std::env::var_os(variable)?;
    let path = expand(Path::new(&value));
    (!path.as_os_str().is_empty()).then_some(path)
}

fn expand(path: &Path) -> PathBuf {
    let path = expand_user(path.as_os_str().as_bytes());
    let path = expand_variables(&path);
    OsString::from_vec(path).into()
}

/// Replaces a leading `~` or `~user`, as `os.path.expanduser` does. An unknown user stays as written.
fn expand_user(path: &[u8]) -> Vec<u8> {
    let Some(after_tilde) = path.strip_prefix(b"~") else {
        return path.to_vec();
    };
    let user_length = after_tilde.iter().take_while(|&&byte| byte != b'/').count();
    let (user, rest) = after_tilde.split_at(user_length);

    let home = if user.is_empty() { own_home() } else { home_of(user) };
    let Some(home) = home else {
        return path.to_vec();
    };

    let mut expanded = home.into_vec();
    while expanded.ends_with(b"/") {
        expanded.pop();
    }
    expanded.extend(rest);
    if expanded.is_empty() {
        expanded.push(b'/');
    }
    expanded
}

/// `HOME`, even if it is empty, or else this user's entry in the password database.
fn own_home() -> Option<OsString> {
    std::env::var_os("HOME").or_else(|| std::env::home_dir().map(PathBuf::into_os_string))
}

/// A user's home folder, from the password database.
fn home_of(user: &[u8]) -> Option<OsString> {
    let user = CString::new(user).ok()?;
    let mut entry = std::mem::MaybeUninit::<libc::passwd>::uninit();
    let mut strings = vec![0; 64 * 1024];
    let mut found = std::ptr::null_mut();

    // SAFETY: Every pointer is valid for the call, and the length is that of `strings`.
    unsafe { libc::getpwnam_r(user.as_ptr(), entry.as_mut_ptr(), strings.as_mut_ptr(), strings.len(), &mut found) };

    // SAFETY: `found` is null, or else it points to `entry`, which the call has filled.
    let folder = unsafe { found.as_ref() }?.pw_dir;
    if folder.is_null() {
        return None;
    }

    // SAFETY: `folder` points to a terminated string in `strings`, which is still alive.
    let folder = unsafe { CStr::from_ptr(folder) };
    Some(OsStr::from_bytes(folder.to_bytes()).to_owned())
}

/// Replaces each `$NAME` and `${NAME}`, as `os.path.expandvars` does. An unset variable stays as written.
fn expand_variables(path: &[u8]) -> Vec<u8> {
    let mut expanded = Vec::new();
    let mut rest = path;

    while let Some(&first) = rest.first() {
        let Some((name, length)) = leading_variable(rest) else {
            expanded.push(first);
            rest = &rest[1..];
            continue;
        };

        match std::env::var_os(OsStr::from_bytes(name)) {
            Some(value) => expanded.extend(value.as_bytes()),
            None => expanded.extend(&rest[..length]),
        }
        rest = &rest[length..];
    }
    expanded
}

/// The name in the `$NAME` or `${NAME}` with which `text` starts, and the length of that whole reference.
fn leading_variable(text: &[u8]) -> Option<(&[u8], usize)> {
    if let Some(braced) = text.strip_prefix(b"${") {
        let length = braced.iter().position(|&byte| byte == b'}')?;
        return Some((&braced[..length], length + "${}".len()));
    }

    let bare = text.strip_prefix(b"$")?;
    let length = bare.iter().take_while(|&&byte| byte.is_ascii_alphanumeric() || byte == b'_').count();
    (length > 0).then_some((&bare[..length], length + "$".len()))
}
