//! `fn:error` and `fn:trace`.

use xweir_xml::Name;

use super::{Call, Entry, batch_function, function, names};
use crate::Error;

pub const FUNCTIONS: &[Entry] = &[
    // A `catch` gets the nodes of the third argument by a way that no analysis follows.
    function("fn:error(; xs:QName?, xs:string, item()*) as item()*", |call, _| Err(raised(call)))
        .volatile()
        .passing_on(),
    batch_function("fn:trace(item()*; xs:string) as item()*", |batch| Ok(batch.args[0].clone()))
        .picking_from_first()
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
