//! Keeps the passwords in source URLs out of sight.

use std::ops::Range;

const DATABASE_SCHEMES: [&str; 4] = ["postgres:", "postgresql:", "mysql:", "mariadb:"];

/// Whether the URL names a database that is reached over a connection, and so may be away for a while.
pub fn is_database_server(url: &str) -> bool {
    DATABASE_SCHEMES
        .iter()
        .any(|scheme| url.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme)))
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
        let is_secret =
            (name.contains("pas") || name.contains("pwd")) && !name.ends_with("env") && !name.ends_with("file");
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
    fn other_urls_stay_as_they_are() {
        for url in ["postgres://me@host:1/db?password_env=A&password_file=/b", "sqlite:/a:b@c.db", "/pass=1", "é", ""]
        {
            assert_eq!(hide_password(url), url);
        }
    }
}
