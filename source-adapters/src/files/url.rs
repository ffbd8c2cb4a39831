//! The URL of a source of files: `PATH`, `file:PATH?OPTIONS`, `https://HOST/PATH?OPTIONS` or `s3://BUCKET/PREFIX?OPTIONS`.
//!
//! No error repeats a value that could be a secret.

use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use xweir_net::url::{self, STALENESS_OPTION};
use xweir_query::{Result, nearest};

use super::container::bucket::BucketUrl;
use super::container::web::WebUrl;
use super::selection::{Pattern, Selection};
use crate::database::network::url::bad_url;

const IN_PATHS: &AsciiSet = &CONTROLS.add(b'%').add(b'&').add(b'#').add(b'@').add(b' ');

#[derive(Clone)]
pub struct FilesUrl {
    pub(super) place: Place,
    pub(super) selection: Selection,
    pub(super) skips_bad_files: bool,
    /// It names the same source from any folder, and has any password that was written in it.
    pub text: String,
}

#[derive(Clone)]
pub enum Place {
    Folder(PathBuf),
    Web(WebUrl),
    Bucket(BucketUrl),
}

/// The `NAME=VALUE` pairs of a URL. Each reader takes those that it knows.
#[derive(Default)]
pub struct Options {
    /// Each pair as it was written, but for a path, which becomes absolute. With it, whether it has been taken.
    pairs: Vec<(String, bool)>,
    known_names: Vec<String>,
}

impl Options {
    fn parse(query: &str) -> Options {
        let pairs = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| (pair.into(), false)).collect();
        Options { pairs, known_names: Vec::new() }
    }

    /// Each value of the option, with the place of its pair.
    fn take_all(&mut self, name: &str) -> Result<Vec<(usize, String)>> {
        self.known_names.push(name.into());
        let mut values = Vec::new();
        for (at, (pair, is_taken)) in self.pairs.iter_mut().enumerate() {
            let (own_name, value) = pair.split_once('=').unwrap_or((pair, ""));
            if own_name != name {
                continue;
            }
            *is_taken = true;
            match percent_decode_str(value).decode_utf8() {
                Ok(value) if value.is_empty() => {
                    return Err(bad_url(format!("the URL's option `{name}` has no value; write {name}=VALUE")));
                }
                Ok(value) => values.push((at, value.into())),
                Err(_) => return Err(bad_url(format!("a %-escape in `{name}` is not UTF-8; write a % itself as %25"))),
            }
        }
        Ok(values)
    }

    fn take_placed(&mut self, name: &str) -> Result<Option<(usize, String)>> {
        let mut values = self.take_all(name)?;
        if values.len() > 1 {
            return Err(bad_url(format!("the URL has the option `{name}` twice; keep one")));
        }
        Ok(values.pop())
    }

    pub fn take(&mut self, name: &str) -> Result<Option<String>> {
        Ok(self.take_placed(name)?.map(|(_, value)| value))
    }

    /// `expected` says what `parse` takes.
    pub fn take_as<T>(&mut self, name: &str, expected: &str, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>> {
        let wrong = || bad_url(format!("the URL's option `{name}` must be {expected}"));
        self.take(name)?.map(|value| parse(&value).ok_or_else(wrong)).transpose()
    }

    pub fn take_path(&mut self, name: &str) -> Result<Option<PathBuf>> {
        let Some((at, written)) = self.take_placed(name)? else { return Ok(None) };
        let path = absolute(&written)?;
        self.pairs[at].0 = format!("{name}={}", utf8_percent_encode(as_text(&path)?, IN_PATHS));
        Ok(Some(path))
    }

    fn take_patterns(&mut self, name: &str) -> Result<Vec<Pattern>> {
        let parse = |(_, text): (usize, String)| {
            Pattern::parse(&text).map_err(|cause| bad_url(format!("the pattern of `{name}={text}` is wrong: {cause}")))
        };
        self.take_all(name)?.into_iter().map(parse).collect()
    }

    /// The pairs that nobody has taken, as they were written.
    pub fn take_rest(&mut self) -> Vec<&str> {
        let rest =
            self.pairs.iter_mut().filter_map(|(pair, is_taken)| (!std::mem::replace(is_taken, true)).then_some(pair));
        rest.map(|pair| &**pair).collect()
    }

    fn refuse_rest(&self) -> Result<()> {
        let Some((pair, _)) = self.pairs.iter().find(|(_, is_taken)| !is_taken) else { return Ok(()) };
        let is_name = |name: &&str| name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
        Err(match pair.split_once('=').map(|(name, _)| name).filter(is_name) {
            Some(name) => bad_url(format!("the URL's option `{name}` is unknown{}", nearest(name, &self.known_names))),
            None => bad_url("an option of the URL is malformed; write each as NAME=VALUE, with & between them"),
        })
    }

    fn to_query(&self) -> String {
        self.pairs.iter().map(|(pair, _)| &**pair).collect::<Vec<_>>().join("&")
    }
}

/// A relative path is taken from the current folder.
pub fn absolute(path: &str) -> Result<PathBuf> {
    std::path::absolute(path).map_err(|error| bad_url(format!("the path {path:?} is unusable: {error}")))
}

/// The current folder may have put bytes into the path. With those replaced, it would name another place.
pub fn as_text(path: &Path) -> Result<&str> {
    path.to_str()
        .ok_or_else(|| bad_url(format!("the path {path:?} is not UTF-8; give the absolute path of a link to it")))
}

impl FilesUrl {
    /// A `?` in a plain path is a part of the path.
    pub fn of_path(path: &str) -> Result<FilesUrl> {
        let path = absolute(path)?;
        let text = as_text(&path)?.into();
        Ok(FilesUrl { place: Place::Folder(path), selection: Selection::default(), skips_bad_files: false, text })
    }

    /// `None` unless the scheme is one of files.
    pub fn parse(written: &str) -> Option<Result<FilesUrl>> {
        let is_of_files = written.starts_with("file:") || url::is_web(written) || url::is_bucket(written);
        is_of_files.then(|| FilesUrl::with_options(written))
    }

    fn with_options(written: &str) -> Result<FilesUrl> {
        let (address, query) = url::split_options(written);
        let local_path = address.strip_prefix("file:").map(|path| path.strip_prefix("//").unwrap_or(path));
        if let Some(path) = local_path.filter(|_| query.is_empty()) {
            return FilesUrl::of_path(path);
        }
        let mut options = Options::parse(query);
        let selection =
            Selection { include: options.take_patterns("include")?, exclude: options.take_patterns("exclude")? };
        let choice = |text: &str| ["fail", "skip"].contains(&text).then(|| text == "skip");
        let skips_bad_files = options.take_as("bad_files", "fail or skip", choice)?.unwrap_or(false);
        // The mediator acts on it.
        options.take_as(STALENESS_OPTION, "a time such as 5m", url::parse_staleness)?;
        let place = match local_path {
            Some(path) => Place::Folder(absolute(path)?),
            None if url::is_web(written) => Place::Web(WebUrl::parse(address, &mut options)?),
            None => Place::Bucket(BucketUrl::parse(address, &mut options)?),
        };
        options.refuse_rest()?;
        let mut text = match &place {
            Place::Folder(path) => format!("file:{}", as_text(path)?),
            _ => address.into(),
        };
        if !query.is_empty() {
            text = format!("{text}?{}", options.to_query());
        }
        Ok(FilesUrl { place, selection, skips_bad_files, text })
    }
}
