//! Functions that fetch, parse and serialize documents.

use std::sync::Arc;

use xweir_xml::{Builder, Kind, Origin, chars};

use super::call::{give, give_tree, string};
use super::{Call, Entry, function};
use crate::atomic::Atomic;
use crate::plan::Scope;
use crate::serialize::{Parameters, serialize};
use crate::value::{Column, ColumnBuilder, ItemRef};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:doc(xs:string?) as document-node()?", |call, out| {
        fetch(call, false)?.map_or(Ok(()), |found| out.append(&found, 0))
    })
    .opening_by_name(),
    function("fn:collection(xs:string?) as document-node()*", |call, out| {
        out.append(&fetch(call, true)?.ok_or_else(unnamed_collection)?, 0)
    })
    .opening_by_name(),
    function("fn:uri-collection(xs:string?) as xs:anyURI*", |call, out| {
        let scope = Scope::new(&call.item(0).ok_or_else(unnamed_collection)?.text(), true);
        call.evaluator.document_names(scope)?.into_iter().try_for_each(|uri| give(out, Atomic::AnyUri(uri.into())))
    })
    .opening_by_name(),
    function("fn:doc-available(xs:string?) as xs:boolean", |call, out| match fetch(call, false) {
        Ok(found) => give(out, Atomic::Boolean(found.is_some_and(|found| found.first(0).is_some()))),
        Err(error) if matches!(error.code(), "FODC0002" | "FODC0005") => give(out, Atomic::Boolean(false)),
        Err(error) => Err(error),
    })
    .opening_by_name(),
    function("fn:parse-xml(xs:string?) as document-node()?", parse).making_nodes(),
    function("fn:parse-xml-fragment(xs:string?) as document-node()?", parse_fragment).making_nodes(),
    function("fn:serialize(item()*; item()?) as xs:string", |call, out| {
        give(out, string(&serialize(call.sequence(0), &Parameters::of_item(call.item(1))?)?))
    }),
    // The names and values of the prolog's options take turns.
    function("xweir:output(item()*, xs:string*, document-node()?) as xs:string", |call, out| {
        let texts: Vec<_> = call.items(1).map(ItemRef::text).collect();
        let top = call.node(2).and_then(|document| document.children().find(|child| child.kind() == Kind::Element));
        let written =
            Parameters::of_item(top.map(ItemRef::Node)).map_err(|error| Error::new("XQST0119", error.message()))?;
        let parameters = written.with_texts(texts.chunks_exact(2).map(|pair| (&*pair[0], &*pair[1])))?.for_utf8();
        give(out, string(&serialize(call.sequence(0), &parameters)?))
    }),
];

fn unnamed_collection() -> Error {
    Error::new("FODC0002", "the name of a collection cannot be the empty sequence")
}

fn fetch(call: &Call, is_collection: bool) -> Result<Option<Column>> {
    call.item(0).map(|uri| call.evaluator.documents(Scope::new(&uri.text(), is_collection))).transpose()
}

pub(super) fn parse(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let Some(text) = call.item(0).map(ItemRef::text) else { return Ok(()) };
    // The text is decoded already, and a byte order mark overrides any encoding that it declares.
    let marked = ["\u{FEFF}", text.trim_start_matches('\u{FEFF}')].concat();
    let segment = xweir_xml::read(marked.as_bytes(), Origin::Constructed)
        .map_err(|error| Error::new("FODC0006", format!("the text is not an XML document: {error}")))?;
    crate::memory::hold(&segment)?;
    out.push_nodes(&Arc::new(segment), &[0]);
    Ok(())
}

fn parse_fragment(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let Some(text) = call.item(0).map(ItemRef::text) else { return Ok(()) };
    let malformed =
        |cause: &dyn std::fmt::Display| Error::new("FODC0006", format!("the text is not a fragment of XML: {cause}"));
    let declaration = text
        .strip_prefix("<?xml")
        .filter(|rest| rest.starts_with(chars::is_space))
        .and_then(|rest| rest.split_once("?>"));
    if declaration.is_some_and(|(inside, _)| !inside.contains("encoding") || inside.contains("standalone")) {
        return Err(malformed(&"its declaration must have an encoding, and no `standalone`"));
    }
    let wrapped = format!("\u{FEFF}<fragment>{}</fragment>", declaration.map_or(&*text, |(_, rest)| rest));
    let segment = xweir_xml::read(wrapped.as_bytes(), Origin::Constructed).map_err(|error| malformed(&error))?;
    let mut builder = Builder::default();
    builder.open_document();
    segment.children(0).flat_map(|wrapper| segment.children(wrapper)).for_each(|child| builder.copy(&segment, child));
    builder.close();
    give_tree(out, builder)
}
