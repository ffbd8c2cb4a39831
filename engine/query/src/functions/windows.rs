//! Finds the windows of a window clause. Its conditions are functions of positions, and are tested for many at a time.

use super::call::{Call, give_array};
use super::{Entry, function};
use crate::Result;
use crate::atomic::Atomic;
use crate::value::{Array, Column, ColumnBuilder};

const BATCH: usize = 256;
/// The places of the conditions among the arguments.
const START: usize = 3;
const END: usize = 4;

pub const FUNCTIONS: &[Entry] = &[function(
    "xweir:windows(xs:integer, xs:boolean, xs:boolean, function(*); function(*)) as array(xs:integer)*",
    windows,
)
.calling()];

struct Conditions<'a> {
    call: &'a Call<'a>,
    count: i64,
}

/// The first and the last position of each window. The arguments are the number of items, whether windows slide, whether one
/// needs its end, the test of a start, and the test of a start and an end.
fn windows(call: &Call, out: &mut ColumnBuilder) -> Result<()> {
    let count = call.integer(0).unwrap_or(0);
    let (slides, needs_end) = (call.sequence(1).is_true(), call.sequence(2).is_true());
    let conditions = Conditions { call, count };
    let mut give = |start: i64, end: Option<i64>| match end.or((!needs_end).then_some(count)) {
        Some(end) => give_array(out, Array::of([start, end].map(|at| Atomic::Integer(at).into()))?),
        None => Ok(()),
    };
    if call.arity() <= END {
        let starts = conditions.all_starts()?;
        let ends = starts.iter().skip(1).map(|next| next - 1).chain([count]);
        return starts.iter().zip(ends).try_for_each(|(&start, end)| give(start, Some(end)));
    } else if slides {
        for starts in conditions.all_starts()?.chunks(BATCH) {
            starts.iter().zip(conditions.ends(starts, 1)?).try_for_each(|(&start, end)| give(start, end))?;
        }
        return Ok(());
    }
    // The start condition may fail inside a window, where it is not asked.
    let known_starts = conditions.all_starts().ok();
    let (mut from, mut last_length) = (1, 1);
    while let Some(start) = conditions.next_start(from, known_starts.as_deref())? {
        let end = conditions.ends(&[start], last_length)?[0];
        give(start, end)?;
        from = end.unwrap_or(count) + 1;
        last_length = from - start;
    }
    Ok(())
}

impl Conditions<'_> {
    fn test(&self, condition: usize, positions: &[&[i64]]) -> Result<Vec<bool>> {
        let args = positions.iter().map(|list| Column::of_atomics(list.iter().copied().map(Atomic::Integer))).collect();
        let verdicts = self.call.evaluator.call_item(self.call.function(condition)?, args, positions[0].len())?;
        (0..verdicts.rows()).map(|row| verdicts.truth(row)).collect()
    }

    fn all_starts(&self) -> Result<Vec<i64>> {
        let mut starts = Vec::new();
        for first in (1..=self.count).step_by(BATCH) {
            let positions = Vec::from_iter((first..=self.count).take(BATCH));
            let verdicts = self.test(START, &[&positions])?;
            starts.extend(positions.into_iter().zip(verdicts).filter(|(_, holds)| *holds).map(|(at, _)| at));
        }
        Ok(starts)
    }

    fn next_start(&self, from: i64, known_starts: Option<&[i64]>) -> Result<Option<i64>> {
        if let Some(starts) = known_starts {
            return Ok(starts.get(starts.partition_point(|&start| start < from)).copied());
        }
        for at in from..=self.count {
            if self.test(START, &[&[at]])?[0] {
                return Ok(Some(at));
            }
        }
        Ok(None)
    }

    /// The end of the window at each start. Each round tests `width` further positions for the windows that are still open.
    fn ends(&self, starts: &[i64], mut width: i64) -> Result<Vec<Option<i64>>> {
        let mut ends = vec![None; starts.len()];
        let mut open = Vec::from_iter(0..starts.len());
        let mut tested = 0;
        let mut looks_ahead = true;
        while !open.is_empty() {
            width = if looks_ahead { width.min((BATCH / open.len()) as i64) } else { 1 };
            let candidates = |&window: &usize| {
                (starts[window] + tested..=self.count).take(width as usize).map(move |at| (window, at))
            };
            let (windows, positions): (Vec<usize>, Vec<i64>) = open.iter().flat_map(candidates).unzip();
            let verdicts = match self.test(END, &[&Vec::from_iter(windows.iter().map(|&it| starts[it])), &positions]) {
                // The position that has failed may lie past the end of its window.
                Err(_) if width > 1 => {
                    looks_ahead = false;
                    continue;
                }
                verdicts => verdicts?,
            };
            for ((window, at), _) in windows.into_iter().zip(positions).zip(verdicts).filter(|(_, holds)| *holds) {
                ends[window].get_or_insert(at);
            }
            tested += width;
            width *= 2;
            open.retain(|&window| ends[window].is_none() && starts[window] + tested <= self.count);
        }
        Ok(ends)
    }
}
