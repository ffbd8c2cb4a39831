//! A batch of tuples.

use crate::plan::Var;
use crate::value::Column;
use crate::{Error, Result};

/// The variables bound at one point, and for each tuple the outer tuple that it extends.
/// An outer variable is repeated only when an expression asks for it.
pub struct Frame<'a> {
    rows: usize,
    bound: Vec<(Var, Column)>,
    outer: Option<&'a Frame<'a>>,
    /// `None` where the rows are the outer frame's own.
    outer_rows: Option<&'a [u32]>,
}

impl<'a> Frame<'a> {
    pub fn new(rows: usize) -> Frame<'a> {
        Frame { rows, bound: Vec::new(), outer: None, outer_rows: None }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Each row's own number.
    pub fn identity(&self) -> Vec<u32> {
        (0..self.rows as u32).collect()
    }

    /// The same tuples, ready to bind more.
    pub fn extended(&'a self) -> Frame<'a> {
        Frame { outer: Some(self), ..Frame::new(self.rows) }
    }

    /// The tuples at `rows`, which may repeat.
    pub fn pick(&'a self, rows: &'a [u32]) -> Frame<'a> {
        Frame { outer: Some(self), outer_rows: Some(rows), ..Frame::new(rows.len()) }
    }

    pub fn binding(mut self, columns: impl IntoIterator<Item = (Var, Column)>) -> Frame<'a> {
        self.bound.extend(columns);
        self
    }

    pub fn get(&self, var: Var) -> Result<Column> {
        let frames = || std::iter::successors(Some(self), |frame| frame.outer);
        let held = |frame: &'_ Frame| frame.bound.iter().position(|(bound, _)| *bound == var);
        let (depth, column) = (frames().enumerate())
            .find_map(|(depth, frame)| Some((depth, &frame.bound[held(frame)?].1)))
            .ok_or_else(|| Error::new("XPDY0002", "a variable has no value here"))?;
        if column.is_constant() {
            return Ok(column.repeat_first(self.rows));
        }
        let mut steps = frames().take(depth).filter_map(|frame| frame.outer_rows);
        let Some(first) = steps.next() else { return Ok(column.clone()) };
        let rows =
            steps.fold(None, |rows: Option<Vec<u32>>, outer| Some(compose(outer, rows.as_deref().unwrap_or(first))));
        Ok(column.gather(rows.as_deref().unwrap_or(first)))
    }
}

/// `outer[row]` for each of `rows`.
pub fn compose(outer: &[u32], rows: &[u32]) -> Vec<u32> {
    rows.iter().map(|&row| outer[row as usize]).collect()
}

/// The numbers of the rows whose flag is `wanted`.
pub fn rows_where(flags: &[bool], wanted: bool) -> Vec<u32> {
    // No branch depends on a flag, since those are hard to predict.
    let (mut rows, mut count) = (vec![0; flags.len()], 0);
    for (&flag, row) in flags.iter().zip(0..) {
        rows[count] = row;
        count += usize::from(flag == wanted);
    }
    rows.truncate(count);
    rows
}
