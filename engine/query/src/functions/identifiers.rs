//! Finding elements by their ID. With no schema, only `xml:id` is one, and nothing refers to one.

use foldhash::HashSet;
use xweir_xml::{Kind, XML_NAMESPACE, chars};

use super::{Call, Entry, FromContext, function};
use crate::value::{ColumnBuilder, ItemRef, NodeRef};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:id(xs:string*, node()) as element()*", with_id).defaults_to(FromContext::Item).with_whole_tree(),
    function("fn:element-with-id(xs:string*, node()) as element()*", with_id)
        .defaults_to(FromContext::Item)
        .with_whole_tree(),
    function("fn:idref(xs:string*, node()) as node()*", |call, _| document(call).map(drop))
        .defaults_to(FromContext::Item)
        .with_whole_tree(),
];

fn document<'a>(call: &Call<'a>) -> Result<NodeRef<'a>> {
    let root =
        call.node(1).map(|node| node.with(node.segment.root(node.id))).filter(|root| root.kind() == Kind::Document);
    root.ok_or_else(|| Error::new("FODC0001", "IDs are those of a document, and the node is in none"))
}

fn with_id(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let (document, texts) = (document(call)?, Vec::from_iter(call.items(0).map(ItemRef::text)));
    let mut wanted: HashSet<&str> =
        texts.iter().flat_map(|text| text.split(chars::is_space)).filter(|id| chars::is_ncname(id)).collect();
    let nodes = (document.id..document.segment.after(document.id)).map(|id| document.with(id));
    let ids = nodes
        .filter(|node| node.kind() == Kind::Attribute && node.name().local == "id" && node.name().uri == XML_NAMESPACE);
    out.extend(ids.filter(|id| wanted.remove(chars::trim(&id.value()))).filter_map(NodeRef::parent).map(ItemRef::Node));
    Ok(())
}
