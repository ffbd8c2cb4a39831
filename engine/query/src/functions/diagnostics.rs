//! `fn:error` and `fn:trace`.

use super::{Call, Entry, batch_function, function, names};
use crate::Error;

const ERROR_NAMESPACE: &str = "http://www.w3.org/2005/xqt-errors";

pub const FUNCTIONS: &[Entry] = &[
    function("fn:error(; xs:QName?, xs:string, item()*) as item()*", |call, _| Err(raised(call))).is_volatile(),
    batch_function("fn:trace(item()*; xs:string) as item()*", |batch| Ok(batch.args[0].clone()))
        .picking_from_first()
        .is_volatile(),
];

/// Only the W3C's codes are bare, so a query's own code is never taken for one of them.
fn raised(call: &Call) -> Error {
    let code = match names::name(call) {
        None => "FOER0000".into(),
        Some(name) if name.uri == ERROR_NAMESPACE => name.local.to_string(),
        Some(name) if name.prefix.is_empty() => format!("Q{{{}}}{}", name.uri, name.local),
        Some(name) => name.to_string(),
    };
    Error::new(&code, if call.arity() > 1 { call.text(1) } else { "the query called fn:error".into() })
}
