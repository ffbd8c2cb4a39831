//! Works an aggregate out once for each value that the outer tuples bring to it.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::digest::Digest;
use super::frame::Frame;
use super::{Evaluator, address};
use crate::Result;
use crate::memory::Charge;
use crate::plan::Expr;
use crate::value::{Atom, Column, ColumnBuilder, Item};

/// With more distinct values than this, few can be common enough to matter.
const MOST_VALUES: usize = 1 << 16;

/// The results for one set of the other inputs. The threads of a query share it.
pub(super) struct Results {
    others: Vec<Column>,
    by_value: Mutex<(HashMap<Digest, Option<Item>>, Charge)>,
}

fn is_same(a: &Column, b: &Column) -> bool {
    super::once::identity(a, 0) == super::once::identity(b, 0)
}

/// Tells apart all values that any expression could, such as 1 and 1.0, or one instant in two time zones.
fn digest_of(inputs: &[Column], row: usize) -> Digest {
    let mut digest = Digest::default();
    for input in inputs {
        digest = digest.and(Digest::of_bits(input.run(row).count().into()));
        for item in input.row(row) {
            digest = digest.and(match (item.atom(), item.atomic()) {
                (Atom::Untyped(text), _) => Digest::of_text(&text),
                (_, Some(value)) => Digest::of(&(value.type_of(), value.text(), value.key())),
                (_, None) => Digest::of(&item.text()),
            });
        }
    }
    digest
}

impl Evaluator<'_> {
    /// `args` are the body, which gives at most one item, then so many `values` that it only atomizes, then its other inputs.
    pub(super) fn per_value(&self, expr: &Expr, values: usize, frame: &Frame) -> Result<Column> {
        let (body, mut inputs) = (&expr.args[0], self.eval_all(&expr.args[1..], frame)?);
        let others = inputs.split_off(values);
        if inputs.iter().any(|input| input.items().has_functions())
            || !others.iter().all(|other| other.runs().all(|run| run == other.run(0)))
        {
            return self.eval(body, frame);
        }
        let slot = address(expr);
        let known = self.kept.per_value.borrow().get(&slot).cloned();
        let known = known.filter(|known| known.others.iter().zip(&others).all(|(a, b)| is_same(a, b)));
        let results = known.unwrap_or_else(|| Arc::new(Results { others, by_value: Mutex::default() }));
        self.kept.per_value.borrow_mut().insert(slot, results.clone());

        let digests: Vec<Digest> = (0..frame.rows()).map(|row| digest_of(&inputs, row)).collect();
        // Each row's result, or else its place among the first rows with each new value.
        let (mut new, mut firsts, known) = (HashMap::default(), Vec::new(), results.by_value.lock());
        let look_up = |(row, digest): (usize, &Digest)| {
            known.0.get(digest).cloned().ok_or_else(|| {
                *new.entry(*digest).or_insert_with(|| {
                    firsts.push(row as u32);
                    firsts.len() - 1
                })
            })
        };
        let found: Vec<Result<Option<Item>, usize>> = digests.iter().enumerate().map(look_up).collect();
        drop(known);

        let made = self.eval(body, &frame.pick(&firsts))?;
        // A helper must share nothing from a task that is not its to do.
        self.check_interrupt()?;
        let (known, charge) = &mut *results.by_value.lock();
        let room = MOST_VALUES.saturating_sub(known.len());
        known.extend(
            new.into_iter().take(room).map(|(digest, place)| (digest, made.first(place).map(|item| item.to_owned()))),
        );
        charge.follow(known.len() * 2 * size_of::<(Digest, Option<Item>)>())?;
        ColumnBuilder::build(frame.rows(), |row, out| match &found[row] {
            Ok(item) => {
                out.extend(item.as_ref().map(Item::as_ref));
                Ok(())
            }
            Err(place) => out.append(&made, *place),
        })
    }
}
