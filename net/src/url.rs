//! Source URLs: those of adapters, and keeping passwords out of sight.

use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use crate::{Result, Unusable, token};

const DATABASE_SCHEMES: [&str; 4] = ["postgres:", "postgresql:", "mysql:", "mariadb:"];
/// The words that end the name of a parameter with a secret, in the URLs of web services.
const SECRET_WORDS: [&str; 12] = [
    "accesskey",
    "apikey",
    "auth",
    "credential",
    "key",
    "pass",
    "password",
    "pwd",
    "secret",
    "sig",
    "signature",
    "token",
];
/// The option that says how old an answer may be, for queries that do not say.
pub const STALENESS_OPTION: &str = "max_staleness";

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

pub fn is_web(url: &str) -> bool {
    has_scheme(url, "http://") || has_scheme(url, "https://")
}

pub fn is_bucket(url: &str) -> bool {
    has_scheme(url, "s3://")
}

/// Whether the URL names data that is reached over the network, and so may be away for a while.
pub fn may_be_away(url: &str) -> bool {
    is_database_server(url) || is_web(url) || is_bucket(url)
}

/// What comes before a URL's options, and those. A file's name may have a `?`, so there a `NAME=` must follow it.
pub fn split_options(url: &str) -> (&str, &str) {
    let begins_options = |&(at, _): &(usize, &str)| {
        let after_name = url[at + 1..].trim_start_matches(|c: char| c.is_ascii_alphabetic() || "_-".contains(c));
        !url.starts_with("file:") || after_name.starts_with('=')
    };
    url.match_indices('?').find(begins_options).map_or((url, ""), |(at, _)| (&url[..at], &url[at + 1..]))
}

pub fn parse_staleness(text: &str) -> Option<Duration> {
    humantime::parse_duration(text).ok()
}

/// The value of [`STALENESS_OPTION`]. A plain path has no options.
pub fn default_staleness(url: &str) -> Option<Duration> {
    let has_options = url.starts_with("file:") || is_web(url) || is_bucket(url) || AdapterUrl::parse(url).is_some();
    let mut pairs =
        split_options(Some(url).filter(|_| has_options)?).1.split('&').filter_map(|pair| pair.split_once('='));
    parse_staleness(&pairs.find(|(name, _)| *name == STALENESS_OPTION)?.1.replace("%20", " "))
}

/// `grpc://HOST:PORT,..` or `grpcs://HOST:PORT,..`, with `?token_env=VARIABLE` or `?token_file=PATH`. It may also have
/// `max_staleness=TIME`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AdapterUrl {
    /// With the scheme.
    pub addresses: String,
    /// As it was written.
    staleness: Option<String>,
    token_variable: Option<String>,
    token_file: Option<PathBuf>,
}

impl AdapterUrl {
    /// `None` for a URL of another kind. An error repeats no part, since a secret may have slipped into any.
    pub fn parse(url: &str) -> Option<Result<AdapterUrl>> {
        url.split_once("://").filter(|(scheme, _)| ["grpc", "grpcs"].contains(scheme))?;
        let (addresses, query) = split_options(url);
        let is_staleness = |pair: &&str| {
            pair.split_once('=').is_some_and(|(name, time)| name == STALENESS_OPTION && parse_staleness(time).is_some())
        };
        let (staleness, others): (Vec<&str>, Vec<&str>) = query.split('&').partition(is_staleness);
        let parameter = others.join("&");
        let (token_variable, token_file) = (
            parameter.strip_prefix("token_env=").filter(|name| !name.contains('&')).map(Into::into),
            parameter.strip_prefix("token_file=").and_then(|path| std::path::absolute(path).ok()),
        );
        if addresses.contains('@') || (!parameter.is_empty() && token_variable.is_none() && token_file.is_none()) {
            let usage = "write an adapter as grpc://HOST:PORT, with no parameter but max_staleness=TIME, and \
                         token_env=VARIABLE or token_file=PATH";
            return Some(Err(Unusable(usage.into())));
        }
        let staleness = staleness.first().map(|&pair| pair.into());
        Some(Ok(AdapterUrl {
            addresses: addresses.trim_end_matches('/').into(),
            staleness,
            token_variable,
            token_file,
        }))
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
        let variable = self.token_variable.iter().map(|name| format!("token_env={name}"));
        let file = self.token_file.iter().map(|path| format!("token_file={}", path.display()));
        let mut pairs = self.staleness.iter().cloned().chain(variable).chain(file).enumerate();
        pairs.try_for_each(|(at, pair)| write!(f, "{}{pair}", if at == 0 { '?' } else { '&' }))
    }
}

