//! What the queries that SQL is turned into need, to name the place of a bad value.

use xweir_xml::Origin;

use super::call::give;
use super::{Entry, documents, function};
use crate::atomic::Atomic;

pub const FUNCTIONS: &[Entry] = &[
    // Unlike `base-uri`, this needs no ancestors.
    function("xweir:document-name(item()?) as xs:string", |call, out| {
        give(
            out,
            Atomic::String(match call.node(0).map(|node| node.segment.origin()) {
                Some(Origin::Document(uri)) => uri.clone().into(),
                _ => "".into(),
            }),
        )
    })
    .ignoring_content(),
    function("xweir:parse-xml(xs:string?, xs:string) as document-node()?", |call, out| {
        documents::parse(call, out).map_err(|error| error.within(call.text(1)))
    })
    .making_nodes(),
];
