//! Functions on functions, and those that apply one to a sequence.

use std::sync::Arc;

use super::call::{give, give_all};
use super::{Call, Entry, function};
use crate::atomic::Atomic;
use crate::value::{FunctionItem, ItemRef, Sequence};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:function-name(function(*)) as xs:QName?", |call, out| {
        give(out, call.function(0)?.signature.name.clone().map(|name| Atomic::QName(Arc::new(name))))
    }),
    function("fn:function-arity(function(*)) as xs:integer", |call, out| {
        give(out, Atomic::Integer(call.function(0)?.arity() as i64))
    }),
    // The normalizer adds all functions that are in scope.
    function("xweir:function-lookup(xs:QName, xs:integer, function(*)*) as function(*)?", |call, out| {
        let wanted = (super::names::name(call), call.integer(1));
        let is_wanted = |it: &&Arc<FunctionItem>| (it.signature.name.as_ref(), Some(it.arity() as i64)) == wanted;
        out.extend(call.items(2).filter_map(ItemRef::function).find(is_wanted).map(ItemRef::Function));
        Ok(())
    }),
    function("fn:for-each(item()*, function(item()) as item()*) as item()*", |call, out| {
        call.apply_to_all(call.function(1)?, call.items(0).map(|item| [item.into()]), |_, result| {
            give_all(out, &result)
        })
    })
    .calling(),
    function("fn:filter(item()*, function(item()) as xs:boolean) as item()*", |call, out| {
        let keep =
            |[item]: [Sequence; 1], verdict: Sequence| if verdict.is_true() { give_all(out, &item) } else { Ok(()) };
        call.apply_to_all(call.function(1)?, call.items(0).map(|item| [item.into()]), keep)
    })
    .calling(),
    function("fn:fold-left(item()*, item()*, function(item()*, item()) as item()*) as item()*", |call, out| {
        give_all(out, &fold(call, call.items(0).map(Sequence::from), false)?)
    })
    .calling(),
    function("fn:fold-right(item()*, item()*, function(item(), item()*) as item()*) as item()*", |call, out| {
        give_all(out, &fold(call, call.items(0).rev().map(Sequence::from), true)?)
    })
    .calling(),
    function("fn:for-each-pair(item()*, item()*, function(item(), item()) as item()*) as item()*", |call, out| {
        let pairs = call.items(0).zip(call.items(1)).map(|(a, b)| [a.into(), b.into()]);
        call.apply_to_all(call.function(2)?, pairs, |_, result| give_all(out, &result))
    })
    .calling(),
    function("fn:apply(function(*), array(*)) as item()*", |call, out| {
        let (function, args) = (call.function(0)?, Vec::from_iter(call.array(1)?.members().cloned()));
        if function.arity() != args.len() {
            let message =
                format!("the function takes {} arguments, and the array has {}", function.arity(), args.len());
            return Err(Error::new("FOAP0001", message));
        }
        give_all(out, &call.apply(function, &args)?)
    })
    .calling(),
    function("fn:load-xquery-module(xs:string; map(*)) as map(*)", |_, _| {
        Err(Error::new("FOQM0006", "xweir loads no module while a query runs; write `import module`"))
    }),
    function("fn:transform(map(*)) as map(*)", |_, _| Err(Error::new("FOXT0001", "xweir has no XSLT processor"))),
];

/// The second argument is the start, and the third the function.
pub fn fold(call: &Call, mut members: impl Iterator<Item = Sequence>, takes_member_first: bool) -> Result<Sequence> {
    let function = call.function(2)?;
    let step =
        |so_far, member| call.apply(function, &if takes_member_first { [member, so_far] } else { [so_far, member] });
    members.try_fold(call.sequence(1), step)
}
