//! Functions that fetch, parse and serialize documents.

use std::sync::Arc;

use xweir_xml::{Kind, Origin, escape};

use super::call::{check_length, give, string};
use super::{Call, Entry, function};
use crate::atomic::Atomic;
use crate::plan::Scope;
use crate::value::{Column, ColumnBuilder, ItemRef};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:doc(xs:string?) as document-node()?", |call, out| {
        fetch(call, false)?.map_or(Ok(()), |found| out.append(&found, 0))
    })
    .is_volatile(),
    function("fn:collection(xs:string?) as document-node()*", |call, out| {
        let unnamed = || Error::new("FODC0002", "the name of a collection cannot be the empty sequence");
        out.append(&fetch(call, true)?.ok_or_else(unnamed)?, 0)
    })
    .is_volatile(),
    function("fn:doc-available(xs:string?) as xs:boolean", |call, out| match fetch(call, false) {
        Ok(found) => give(out, Atomic::Boolean(found.is_some_and(|found| found.first(0).is_some()))),
        Err(error) if matches!(error.code(), "FODC0002" | "FODC0005") => give(out, Atomic::Boolean(false)),
        Err(error) => Err(error),
    })
    .is_volatile(),
    function("fn:parse-xml(xs:string?) as document-node()?", parse).making_nodes(),
    function("fn:serialize(item()*; item()?) as xs:string", serialize),
];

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

fn serialize(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    if call.item(1).is_some() {
        return Err(Error::unsupported("fn:serialize with parameters"));
    }
    let (mut xml, mut follows_atomic) = (String::new(), false);
    for item in call.items(0) {
        match item {
            ItemRef::Node(node) if node.kind() == Kind::Attribute => {
                return Err(Error::new(
                    "SENR0001",
                    format!("the attribute {} has no element to stand in", node.name()),
                ));
            }
            ItemRef::Node(node) if node.kind() != Kind::Text => item.write(&mut xml),
            _ => {
                if follows_atomic && item.atomic().is_some() {
                    xml.push(' ');
                }
                escape::text(&item.text(), &mut xml);
            }
        }
        follows_atomic = item.atomic().is_some();
        check_length(xml.len())?;
    }
    give(out, string(&xml))
}
