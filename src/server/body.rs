//! Reads a request's body: within a size and a time, decompressed, and as the fields of a JSON object.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequest, Request};
use axum::http::header;
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::App;
use crate::error::{Code, Error, Result, at_most};
use crate::input::json;
use crate::text::preview;

pub const MAX_BYTES: usize = 4 << 20;

/// A stranger gets to hold little memory, and not for long. It is enough for the longest policy.
const GLIMPSE_BYTES: usize = 256 << 10;
const GLIMPSE_TIME: Duration = Duration::from_millis(500);

/// The fields in which some route takes its text.
const CONTENT_FIELDS: [&str; 8] =
    ["text", "texts", "prompt", "input", "response", "messages", "suffix", "prompt_embeds"];

/// A body that has not been read yet. It is read only once the caller's key has been checked.
pub struct Body {
    stream: axum::body::Body,
    /// The `Content-Encoding`s, in the order in which they were applied.
    encodings: Vec<String>,
    timeout: Duration,
}

impl FromRequest<Arc<App>> for Body {
    type Rejection = std::convert::Infallible;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Self::Rejection> {
        let values = request.headers().get_all(header::CONTENT_ENCODING).iter();
        let names = values.flat_map(|value| value.to_str().unwrap_or_default().split(','));
        let encodings = names.map(|name| name.trim().to_lowercase());
        let encodings = encodings.filter(|name| !name.is_empty() && name != "identity").collect();
        Ok(Self { stream: request.into_body(), encodings, timeout: app.client_timeout })
    }
}

/// A body that could not be read as JSON.
pub struct Unreadable {
    pub error: Error,
    /// As much of it as could be read.
    pub start: Vec<u8>,
}

impl From<Unreadable> for Error {
    fn from(unreadable: Unreadable) -> Self {
        unreadable.error
    }
}

/// Reads a request that has its text in the field `content`, and none in a field that another route would judge.
pub fn request<T: DeserializeOwned>(json: Value, content: &str) -> Result<T> {
    let has_text = |key: &str| !json[key].is_null() && json[key] != "";
    if let Some(other) = CONTENT_FIELDS.into_iter().find(|&key| key != content && has_text(key)) {
        let message = format!("{other} would go unjudged on this route; send all the content in {content}");
        return Err(Error::invalid(message));
    }
    fields(json)
}

impl Body {
    /// As [`request`].
    pub async fn read<T: DeserializeOwned>(self, content: &str) -> Result<T> {
        request(self.json().await?, content)
    }

    pub async fn json(self) -> Result<Value, Unreadable> {
        let (bytes, outcome) = self.bytes().await;
        outcome.and_then(|()| json::parse(&bytes)).map_err(|error| Unreadable { error, start: bytes })
    }

    /// What arrives of the body within a moment, for a caller whose key was refused.
    pub async fn glimpse(self) -> Vec<u8> {
        receive(self.stream, GLIMPSE_TIME, GLIMPSE_BYTES).await.0
    }

    /// As much of the body as can be read and decompressed, and whether that is all of it.
    pub async fn bytes(self) -> (Vec<u8>, Result<()>) {
        let (mut bytes, mut outcome) = receive(self.stream, self.timeout, MAX_BYTES).await;

        for encoding in self.encodings.iter().rev() {
            // A proxy may decompress a body and leave the header, and some clients put their charset there.
            if looks_like_json(&bytes) {
                break;
            }
            let (decoded, decoding) = decompress(encoding, &bytes);
            bytes = decoded;
            outcome = outcome.and(decoding);
            if outcome.is_err() {
                break;
            }
        }
        (bytes, outcome)
    }
}

/// The body up to the limit, and whether that is all of it.
///
/// The rest of a longer one is read and dropped. A client that is cut off while it sends sees a broken connection
/// instead of our answer, and some clients then let the text through.
async fn receive(mut stream: axum::body::Body, timeout: Duration, limit: usize) -> (Vec<u8>, Result<()>) {
    let mut bytes = Vec::new();
    let mut total = 0;
    let reading = async {
        while let Some(frame) = stream.frame().await {
            let frame = frame.map_err(|error| Error::invalid(format!("the body broke off: {error}")))?;
            let data = frame.into_data().unwrap_or_default();
            total += data.len();
            bytes.extend(&data[..data.len().min(limit - bytes.len())]);
        }
        Ok(())
    };

    let outcome = match tokio::time::timeout(timeout, reading).await {
        Ok(outcome) => outcome,
        Err(_) => {
            Err(Code::RequestTimeout.error(format!("the body did not arrive within {timeout:?}; send it faster")))
        }
    };
    (bytes, at_most(limit, total, "bytes in its body").and(outcome))
}

/// The bytes after any byte-order mark and white space.
pub fn without_lead(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes).trim_ascii_start()
}

fn looks_like_json(bytes: &[u8]) -> bool {
    without_lead(bytes).starts_with(b"{")
}

/// The decompressed bytes up to the limit, and whether that is all of them.
fn decompress(encoding: &str, bytes: &[u8]) -> (Vec<u8>, Result<()>) {
    // HTTP's `deflate` has zlib's header, which some clients leave out.
    let has_zlib_header =
        matches!(bytes, &[method, flags, ..] if method & 0x0f == 8 && u16::from_be_bytes([method, flags]) % 31 == 0);
    let decoder: Box<dyn Read> = match encoding {
        "gzip" | "x-gzip" => Box::new(MultiGzDecoder::new(bytes)),
        "deflate" if has_zlib_header => Box::new(ZlibDecoder::new(bytes)),
        "deflate" => Box::new(DeflateDecoder::new(bytes)),
        other => {
            let message = format!("the Content-Encoding {} is not supported; use gzip or deflate", preview(other, 40));
            return (Vec::new(), Err(Error::invalid(message)));
        }
    };

    let mut decoded = Vec::new();
    let outcome = match decoder.take(MAX_BYTES as u64 + 1).read_to_end(&mut decoded) {
        Ok(len) => at_most(MAX_BYTES, len, "or more bytes in its decompressed body"),
        Err(error) => Err(Error::invalid(format!("the body is not valid {encoding}: {error}"))),
    };
    (decoded, outcome)
}

/// Reads an object's fields. The error names the field.
pub fn fields<T: DeserializeOwned>(value: Value) -> Result<T> {
    require_object(&value)?;
    serde_path_to_error::deserialize(value).map_err(wrong_field)
}

/// Fails where [`fields`] would, and leaves the value to be read again.
pub fn check<T: DeserializeOwned>(value: &Value) -> Result<()> {
    require_object(value)?;
    serde_path_to_error::deserialize::<_, T>(value).map(drop).map_err(wrong_field)
}

fn require_object(value: &Value) -> Result<()> {
    if !value.is_object() {
        return Err(Error::invalid("a request must be a JSON object, such as {\"text\": \"...\"}"));
    }
    Ok(())
}

fn wrong_field(error: serde_path_to_error::Error<serde_json::Error>) -> Error {
    Error::invalid(preview(&error.to_string(), 400))
}
