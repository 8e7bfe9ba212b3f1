//! An entry of `cors_origins`: a site whose pages may call the server from a browser.

use std::str::FromStr;

use reqwest::Url;
use serde::Deserialize;

use crate::text::preview;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum Origin {
    Any,
    /// What a variable holds that is set and empty.
    Blank,
    /// As a browser writes it: in lower case, and without a default port or a final slash.
    Site(String),
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            "*" => return Ok(Self::Any),
            "" => return Ok(Self::Blank),
            _ => {}
        }

        let is_origin =
            |url: &Url| url.has_host() && ["", "/"].contains(&url.path()) && !text.contains(['*', '?', '#']);
        let Some(url) = Url::parse(text).ok().filter(is_origin) else {
            let shown = preview(text, 200);
            return Err(format!(
                "\"{shown}\" is no origin; give a scheme and a host, as in https://app.example.com, or *"
            ));
        };

        let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
        Ok(Self::Site(format!("{}://{}{port}", url.scheme(), url.host_str().unwrap_or_default())))
    }
}

impl TryFrom<String> for Origin {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}
