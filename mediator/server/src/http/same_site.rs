//! Keeps the pages of other sites out. On loopback they would need no token.

use std::net::IpAddr;

use axum::http::HeaderMap;
use axum::http::uri::Authority;
use xweir_query::{Error, ErrorKind, Result};

/// Whether no other site can own the name.
fn is_local_name(authority: &str) -> bool {
    let is_local =
        |host: &str| host.eq_ignore_ascii_case("localhost") || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    authority.parse::<Authority>().is_ok_and(|authority| is_local(authority.host()))
}

pub fn check(headers: &HeaderMap, is_local: bool) -> Result<()> {
    let get = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    // The browser's own verdict also holds behind a proxy that changes the host.
    let is_own = match (get("sec-fetch-site"), get("origin")) {
        (Some(site), _) => ["same-origin", "none"].contains(&site),
        (None, Some(origin)) => origin.split_once("://").is_some_and(|(_, host)| Some(host) == get("host")),
        (None, None) => true,
    };
    // A site can point its own name at 127.0.0.1, and its page is then of the same origin.
    let may_be_rebound =
        is_local && get("authorization").is_none() && get("host").is_some_and(|host| !is_local_name(host));
    match (is_own, may_be_rebound) {
        (false, _) => Err(Error::new(ErrorKind::Denied, "a page of another site may not call this server")),
        (_, true) => {
            Err(Error::new(ErrorKind::Denied, "with no token, call this server as localhost or by its address"))
        }
        _ => Ok(()),
    }
}
