//! Maps: their constructor, and `map:*`.

use super::call::{give, give_all, give_array, give_map};
use super::options::Options;
use super::{Call, Entry, batch_function, function};
use crate::atomic::Atomic;
use crate::memory::{check_room, check_stack};
use crate::value::{Array, Callable, ColumnBuilder, ItemRef, Map, Sequence};
use crate::{Error, Result};

pub const FUNCTIONS: &[Entry] = &[
    function("xweir:map(; item()*...) as map(*)", construct),
    function("map:merge(map(*)*; map(*)) as map(*)", merge),
    function("map:size(map(*)) as xs:integer", |call, out| give(out, Atomic::Integer(call.map(0)?.size() as i64))),
    function("map:keys(map(*)) as xs:anyAtomicType*", |call, out| {
        call.map(0)?.entries().try_for_each(|(key, _)| give(out, key.clone()))
    }),
    function("map:contains(map(*), xs:anyAtomicType) as xs:boolean", |call, out| {
        give(out, Atomic::Boolean(call.map(0)?.get(&key(call, 1)).is_some()))
    }),
    batch_function("map:get(map(*), xs:anyAtomicType) as item()*", |batch| {
        batch.pick(|call| Ok(call.map(0)?.get(&key(call, 1))))
    }),
    function("map:find(item()*, xs:anyAtomicType) as array(*)", |call, out| {
        let (key, mut found) = (key(call, 1), Array::default());
        call.items(0).try_for_each(|item| find(call, item, &key, &mut found))?;
        give_array(out, found)
    }),
    function("map:put(map(*), xs:anyAtomicType, item()*) as map(*)", |call, out| {
        let mut map = call.map_to_change()?;
        map.put(key(call, 1), call.sequence(2)).and_then(|()| give_map(out, map))
    })
    .changing_first(),
    function("map:entry(xs:anyAtomicType, item()*) as map(*)", |call, out| {
        let mut map = Map::default();
        map.put(key(call, 0), call.sequence(1)).and_then(|()| give_map(out, map))
    }),
    function("map:remove(map(*), xs:anyAtomicType*) as map(*)", |call, out| {
        let mut map = call.map_to_change()?;
        call.items(1).for_each(|key| map.remove(&key.atomize()));
        give_map(out, map)
    })
    .changing_first(),
    function("map:for-each(map(*), function(xs:anyAtomicType, item()*) as item()*) as item()*", |call, out| {
        let entries = call.map(0)?.entries().map(|(key, value)| [key.clone().into(), value.clone()]);
        call.apply_to_all(call.function(1)?, entries, |_, result| give_all(out, &result))
    })
    .calling(),
];

fn key(call: &Call, index: usize) -> Atomic {
    call.atomic(index).map_or(Atomic::String("".into()), |key| key.into_owned())
}

/// Keys and values take turns. The normalizer has made each key one atomic value.
fn construct(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let mut map = Map::default();
    for index in (0..call.arity()).step_by(2) {
        let key = key(call, index);
        if map.get(&key).is_some() {
            return Err(Error::new("XQDY0137", format!("the map gets the key {:?} twice", key.text())));
        }
        map.put(key, call.sequence(index + 1))?;
    }
    give_map(out, map)
}

fn merge(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let choices = ["use-first", "use-last", "use-any", "combine", "reject"];
    let rule = Options::of(call, 1).choice("duplicates", &choices)?.unwrap_or(choices[0]);
    let mut maps = call.items(0).filter_map(|item| item.function()?.map());
    let (mut merged, mut combined) = (maps.next().cloned().unwrap_or_default(), Vec::<(Atomic, Vec<Sequence>)>::new());
    // The place in `combined` of each key that has come twice.
    let mut places = Map::default();
    for (key, value) in maps.flat_map(Map::entries) {
        match (merged.get(key), rule) {
            (None, _) | (_, "use-last") => merged.put(key.clone(), value.clone())?,
            (_, "reject") => return Err(Error::new("FOJS0003", format!("two maps have the key {:?}", key.text()))),
            (Some(first), "combine") => match places.get(key).and_then(|place| place.only()?.atomic()?.as_i64()) {
                Some(place) => combined[place as usize].1.push(value.clone()),
                None => {
                    places.put(key.clone(), Atomic::Integer(combined.len() as i64).into())?;
                    combined.push((key.clone(), vec![first.clone(), value.clone()]));
                }
            },
            _ => {}
        }
    }
    for (key, values) in combined {
        check_room(values.iter().map(|value| value.items().len()).sum::<usize>() * size_of::<Sequence>())?;
        merged.put(key, Sequence::of_items(values.iter().flat_map(Sequence::items))?)?;
    }
    give_map(out, merged)
}

fn find(call: &Call, item: ItemRef, key: &Atomic, found: &mut Array) -> Result<()> {
    // Members can be shared, so there may be far more to visit than there is memory.
    call.evaluator.check_interrupt()?;
    check_stack()?;
    let inner: Vec<&Sequence> = match item.function().map(|function| &function.callable) {
        Some(Callable::Array(array)) => array.members().collect(),
        Some(Callable::Map(map)) => {
            map.get(key).map_or(Ok(()), |value| found.push(value.clone()))?;
            map.entries().map(|(_, value)| value).collect()
        }
        _ => Vec::new(),
    };
    inner.into_iter().flat_map(Sequence::items).try_for_each(|item| find(call, item, key, found))
}
