//! One document or archive at a URL.
//!
//! Each check is a request. The last body is kept, and the request is conditional if its [`validator`] is sound. Nothing
//! that a query or a document says reaches a request, so no other URL is fetched but those that the origin redirects to.

mod page;
mod url;
mod validator;

use std::io::{self, Read};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use reqwest::header::{
    ACCEPT, ACCEPT_ENCODING, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, HeaderName, LOCATION, RETRY_AFTER,
};
use reqwest::{Client, Method, Response, StatusCode, Url};
use tokio::runtime::Handle;
use xweir_net::transport::root_cause;
use xweir_query::{Error, Result};
use xxhash_rust::xxh3::Xxh3;

pub use url::WebUrl;
use validator::Validator;

use super::recent::Recent;
use super::remote::{failure, host_of};
use super::{Container, Lookup, OnlyFile};
use crate::files::archive::Format;
use crate::files::blob::Blob;
use crate::files::content::Hashed;
use crate::files::entry::{Entry, Stamp};
use crate::files::neighbours::Alone;
use crate::files::{errors, packing};

const MOST_REDIRECTS: usize = 10;
/// How often a request is made again after the origin has said that it is busy.
const RETRIES: usize = 3;
/// For an origin that does not say how long to wait.
const USUAL_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
const ACCEPTED_TYPES: &str = "application/xml, text/xml, application/rss+xml, application/atom+xml, */*;q=0.8";
const SNIFFED_BYTES: u64 = 4096;

pub struct Web {
    url: WebUrl,
    name: String,
    client: Client,
    runtime: Handle,
    latest: Recent<Download>,
    /// The origin has asked not to be called before this time, with this status.
    pause: Mutex<Option<(Instant, StatusCode)>>,
}

#[derive(Clone)]
struct Download {
    entry: Arc<Entry>,
    is_archive: bool,
    validator: Option<Validator>,
}

