//! Arrays: their constructors, and `array:*`.

use super::call::{give, give_all, give_array};
use super::{Call, Entry, batch_function, function};
use crate::atomic::Atomic;
use crate::value::{Array, ColumnBuilder, Sequence};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("xweir:array(; item()*...) as array(*)", |call, out| {
        give_array(out, Array::of((0..call.arity()).map(|index| call.sequence(index)))?)
    }),
    function("xweir:array-of-items(item()*) as array(*)", |call, out| {
        give_array(out, Array::of(call.items(0).map(Sequence::from))?)
    }),
    function("array:size(array(*)) as xs:integer", |call, out| {
        give(out, Atomic::Integer(call.array(0)?.size() as i64))
    }),
    batch_function("array:get(array(*), xs:integer) as item()*", |batch| {
        batch.pick(|call| call.array(0)?.get(position(call)).map(Some))
    }),
    function("array:head(array(*)) as item()*", |call, out| give_all(out, call.array(0)?.get(1)?)),
    function("array:tail(array(*)) as array(*)", |call, out| {
        let array = call.array(0)?;
        array.get(1).and_then(|_| give_array(out, array.skip(1)?))
    }),
    function("array:put(array(*), xs:integer, item()*) as array(*)", |call, out| {
        let mut array = call.array_to_change()?;
        array.put(position(call), call.sequence(2)).and_then(|()| give_array(out, array))
    })
    .changing_first(),
    function("array:append(array(*), item()*) as array(*)", |call, out| {
        let mut array = call.array_to_change()?;
        array.push(call.sequence(1)).and_then(|()| give_array(out, array))
    })
    .changing_first(),
    function("array:subarray(array(*), xs:integer; xs:integer) as array(*)", subarray),
    function("array:remove(array(*), xs:integer*) as array(*)", |call, out| {
        let (array, positions) = (call.array(0)?, call.items(1).filter_map(|item| item.atomic()?.as_i64()));
        let gone = positions.map(|position| array.offset(position, 0)).collect::<Result<foldhash::HashSet<_>>>()?;
        give_array(
            out,
            Array::of(array.members().enumerate().filter(|it| !gone.contains(&it.0)).map(|it| it.1.clone()))?,
        )
    }),
    function("array:insert-before(array(*), xs:integer, item()*) as array(*)", |call, out| {
        let (members, at) = (call.array(0)?.members().cloned(), call.array(0)?.offset(position(call), 1)?);
        give_array(out, Array::of(members.clone().take(at).chain([call.sequence(2)]).chain(members.skip(at)))?)
    }),
    function("array:reverse(array(*)) as array(*)", |call, out| {
        give_array(out, Array::of(call.array(0)?.members().rev().cloned())?)
    }),
    function("array:join(array(*)*) as array(*)", |call, out| {
        let mut arrays = call.items(0).filter_map(|item| item.function()?.array());
        let mut joined = arrays.next().cloned().unwrap_or_default();
        arrays.flat_map(Array::members).try_for_each(|member| joined.push(member.clone()))?;
        give_array(out, joined)
    }),
    batch_function("array:flatten(item()*) as item()*", |batch| batch.args[0].clone().flattened()),
    function("array:for-each(array(*), function(item()*) as item()*) as array(*)", |call, out| {
        let (members, mut results) = (call.array(0)?.members().map(|member| [member.clone()]), Array::default());
        call.apply_to_all(call.function(1)?, members, |_, result| results.push(result))?;
        give_array(out, results)
    })
    .calling(),
    function("array:filter(array(*), function(item()*) as xs:boolean) as array(*)", |call, out| {
        let (members, mut kept) = (call.array(0)?.members().map(|member| [member.clone()]), Array::default());
        let keep =
            |[member]: [Sequence; 1], verdict: Sequence| if verdict.is_true() { kept.push(member) } else { Ok(()) };
        call.apply_to_all(call.function(1)?, members, keep)?;
        give_array(out, kept)
    })
    .calling(),
    function("array:fold-left(array(*), item()*, function(item()*, item()*) as item()*) as item()*", |call, out| {
        give_all(out, &fold(call, call.array(0)?.members().cloned(), false)?)
    })
    .calling(),
    function("array:fold-right(array(*), item()*, function(item()*, item()*) as item()*) as item()*", |call, out| {
        give_all(out, &fold(call, call.array(0)?.members().rev().cloned(), true)?)
    })
    .calling(),
    function(
        "array:for-each-pair(array(*), array(*), function(item()*, item()*) as item()*) as array(*)",
        |call, out| {
            let pairs = call.array(0)?.members().zip(call.array(1)?.members()).map(|(a, b)| [a.clone(), b.clone()]);
            let mut results = Array::default();
            call.apply_to_all(call.function(2)?, pairs, |_, result| results.push(result))?;
            give_array(out, results)
        },
    )
    .calling(),
];

fn position(call: &Call) -> i64 {
    call.integer(1).unwrap_or(0)
}

fn subarray(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let rest = call.array(0).and_then(|array| array.skip(array.offset(position(call), 1)?))?;
    match call.integer(2) {
        None => give_array(out, rest),
        Some(length @ ..0) => Err(Error::new("FOAY0002", format!("the length {length} is negative"))),
        Some(length) if length as u64 > rest.size() as u64 => {
            let (size, start) = (call.array(0)?.size(), position(call));
            Err(Error::new("FOAY0001", format!("an array of {size} has no {length} members from position {start} on")))
        }
        Some(length) => give_array(out, Array::of(rest.members().take(length as usize).cloned())?),
    }
}

/// The second argument is the start, and the third the function.
fn fold(call: &Call, mut members: impl Iterator<Item = Sequence>, takes_member_first: bool) -> Result<Sequence> {
    let function = call.function(2)?;
    let step =
        |so_far, member| call.apply(function, &if takes_member_first { [member, so_far] } else { [so_far, member] });
    members.try_fold(call.sequence(1), step)
}
