//! What an origin says of a body's version, where that is sure to change with the body.
//!
//! A weak ETag is not: the origin may keep it for a body that it thinks equivalent. A time of modification counts in
//! seconds, and so is sound only once that second has passed. The same goes for an ETag that is made of that time, as
//! nginx's is.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use reqwest::Url;
use reqwest::header::{
    DATE, ETAG, HeaderMap, HeaderName, HeaderValue, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED,
};

/// It also covers a file system that counts in pairs of seconds.
const SETTLING_TIME: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Validator {
    /// Where the redirects ended. It says nothing of another URL.
    url: Url,
    kind: Kind,
    value: HeaderValue,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Tag,
    Time,
}

fn time_in(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
}

fn spells(tag: &HeaderValue, time: SystemTime) -> bool {
    let seconds = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    let mut words = tag.to_str().unwrap_or_default().split(|c: char| !c.is_ascii_alphanumeric() && c != '.');
    words.any(|word| u64::from_str_radix(word, 16) == Ok(seconds) || word.parse() == Ok(seconds))
}

impl Validator {
    /// Of a response from `url`. `None` if only the body itself can tell whether it has changed.
    pub fn of(url: &Url, headers: &HeaderMap) -> Option<Validator> {
        let modified = time_in(headers, LAST_MODIFIED);
        let now = time_in(headers, DATE).unwrap_or_else(SystemTime::now);
        let has_settled = modified.is_some_and(|modified| modified + SETTLING_TIME <= now);
        let is_sound = |tag: &&HeaderValue| {
            !tag.as_bytes().starts_with(b"W/") && (has_settled || !modified.is_some_and(|time| spells(tag, time)))
        };
        let (kind, value) = match headers.get(ETAG).filter(is_sound) {
            Some(tag) => (Kind::Tag, tag),
            None => (Kind::Time, headers.get(LAST_MODIFIED).filter(|_| has_settled)?),
        };
        Some(Validator { url: url.clone(), kind, value: value.clone() })
    }

    /// The header that makes a request for `url` conditional. A tag also holds under a signature that is new each time.
    pub fn condition_for(&self, url: &Url) -> Option<(HeaderName, HeaderValue)> {
        let is_same_path = url.origin() == self.url.origin() && url.path() == self.url.path();
        match self.kind {
            Kind::Tag if is_same_path => Some((IF_NONE_MATCH, self.value.clone())),
            Kind::Time if *url == self.url => Some((IF_MODIFIED_SINCE, self.value.clone())),
            _ => None,
        }
    }

    /// Whether these headers are of the same body. `None` if they do not say. Many origins also answer "not modified"
    /// for a file that is older than the one it replaced.
    pub fn is_confirmed_by(&self, headers: &HeaderMap) -> Option<bool> {
        match self.kind {
            Kind::Tag => Some(true),
            Kind::Time => headers.get(LAST_MODIFIED).map(|time| *time == self.value),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_sure_to_change_with_the_body_counts() {
        const NOW: &str = "Sun, 09 Sep 2001 01:46:40 GMT";
        const EARLIER: &str = "Sun, 09 Sep 2001 01:46:30 GMT";
        for (tag, modified, kind) in [
            (Some("\"a1\""), None, Some(Kind::Tag)),
            (Some("\"a1\""), Some(NOW), Some(Kind::Tag)),
            (Some("\"3b9aca00-1f\""), Some(NOW), None),
            (Some("\"3b9ac9f6-1f\""), Some(EARLIER), Some(Kind::Tag)),
            (Some("W/\"a1\""), None, None),
            (Some("W/\"a1\""), Some(EARLIER), Some(Kind::Time)),
            (None, Some(NOW), None),
            (None, Some("yesterday"), None),
        ] {
            let headers = [(DATE, Some(NOW)), (ETAG, tag), (LAST_MODIFIED, modified)];
            let headers = headers.into_iter().filter_map(|(name, text)| Some((name, HeaderValue::from_static(text?))));
            let validator = Validator::of(&"http://localhost/".parse().unwrap(), &headers.collect());
            assert_eq!(validator.map(|it| it.kind), kind, "{tag:?}, {modified:?}");
        }
    }
}
