//! Source URLs: those of adapters, and keeping passwords out of sight.

use std::ops::Range;
use std::path::PathBuf;

use crate::{Result, Unusable, token};

const DATABASE_SCHEMES: [&str; 4] = ["postgres:", "postgresql:", "mysql:", "mariadb:"];

fn has_scheme(url: &str, scheme: &str) -> bool {
    url.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme))
}

/// Whether the URL names a database that is reached over a connection, and so may be away for a while.
pub fn is_database_server(url: &str) -> bool {
    DATABASE_SCHEMES.iter().any(|scheme| has_scheme(url, scheme))
}

/// False for an adapter that runs elsewhere, whatever it serves.
pub fn is_database(url: &str) -> bool {
    is_database_server(url) || has_scheme(url, "sqlite:")
}

/// `grpc://HOST:PORT,..` or `grpcs://HOST:PORT,..`, with `?token_env=VARIABLE` or `?token_file=PATH`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AdapterUrl {
    /// With the scheme.
    pub addresses: String,
    token_variable: Option<String>,
    token_file: Option<PathBuf>,
}

impl AdapterUrl {
    /// `None` for a URL of another kind. An error repeats no part, since a secret may have slipped into any.
    pub fn parse(url: &str) -> Option<Result<AdapterUrl>> {
        url.split_once("://").filter(|(scheme, _)| ["grpc", "grpcs"].contains(scheme))?;
        let (addresses, parameter) = url.split_once('?').unwrap_or((url, ""));
        let (token_variable, token_file) = (
            parameter.strip_prefix("token_env=").filter(|name| !name.contains('&')).map(Into::into),
            parameter.strip_prefix("token_file=").and_then(|path| std::path::absolute(path).ok()),
        );
        if addresses.contains('@') || (!parameter.is_empty() && token_variable.is_none() && token_file.is_none()) {
            let usage =
                "write an adapter as grpc://HOST:PORT, with no parameter but token_env=VARIABLE or token_file=PATH";
            return Some(Err(Unusable(usage.into())));
        }
        Some(Ok(AdapterUrl { addresses: addresses.trim_end_matches('/').into(), token_variable, token_file }))
    }

    /// Read for each call, so that it can change.
    pub fn token(&self) -> Result<Option<String>> {
        let of_variable = |name| token::checked(&std::env::var(name).unwrap_or_default(), "the variable of token_env");
        self.token_file
            .as_deref()
            .map(token::read)
            .or_else(|| self.token_variable.as_ref().map(of_variable))
            .transpose()
    }
}

impl std::fmt::Display for AdapterUrl {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.addresses)?;
        self.token_variable.iter().try_for_each(|name| write!(f, "?token_env={name}"))?;
        self.token_file.iter().try_for_each(|path| write!(f, "?token_file={}", path.display()))
    }
}

/// The URL with `password_env=VARIABLE` in place of its password. `None` if it has none.
pub fn refer_to_password(url: &str, variable: &str) -> Option<String> {
    let (scheme, rest) = url.split_once("://").filter(|_| is_database_server(url))?;
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    let login = place.rsplit_once('@').and_then(|(login, address)| Some((login.split_once(':')?.0, address)));
    let (secrets, mut others): (Vec<_>, Vec<_>) =
        query.split('&').filter(|pair| !pair.is_empty()).partition(|pair| pair.starts_with("password="));
    let (place, reference) =
        (login.map_or(place.into(), |(user, address)| format!("{user}@{address}")), format!("password_env={variable}"));
    others.push(&reference);
    (login.is_some() || !secrets.is_empty()).then(|| format!("{scheme}://{place}?{}", others.join("&")))
}

/// The URL with `***` for its password. It may be malformed, or stand after `NAME=`.
pub fn hide_password(url: &str) -> String {
    let mut hidden = url.to_string();
    passwords(url).into_iter().rev().for_each(|password| hidden.replace_range(password, "***"));
    hidden
}

/// Where a password could be, in order and with no overlap.
///
/// People forget to escape `@`, `/` or `&` in a password, so each range is the widest that could be meant.
pub fn passwords(url: &str) -> Vec<Range<usize>> {
    let lower = url.to_ascii_lowercase();
    match (after_user(&lower), in_parameter(&lower)) {
        (Some(first), Some(second)) if second.start <= first.end => {
            std::iter::once(first.start.min(second.start)..second.end).collect()
        }
        (first, second) => first.into_iter().chain(second).collect(),
    }
}

fn after_user(url: &str) -> Option<Range<usize>> {
    let after = |mark: &str| url.find(mark).map(|at| at + mark.len());
    let user = DATABASE_SCHEMES.into_iter().chain(["://"]).filter_map(after).min()?;
    let start = user + url[user..].find(':')? + 1;
    Some(start..url.rfind('@')?).filter(|password| !password.is_empty())
}

/// Also under a misspelled name, or another driver's.
fn in_parameter(url: &str) -> Option<Range<usize>> {
    url.match_indices(['?', '&', ';', ' ']).find_map(|(at, _)| {
        let rest = &url[at + 1..];
        let (name, value) = rest.split_at(rest.find(|c: char| !c.is_ascii_alphanumeric() && !"_-".contains(c))?);
        let is_secret = ["pas", "pwd", "token"].iter().any(|part| name.contains(part))
            && !name.ends_with("env")
            && !name.ends_with("file");
        (is_secret && value.len() > 1 && value.starts_with('=')).then(|| url.len() - value.len() + 1..url.len())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_are_hidden_however_they_are_written() {
        for (url, hidden) in [
            ("postgres://me:secret@host:5432/db", "postgres://me:***@host:5432/db"),
            ("db=mysql://me:s@e/c?r#e:t@host/db", "db=mysql://me:***@host/db"),
            ("postgres:/me:secret@host", "postgres:/me:***@host"),
            ("mysql:me:se://cret@host", "mysql:me:***@host"),
            ("grpc://:sécret@host", "grpc://:***@host"),
            ("postgres://host/db?user=me&password=se&cret", "postgres://host/db?user=me&password=***"),
            ("postgres://host:1/db?Pasword=se@cret", "postgres://host:***"),
            ("mysql://me:one@host/db?pwd=two", "mysql://me:***@host/db?pwd=***"),
            ("host=here password=secret", "host=here password=***"),
        ] {
            assert_eq!(hide_password(url), hidden);
        }
    }

    #[test]
    fn a_password_becomes_a_reference() {
        for (url, referring) in [
            ("postgres://me:s:e@t@host:1/db", Some("postgres://me@host:1/db?password_env=V")),
            ("mysql://host/db?password=x&user=me", Some("mysql://host/db?user=me&password_env=V")),
            ("postgres://me@host:1/db?password_file=/p", None),
            ("/a:b@c", None),
        ] {
            assert_eq!(refer_to_password(url, "V").as_deref(), referring);
        }
    }

    #[test]
    fn other_urls_stay_as_they_are() {
        for url in ["postgres://me@host:1/db?password_env=A&password_file=/b", "sqlite:/a:b@c.db", "/pass=1", "é", ""]
        {
            assert_eq!(hide_password(url), url);
        }
    }
}
