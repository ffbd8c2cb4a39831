//! Functions on qualified names and the namespaces in scope.

use std::sync::Arc;

use xweir_xml::{Name, XML_NAMESPACE, chars};

use super::call::{give, string};
use super::{Call, Entry, function};
use crate::atomic::{Atomic, AtomicType, Text};
use crate::value::ColumnBuilder;
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:QName(xs:string?, xs:string) as xs:QName", |call, out| {
        let (uri, written) = (call.text(0), call.text(1));
        let (prefix, local) = split(&written)?;
        if uri.is_empty() && !prefix.is_empty() {
            return Err(Error::new("FOCA0002", format!("`{written}` has a prefix but no namespace")));
        }
        give(out, Atomic::QName(Arc::new(Name::new(prefix, local, &uri))))
    }),
    function("fn:resolve-QName(xs:string?, element()) as xs:QName?", resolve),
    function("fn:prefix-from-QName(xs:QName?) as xs:NCName?", |call, out| {
        give(out, name(call).filter(|name| !name.prefix.is_empty()).map(|name| ncname(&name.prefix)))
    }),
    function("fn:local-name-from-QName(xs:QName?) as xs:NCName?", |call, out| {
        give(out, name(call).map(|name| ncname(&name.local)))
    }),
    function("fn:namespace-uri-from-QName(xs:QName?) as xs:anyURI?", |call, out| {
        give(out, name(call).map(|name| Atomic::AnyUri(name.uri.clone())))
    }),
    function("fn:in-scope-prefixes(element()) as xs:string*", |call, out| {
        in_scope(call, 0).try_for_each(|(prefix, _)| give(out, string(prefix)))
    }),
    function("fn:namespace-uri-for-prefix(xs:string?, element()) as xs:anyURI?", |call, out| {
        give(out, bound_to(call, &call.text(0)).map(|uri| Atomic::AnyUri(uri.into())))
    }),
];

/// The first argument, which is an `xs:QName?`.
pub fn name<'a>(call: &Call<'a>) -> Option<&'a Name> {
    match call.item(0)?.atomic()? {
        Atomic::QName(name) => Some(name),
        _ => None,
    }
}

fn ncname(text: &Text) -> Atomic {
    Atomic::DerivedString(AtomicType::NcName, text.clone())
}

fn split(written: &str) -> Result<(&str, &str)> {
    chars::split_qname(written).ok_or_else(|| Error::new("FOCA0002", format!("{written:?} is not a name")))
}

fn in_scope<'a>(call: &Call<'a>, index: usize) -> impl Iterator<Item = (&'a str, &'a str)> {
    let declared = call.node(index).into_iter().flat_map(|element| element.segment.namespaces(element.id));
    declared.filter(|&(prefix, _)| prefix != "xml").chain([("xml", XML_NAMESPACE)])
}

/// The namespace of `prefix` at the second argument.
fn bound_to<'a>(call: &Call<'a>, prefix: &str) -> Option<&'a str> {
    in_scope(call, 1).find(|&(bound, _)| bound == prefix).map(|(_, uri)| uri)
}

fn resolve(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let Some(written) = call.item(0).map(|item| item.text()) else { return Ok(()) };
    let (prefix, local) = split(&written)?;
    let uri = bound_to(call, prefix).or(prefix.is_empty().then_some(""));
    let uri = uri.ok_or_else(|| Error::new("FONS0004", format!("the prefix of `{written}` is not declared")))?;
    give(out, Atomic::QName(Arc::new(Name::new(prefix, local, uri))))
}
