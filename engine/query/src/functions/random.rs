//! `fn:random-number-generator`.

use std::sync::Arc;

use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64;

use super::call::give_map;
use super::{Entry, function, named};
use crate::atomic::Atomic;
use crate::value::{Callable, ColumnBuilder, FunctionItem, Map, Sequence, Signature};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("fn:random-number-generator(; xs:anyAtomicType?) as map(xs:string, item())", |call, out| {
        let seed = call.item(0).map_or_else(|| format!("{:?}", call.evaluator.started), |seed| seed.text().into());
        generator(xxh3_64(seed.as_bytes()), out)
    })
    .volatile(),
    function("xweir:next-generator(xs:integer) as map(xs:string, item())", |call, out| {
        generator(call.integer(0).unwrap_or(0) as u64, out)
    }),
    function("xweir:permute(xs:integer, item()*) as item()*", |call, out| {
        let mut items: Vec<_> = call.items(1).collect();
        Rng::with_seed(call.integer(0).unwrap_or(0) as u64).shuffle(&mut items);
        out.extend(items);
        Ok(())
    }),
];

/// The built-in function with `seed` as its first argument.
fn seeded(name: &str, seed: u64) -> Result<Sequence> {
    let function = named(name).ok_or_else(|| Error::new("XPST0017", format!("there is no function {name}")))?;
    let signature = Signature { name: None, parameters: function.parameters.clone(), result: function.result.clone() };
    let mut given = vec![None; signature.parameters.len()];
    given[0] = Some(Atomic::Integer(seed as i64).into());
    FunctionItem::partial(FunctionItem::new(Callable::BuiltIn(function), Arc::new(signature))?, given)
        .map(Sequence::from)
}

fn generator(seed: u64, out: &mut ColumnBuilder) -> Result<()> {
    let (mut rng, mut map) = (Rng::with_seed(seed), Map::default());
    map.put(Atomic::String("number".into()), Atomic::Double(rng.f64()).into())?;
    map.put(Atomic::String("next".into()), seeded("xweir:next-generator", rng.u64(..))?)?;
    map.put(Atomic::String("permute".into()), seeded("xweir:permute", rng.u64(..))?)?;
    give_map(out, map)
}
