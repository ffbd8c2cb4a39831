//! `fn:error` and `fn:trace`.

use xweir_xml::Name;

use super::{Call, Entry, batch_function, function, names};
use crate::Error;

pub const FUNCTIONS: &[Entry] = &[
    // A `catch` gets the nodes of the third argument by a way that no analysis follows.
    function("fn:error(; xs:QName?, xs:string, item()*) as item()*", |call, _| Err(raised(call)))
        .volatile()
        .passing_on(),
    batch_function("fn:trace(item()*; xs:string) as item()*", |batch| {
        batch.calls().try_for_each(|call| call.evaluator.trace(traced(&call)))?;
        Ok(batch.args[0].clone())
    })
    .picking_from_first()
    // So that no rewrite takes two calls for one.
    .making_nodes()
    .volatile(),
];

fn raised(call: &Call) -> Error {
    let name = names::name(call).cloned().unwrap_or_else(|| Name::new("err", "FOER0000", Error::NAMESPACE));
    Error::raised(
        name,
        &if call.arity() > 1 { call.text(1) } else { "the query called fn:error".into() },
        call.sequence(2),
    )
}

/// The label, and then the start of the value.
fn traced(call: &Call) -> String {
    const MOST_BYTES: usize = 1000;
    let mut text = String::new();
    for item in call.items(0) {
        text += if text.is_empty() { "" } else { ", " };
        item.write(&mut text);
        if text.len() > MOST_BYTES {
            text.replace_range(text.floor_char_boundary(MOST_BYTES).., "...");
            break;
        }
    }
    let (label, value) = (call.text(1), if call.item(0).is_some() { &text } else { "()" });
    let label = label[..label.floor_char_boundary(MOST_BYTES)].trim_end().trim_end_matches(':');
    if label.is_empty() { value.into() } else { format!("{label}: {value}") }
}