fn header(response: &Response, name: HeaderName) -> &str {
    response.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

/// How long the origin asks to be left alone. `None` if it is not just busy.
fn asked_pause(response: &Response) -> Option<Duration> {
    let written = header(response, RETRY_AFTER).trim();
    let until = |time: SystemTime| time.duration_since(SystemTime::now()).unwrap_or_default();
    let pause =
        written.parse().map(Duration::from_secs).ok().or_else(|| httpdate::parse_http_date(written).ok().map(until));
    match response.status() {
        StatusCode::TOO_MANY_REQUESTS => Some(pause.unwrap_or(USUAL_PAUSE).min(LONGEST_PAUSE)),
        StatusCode::SERVICE_UNAVAILABLE => Some(pause?.min(LONGEST_PAUSE)),
        _ => None,
    }
}

impl Web {
    pub fn new(url: WebUrl) -> Result<Web> {
        let client = url.network.client(Some(&url.target))?;
        Ok(Web {
            name: url.name(),
            url,
            client,
            runtime: Handle::current(),
            latest: Recent::default(),
            pause: Mutex::default(),
        })
    }

    /// A URL's query may hold a secret, so messages name only its host.
    fn origin(&self) -> String {
        host_of(&self.url.target)
    }

    fn cause(&self, error: reqwest::Error) -> String {
        if error.is_timeout() { self.url.network.silence() } else { root_cause(&error.without_url()) }
    }

    fn send(&self, method: Method, url: &Url, validator: Option<&Validator>) -> Result<Response> {
        let mut request = self.url.authorize(|url| self.client.request(method, url), url.clone())?;
        // A cache on the way has to ask the origin too.
        request =
            request.header(CACHE_CONTROL, "max-age=0").header(ACCEPT, ACCEPTED_TYPES).header(ACCEPT_ENCODING, "gzip");
        if let Some((name, value)) = validator.and_then(|validator| validator.condition_for(url)) {
            request = request.header(name, value);
        }
        let sent = self.runtime.block_on(async { request.send().await });
        sent.map_err(|error| failure(format!("cannot get {} from {}: {}", self.name, host_of(url), self.cause(error))))
    }

    /// The first response that is no redirect, and its URL.
    fn follow_redirects(&self, validator: Option<&Validator>) -> Result<(Url, Response)> {
        let mut url = self.url.target.clone();
        for _ in 0..=MOST_REDIRECTS {
            let response = self.send(Method::GET, &url, validator)?;
            let is_redirect = response.status().is_redirection() && response.status() != StatusCode::NOT_MODIFIED;
            if !is_redirect || !response.headers().contains_key(LOCATION) {
                return Ok((url, response));
            }
            let is_allowed = |next: &Url| next.scheme() == "https" || (next.scheme(), url.scheme()) == ("http", "http");
            let refusal = || failure(format!("{} redirects to a URL that is not {}", host_of(&url), url.scheme()));
            url = url.join(header(&response, LOCATION)).ok().filter(is_allowed).ok_or_else(refusal)?;
        }
        Err(failure(format!("{} redirects more than {MOST_REDIRECTS} times", self.origin())))
    }

    /// Waits for an origin that is busy, for as long as the timeout allows.
    fn get(&self, validator: Option<&Validator>) -> Result<(Url, Response)> {
        let deadline = Instant::now() + self.url.network.timeout;
        let mut retries = 0..RETRIES;
        loop {
            let pause = *self.pause.lock();
            if let Some((until, status)) = pause {
                let left = until.saturating_duration_since(Instant::now());
                if until > deadline {
                    let (origin, seconds) = (self.origin(), left.as_secs() + 1);
                    return Err(failure(format!("{origin} has answered {status}, and asks to wait {seconds} s more")));
                }
                std::thread::sleep(left);
            }
            let (url, response) = self.follow_redirects(validator)?;
            let pause = asked_pause(&response).map(|pause| (Instant::now() + pause, response.status()));
            *self.pause.lock() = pause;
            if pause.is_none() || retries.next().is_none() {
                return Ok((url, response));
            }
        }
    }

    fn fetch(&self, last: Option<&Download>) -> Result<Download> {
        let validator = last.and_then(|last| last.validator.as_ref());
        let (mut url, mut response) = self.get(validator)?;
        if response.status() == StatusCode::NOT_MODIFIED
            && let Some((last, validator)) = last.zip(validator)
        {
            let by_head = || {
                let head = self.send(Method::HEAD, &url, None).ok().filter(|head| head.status().is_success())?;
                validator.is_confirmed_by(head.headers())
            };
            if validator.is_confirmed_by(response.headers()).or_else(by_head).unwrap_or(true) {
                return Ok(last.clone());
            }
            (url, response) = self.get(None)?;
        }
        if ![StatusCode::OK, StatusCode::NON_AUTHORITATIVE_INFORMATION].contains(&response.status()) {
            return Err(self.refusal(&url, response.status()));
        }
        let validator = Validator::of(&url, response.headers());
        let content_type = header(&response, CONTENT_TYPE).to_string();
        let (blob, stamp) = self.take_body(response)?;
        if let Some(same) = last.filter(|last| last.entry.stamp == stamp) {
            return Ok(Download { validator, ..same.clone() });
        }
        let start = plain_start(&blob);
        if page::is_error_page(&self.name, &content_type, &start) {
            let (origin, name) = (host_of(&url), &self.name);
            return Err(failure(format!(
                "{origin} has sent an HTML page in place of {name}; check the URL and its credentials"
            )));
        }
        // A URL such as `/export?day=1` has no ending to tell by.
        let is_archive = Format::of_start(&start).or(Format::of_name(&self.name)).is_some();
        let neighbours = Arc::new(Alone("is not fetched, since a source reads no URL but its own"));
        Ok(Download {
            entry: Entry::new(self.name.clone(), blob.len(), stamp, blob, neighbours),
            is_archive,
            validator,
        })
    }

    fn refusal(&self, url: &Url, status: StatusCode) -> Error {
        let remedy = match status {
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => "; check the URL's token_env or password_env",
            StatusCode::NOT_FOUND | StatusCode::GONE => "; check the URL",
            _ => "",
        };
        failure(format!("{} has answered {status} for {}{remedy}", host_of(url), self.name))
    }

    fn take_body(&self, mut response: Response) -> Result<(Blob, Stamp)> {
        let what = format!("{} from {}", self.name, self.origin());
        let is_encoded = !matches!(header(&response, CONTENT_ENCODING), "" | "identity");
        let cut_short = |error| failure(format!("{what} was cut short: {}", self.cause(error)));
        let body = self.url.network.body(what.clone(), || self.runtime.block_on(response.chunk()).map_err(cut_short));
        let mut hasher = Xxh3::new();
        let spool = || -> io::Result<Blob> {
            let plain: Box<dyn Read> = if is_encoded { packing::unpacked(body, 0)?.0 } else { Box::new(body) };
            Blob::spool(Hashed(plain, &mut hasher))
        };
        let blob = spool().map_err(|error| failure(errors::unreadable(&what, &error).message()))?;
        Ok((blob, Stamp::Tag(hasher.digest128())))
    }
}

/// A body that cannot be unpacked is reported when it is read.
fn plain_start(blob: &Blob) -> Vec<u8> {
    let mut start = Vec::new();
    let unpacked = packing::unpacked(blob.reader(), blob.len());
    unpacked.and_then(|(plain, _)| plain.take(SNIFFED_BYTES).read_to_end(&mut start)).ok();
    start
}

impl Container for Web {
    fn only_file(&self, since: Instant) -> Result<Option<OnlyFile>> {
        let Download { entry, is_archive, .. } = self.latest.since(since, |last| self.fetch(last))?;
        Ok(Some(OnlyFile { entry, is_archive, may_be_skipped: false }))
    }

    fn find(&self, _: &str, _: bool, _: Instant) -> Result<Lookup> {
        Ok(Lookup::Missing)
    }
}
