//! Finds the changed ranges of a table by a pass that stays in the database. It sends one number for each range.

use std::sync::Arc;

use xweir_query::Result;

use super::pass::Pass;
use super::{Chosen, Index};
use crate::database::Parameter;

/// A smaller table is simply read again.
const FEWEST_RANGES: usize = 16;

/// One value for each range that the index had when these bounds were taken from it.
pub struct Fingerprints {
    first_keys: Vec<Vec<u8>>,
    /// Of all ranges but the first.
    bounds: Vec<Parameter>,
    values: Vec<u128>,
}

impl Fingerprints {
    /// `None` if the database has no sound way, or the index has no use for one.
    pub fn take(pass: &Pass, index: &Index) -> Result<Option<Arc<Fingerprints>>> {
        let bounds: Option<Vec<Parameter>> = index.ranges[1..].iter().map(|range| range.bound.clone()).collect();
        let has_use = index.ranges.len() >= FEWEST_RANGES && !pass.catalog.snapshot.has_feed();
        let Some(bounds) = bounds.filter(|_| has_use) else { return Ok(None) };
        let first_keys = index.ranges.iter().map(|range| range.first_key.clone()).collect();
        Ok(Fingerprints { first_keys, bounds, values: Vec::new() }.take_again(pass)?.map(Arc::new))
    }

    /// For the same bounds, in the snapshot of `pass`.
    pub fn take_again(&self, pass: &Pass) -> Result<Option<Fingerprints>> {
        // With a longer key, a bound in its first column would not tell on which side a row lies.
        let table = pass.layout.as_table().filter(|table| table.key_is_unique && table.key.len() == 1);
        let Some(table) = table else { return Ok(None) };
        let values = pass.catalog.snapshot.fingerprints(table, &self.bounds)?;
        Ok(values.map(|values| Fingerprints {
            first_keys: self.first_keys.clone(),
            bounds: self.bounds.clone(),
            values,
        }))
    }

    pub fn ranges_that_differ<'a>(&self, earlier: &Fingerprints, index: &'a Index) -> Chosen<'a> {
        let mut is_chosen = vec![false; index.ranges.len()];
        for number in (0..self.values.len()).filter(|&number| self.values[number] != earlier.values[number]) {
            let end = match self.first_keys.get(number + 1) {
                Some(next) => index.ranges.partition_point(|range| range.first_key < *next),
                None => index.ranges.len(),
            };
            is_chosen[index.range_of(&self.first_keys[number])..end].fill(true);
        }
        Chosen { index, is_chosen }
    }

    /// These, or new ones if the table has grown so that one would stand for many ranges.
    pub fn fitted_to(self, index: &Index, pass: &Pass) -> Result<Option<Arc<Fingerprints>>> {
        if index.ranges.len() > self.values.len() + self.values.len() / 8 {
            return Fingerprints::take(pass, index);
        }
        Ok(Some(Arc::new(self)))
    }
}