/// The URL with `password_env=VARIABLE` in place of its password. `None` if it has none.
pub fn refer_to_password(url: &str, variable: &str) -> Option<String> {
    let (scheme, rest) = url.split_once("://").filter(|_| is_database_server(url) || is_web(url))?;
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (place, path) = place.split_at(place.find('/').filter(|_| is_web(url)).unwrap_or(place.len()));
    let login = place.rsplit_once('@').and_then(|(login, address)| Some((login.split_once(':')?.0, address)));
    let (secrets, mut others): (Vec<_>, Vec<_>) = query
        .split('&')
        .filter(|pair| !pair.is_empty())
        .partition(|pair| pair.starts_with("password=") && !is_web(url));
    let (place, reference) =
        (login.map_or(place.into(), |(user, address)| format!("{user}@{address}")), format!("password_env={variable}"));
    others.push(&reference);
    (login.is_some() || !secrets.is_empty()).then(|| format!("{scheme}://{place}{path}?{}", others.join("&")))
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
    let scheme_start = lower.find(':').and_then(|colon| lower[..colon].rfind('=')).map_or(0, |sign| sign + 1);
    if is_web(&lower[scheme_start..]) || is_bucket(&lower[scheme_start..]) {
        return in_web_url(&lower);
    }
    match (after_user(&lower), in_parameter(&lower)) {
        (Some(first), Some(second)) if second.start <= first.end => {
            std::iter::once(first.start.min(second.start)..second.end).collect()
        }
        (first, second) => first.into_iter().chain(second).collect(),
    }
}

/// Such a URL has an origin's own path and parameters, in which an `@` or a word like `past` is no sign of a secret.
fn in_web_url(url: &str) -> Vec<Range<usize>> {
    let is_port =
        |after_colon: &str| after_colon.trim_start_matches(|c: char| c.is_ascii_digit()).starts_with(['/', '?']);
    let authority = url.split_once("://").map_or("", |(_, rest)| rest.split(['/', '?']).next().unwrap_or(rest));
    let login = after_user(url)
        .filter(|login| authority.contains(':') && !authority.starts_with('[') && !is_port(&url[login.start..]));
    let login = login.map(|widest| match authority.rfind('@') {
        Some(at) => widest.start..url.find("://").unwrap_or(0) + "://".len() + at,
        None => widest,
    });
    let mut found: Vec<Range<usize>> = login.into_iter().filter(|login| !login.is_empty()).collect();
    for (at, _) in url.match_indices(['?', '&']) {
        let pair = url[at + 1..].split('&').next().unwrap_or_default();
        let Some((name, value)) = pair.split_once('=').filter(|(_, value)| !value.is_empty()) else { continue };
        let last_word = name.rsplit(['_', '-', '.']).next().unwrap_or(name);
        let is_secret =
            SECRET_WORDS.contains(&last_word) || ["token", "secret"].iter().any(|word| name.ends_with(word));
        let start = at + 1 + name.len() + 1;
        if is_secret && found.last().is_none_or(|last| last.end <= start) {
            found.push(start..start + value.len());
        }
    }
    found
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
            ("feed=https://me:se@cret@host:1/@me?a=b@c", "feed=https://me:***@host:1/@me?a=b@c"),
            ("https://me:se/cret@host/feed", "https://me:***@host/feed"),
            (
                "https://host/f?apiKey=one&past_days=3&X-Amz-Signature=two",
                "https://host/f?apiKey=***&past_days=3&X-Amz-Signature=***",
            ),
            ("s3://bucket?endpoint=http://host:1&secret_key=one", "s3://bucket?endpoint=http://host:1&secret_key=***"),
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
            ("https://me:secret@host/@me?a=1", Some("https://me@host/@me?a=1&password_env=V")),
            ("https://host:1/@me", None),
            ("/a:b@c", None),
        ] {
            assert_eq!(refer_to_password(url, "V").as_deref(), referring);
        }
    }

    #[test]
    fn other_urls_stay_as_they_are() {
        for url in [
            "https://host:8443/@me.rss?author=a@b&token_env=T",
            "postgres://me@host:1/db?password_env=A&password_file=/b",
            "sqlite:/a:b@c.db",
            "/pass=1",
            "é",
            "",
        ] {
            assert_eq!(hide_password(url), url);
        }
    }
}
