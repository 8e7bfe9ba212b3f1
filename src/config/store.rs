//! `rate_limit_store`: the URL of a Redis or Valkey server. Its password appears in no message.

use std::fmt;

use anyhow::{Result, anyhow, ensure};
use redis::{Client, IntoConnectionInfo};
use serde::Deserialize;

const EXAMPLE: &str = "redis://:PASSWORD@host:6379/0";

/// Any text becomes one, and [`client`](Self::client) checks it. clap would quote a value that it had refused.
#[derive(Clone, Deserialize)]
#[serde(transparent)]
pub struct StoreUrl(String);

impl From<String> for StoreUrl {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl StoreUrl {
    /// A secret made with `echo` ends in a line break.
    fn text(&self) -> &str {
        self.0.trim()
    }

    /// An empty URL names no store, so that a flag or a variable can switch off the one in the file.
    pub fn is_empty(&self) -> bool {
        self.text().is_empty()
    }

    /// A client that has not yet connected.
    pub fn client(&self) -> Result<Client> {
        // A part of such a password would be taken for the host, and so be looked up and logged.
        let after_scheme = self.text().split_once("://").map_or("", |(_, rest)| rest);
        let (credentials, _) = after_scheme.rsplit_once('@').unwrap_or_default();
        ensure!(
            !credentials.contains(['/', '?', '#']),
            "rate_limit_store has a /, ? or # in its password; write those as %2F, %3F and %23"
        );

        Client::open(self.text()).map_err(|_| anyhow!("rate_limit_store must be a URL such as {EXAMPLE}"))
    }

    /// A server may repeat a command that it does not know, with its arguments.
    pub fn hide_password(&self, message: &str) -> String {
        let info = self.text().into_connection_info().ok();
        match info.as_ref().and_then(|info| info.redis_settings().password()) {
            Some(password) if !password.is_empty() => message.replace(password, "***"),
            _ => message.to_owned(),
        }
    }
}

/// Only the address is shown.
impl fmt::Display for StoreUrl {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.client() {
            Ok(client) => write!(out, "{}", client.get_connection_info().addr()),
            Err(_) => out.write_str("a malformed URL"),
        }
    }
}

impl fmt::Debug for StoreUrl {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_address_is_shown() {
        for (url, shown) in [
            ("redis://:s3cret@store:6380/2\n", "store:6380"),
            ("rediss://user:s3@cret@store", "store:6379"),
            ("valkey://:s3%2Fcret@store", "store:6379"),
            ("redis+unix:///run/redis.sock?pass=s3cret", "/run/redis.sock"),
            ("redis://user:12#s3cret@store", "a malformed URL"),
            (":s3cret@store", "a malformed URL"),
        ] {
            assert_eq!(format!("{:?}", StoreUrl::from(url.to_owned())), shown);
        }
    }

    #[test]
    fn a_password_that_the_store_repeats_is_hidden() {
        let url = StoreUrl::from("redis://:s3%2Fcret@store".to_owned());
        assert_eq!(url.hide_password("unknown command AUTH 's3/cret'"), "unknown command AUTH '***'");
    }
}
