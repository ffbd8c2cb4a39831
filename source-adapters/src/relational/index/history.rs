//! The last steps by which the index of a table has changed.

use std::collections::VecDeque;

use prost::Message;
use xweir_proto::v1;

const KEPT_BYTES: usize = 8 << 20;

#[derive(Default)]
pub struct History {
    /// The oldest first.
    steps: VecDeque<v1::RowChanges>,
    bytes: usize,
}

impl History {
    pub fn push(&mut self, step: v1::RowChanges) {
        while self.bytes > KEPT_BYTES
            && let Some(oldest) = self.steps.pop_front()
        {
            self.bytes -= oldest.encoded_len();
        }
        self.bytes += step.encoded_len();
        self.steps.push_back(step);
    }

    /// Empty unless all the steps between the two versions are known.
    pub fn between<'a>(&'a self, from: &[u8], mut to: &'a [u8]) -> Vec<v1::RowChanges> {
        let mut found = Vec::new();
        for step in self.steps.iter().rev() {
            if step.version != to {
                continue;
            }
            found.push(step);
            to = &step.earlier_version;
            if to == from {
                return found.into_iter().rev().cloned().collect();
            }
        }
        Vec::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_way_leads_back_past_dead_ends_and_through_no_gap() {
        let mut history = History::default();
        for (earlier, later) in [("a", "b"), ("b", "x"), ("b", "c"), ("c", "b"), ("b", "d"), ("e", "f")] {
            history.push(v1::RowChanges {
                earlier_version: earlier.into(),
                version: later.into(),
                ..Default::default()
            });
        }
        let way = |from: &str, to: &str| -> String {
            history.between(from.as_bytes(), to.as_bytes()).iter().map(|step| step.version[0] as char).collect()
        };
        assert_eq!([way("a", "d"), way("b", "d"), way("a", "x")], ["bcbd", "d", "bx"]);
        assert_eq!([way("x", "d"), way("a", "f")], ["", ""]);
    }
}
