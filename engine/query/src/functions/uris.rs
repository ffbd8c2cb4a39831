//! Escaping and resolving URIs.

use super::call::give;
use super::{Call, Entry, function};
use crate::atomic::Atomic;
use crate::memory::check_length;
use crate::plan::Scope;
use crate::value::ColumnBuilder;
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:encode-for-uri(xs:string?) as xs:string", |call, out| {
        give(out, escape(call, |byte| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte))?)
    }),
    function("fn:iri-to-uri(xs:string?) as xs:string", |call, out| {
        give(out, escape(call, |byte| byte.is_ascii_graphic() && !b"<>\"{}|\\^`".contains(&byte))?)
    }),
    function("fn:escape-html-uri(xs:string?) as xs:string", |call, out| {
        give(out, escape(call, |byte| byte.is_ascii_graphic() || byte == b' ')?)
    }),
    function("fn:resolve-uri(xs:string?; xs:string) as xs:anyURI?", resolve_uri),
];

fn escape(call: &Call, is_kept: fn(u8) -> bool) -> Result<Atomic> {
    let hex = |digit: u8| char::from(b"0123456789ABCDEF"[usize::from(digit)]);
    call.compose(|text| {
        call.text(0).bytes().try_for_each(|byte| match is_kept(byte) {
            true => text.add_chars([byte.into()]),
            false => text.add_chars(['%', hex(byte >> 4), hex(byte & 15)]),
        })
    })
}

fn resolve_uri(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let Some(reference) = call.item(0).map(|item| item.text()) else { return Ok(()) };
    let base = call.text(1);
    let (parts, base_parts) = (Parts::of(&reference), Parts::of(&base));
    let refuse = |cause| Err(Error::new("FORG0002", format!("cannot resolve {reference:?} against {base:?}: {cause}")));
    if parts.scheme.is_empty() && is_name_in_source(&base) {
        let resolved = resolve_in_source(&reference, &base);
        check_length(resolved.len())?;
        return give(out, Atomic::AnyUri(resolved.into()));
    } else if !is_well_formed(&reference) {
        return refuse("the first is not a URI");
    } else if parts.scheme.is_empty() {
        let is_hierarchical = !base_parts.authority.is_empty() || base_parts.path.starts_with('/');
        if call.arity() == 1 {
            return Err(Error::new("FONS0005", "a query has no base URI; give one as the second argument"));
        } else if !is_well_formed(&base) || base_parts.scheme.is_empty() || !base_parts.fragment.is_empty() {
            return refuse("the base must be an absolute URI with no fragment");
        } else if !is_hierarchical {
            return refuse("the base has no path to go on from");
        }
    }
    let resolved = resolve(&reference, &base);
    check_length(resolved.len())?;
    give(out, Atomic::AnyUri(resolved.into()))
}

/// Whether it could be what `base-uri` gives for a file, such as `shop/2024/east.xml`.
fn is_name_in_source(base: &str) -> bool {
    base.split_once('/').is_some_and(|(source, _)| !matches!(source, "" | "." | "..") && !source.contains(':'))
}

/// A file's name is no URI: a `%`, `?` or `#` in it stands for itself. A `..` that would leave the source is kept, so
/// that `doc` refuses the result.
fn resolve_in_source(reference: &str, base: &str) -> String {
    if reference.is_empty() || reference.starts_with(['#', '?']) {
        return [base, reference].concat();
    } else if reference.starts_with('/') {
        return reference.into();
    }
    let folder = base.rsplit_once('/').map_or(base, |(folder, _)| folder);
    let names_a_folder = matches!(reference.rsplit('/').next(), Some("" | "." | ".."));
    let resolved = Scope::new(&format!("{folder}/{reference}"), false).uri;
    if names_a_folder { format!("{resolved}/") } else { resolved.into() }
}

/// Checks the scheme, the escapes and the fragment. Characters that could be escaped, such as a space, may stand.
pub fn is_well_formed(uri: &str) -> bool {
    let is_scheme = |name: &str| {
        name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c))
    };
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    !uri.starts_with(':')
        && Parts::of(uri).scheme.strip_suffix(':').is_none_or(is_scheme)
        && uri.split('%').skip(1).all(is_escape)
        && uri.matches('#').count() <= 1
}

/// Each part keeps its punctuation, so an absent part is empty.
struct Parts<'a> {
    scheme: &'a str,
    authority: &'a str,
    path: &'a str,
    query: &'a str,
    fragment: &'a str,
}

impl Parts<'_> {
    fn of(uri: &str) -> Parts<'_> {
        let (rest, fragment) = uri.split_at(uri.find('#').unwrap_or(uri.len()));
        let (rest, query) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
        let colon = rest.find(':').filter(|&at| at > 0 && !rest[..at].contains('/'));
        let (scheme, rest) = rest.split_at(colon.map_or(0, |at| at + 1));
        let path_start = rest.strip_prefix("//").map_or(0, |host| 2 + host.find('/').unwrap_or(host.len()));
        let (authority, path) = rest.split_at(path_start);
        Parts { scheme, authority, path, query, fragment }
    }
}

/// By RFC 3986, section 5.2. The base may be relative, as the URIs of a source's documents are.
pub fn resolve(reference: &str, base: &str) -> String {
    let (own, base) = (Parts::of(reference), Parts::of(base));
    let (authority, path, query) = if !own.scheme.is_empty() {
        return reference.into();
    } else if !own.authority.is_empty() {
        (own.authority, without_dots(own.path), own.query)
    } else if own.path.is_empty() {
        (base.authority, base.path.into(), if own.query.is_empty() { base.query } else { own.query })
    } else {
        let folder = match base.path.rfind('/') {
            _ if own.path.starts_with('/') => "",
            Some(slash) => &base.path[..=slash],
            None if base.authority.is_empty() => "",
            None => "/",
        };
        (base.authority, without_dots(&[folder, own.path].concat()), own.query)
    };
    [base.scheme, authority, &path, query, own.fragment].concat()
}

fn without_dots(path: &str) -> String {
    let (root, rest) = path.split_at(usize::from(path.starts_with('/')));
    let mut kept = Vec::new();
    for step in rest.split('/') {
        match step {
            "." => {}
            ".." => kept.truncate(kept.len().saturating_sub(1)),
            _ => kept.push(step),
        }
    }
    if matches!(rest.rsplit('/').next(), Some("." | "..")) {
        kept.push("");
    }
    [root, &kept.join("/")].concat()
}
