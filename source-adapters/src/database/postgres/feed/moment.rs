//! Snapshots as sets of ended transactions, which only grow from one snapshot to the next.
//!
//! A subtransaction counts as ended even while it runs. That is harmless, as its rows are decoded under its parent.

use std::ops::Range;

use crate::database::State;

/// A transaction's number with its epoch, so that it never wraps around.
pub type Xid = u64;

pub struct Moment {
    pub generation: u64,
    /// The rest of the token. It begins with the time at which the server started.
    pub context: String,
    /// No transaction from this one on has ended.
    pub xmax: Xid,
    /// Those below `xmax` that have not ended, in order.
    running: Vec<Xid>,
}

impl Moment {
    pub fn of(state: &State) -> Option<Moment> {
        Moment::parse(state.generation, &state.token)
    }

    /// From `XMIN:XMAX:XID,XID CONTEXT`.
    pub fn parse(generation: u64, token: &str) -> Option<Moment> {
        let (snapshot, context) = token.split_once(' ')?;
        let (xmax, running) = snapshot.split_once(':')?.1.split_once(':')?;
        let running: Vec<Xid> = running.split_terminator(',').map(|xid| xid.parse().ok()).collect::<Option<_>>()?;
        let moment = Moment { generation, context: context.into(), xmax: xmax.parse().ok()?, running };
        moment.running.is_sorted().then_some(moment)
    }

    /// How many transactions have ended, which orders the snapshots of one server.
    pub fn position(&self) -> u64 {
        self.xmax.saturating_sub(self.running.len() as u64)
    }

    pub fn has_ended(&self, xid: Xid) -> bool {
        xid < self.xmax && self.running.binary_search(&xid).is_err()
    }
}

/// The transactions that ended between two snapshots.
pub struct Span {
    pub earlier: Moment,
    pub later: Moment,
}

impl Span {
    /// The states may come in either order.
    pub fn between(one: &State, other: &State) -> Option<Span> {
        let (one, other) = (Moment::of(one)?, Moment::of(other)?);
        let (earlier, later) = if one.position() <= other.position() { (one, other) } else { (other, one) };
        let is_one_history = (earlier.generation, &earlier.context) == (later.generation, &later.context)
            && earlier.xmax <= later.xmax
            && !later.running.iter().any(|&xid| earlier.has_ended(xid));
        is_one_history.then_some(Span { earlier, later })
    }

    /// Ranges that hold all of the span, in order. They also hold transactions that still run.
    pub fn ranges(&self) -> impl Iterator<Item = Range<Xid>> {
        let running = self.earlier.running.iter().map(|&xid| xid..xid.saturating_add(1));
        running.chain(std::iter::once(self.earlier.xmax..self.later.xmax))
    }

    /// In order.
    pub fn xids(&self) -> impl Iterator<Item = Xid> {
        self.ranges().flatten().filter(|&xid| self.later.has_ended(xid))
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    pub fn span(one: &str, other: &str) -> Option<Span> {
        let state = |snapshot| State { generation: 1, token: format!("{snapshot} noon {{public}}") };
        Span::between(&state(one), &state(other))
    }

    #[test]
    fn a_span_holds_what_ended_in_it_whichever_state_comes_first() {
        let xids = |one, other| Some(span(one, other)?.xids().collect::<Vec<_>>());
        assert_eq!(xids("5:9:5,7", "5:12:5,10"), Some(vec![7, 9, 11]));
        assert_eq!(xids("5:12:5,10", "5:9:5,7"), Some(vec![7, 9, 11]));
        assert_eq!(xids("9:9:", "9:9:"), Some(vec![]));
        assert_eq!(xids("5:9:5", "6:12:6"), None);
        assert_eq!(xids("5:9", "9:9:"), None);
    }
}
