//! Arrays. A changed one shares all but a logarithmic part with the one before.

use rpds::VectorSync;

use super::Sequence;
use crate::memory::Charge;
use crate::{Error, Result};

#[derive(Clone, Debug, Default)]
pub struct Array {
    members: VectorSync<(Sequence, Charge)>,
    /// So many have been cut off the front.
    start: usize,
    pub(super) depth: u32,
}

impl Array {
    pub fn of(members: impl IntoIterator<Item = Sequence>) -> Result<Array> {
        let mut array = Array::default();
        members.into_iter().try_for_each(|member| array.push(member)).map(|()| array)
    }

    pub fn size(&self) -> usize {
        self.members.len() - self.start
    }

    pub fn members(&self) -> impl ExactSizeIterator<Item = &Sequence> + DoubleEndedIterator + Clone {
        (self.start..self.members.len()).map(|at| &self.members[at].0)
    }

    /// The offset of a position that counts from 1, and may lie up to `beyond` past the end.
    pub fn offset(&self, position: i64, beyond: usize) -> Result<usize> {
        let offset =
            usize::try_from(position).ok().and_then(|at| at.checked_sub(1)).filter(|at| *at < self.size() + beyond);
        offset.ok_or_else(|| Error::new("FOAY0001", format!("an array of {} has no position {position}", self.size())))
    }

    pub fn get(&self, position: i64) -> Result<&Sequence> {
        self.offset(position, 0).map(|offset| &self.members[self.start + offset].0)
    }

    fn held(&mut self, member: Sequence) -> Result<(Sequence, Charge)> {
        self.depth = self.depth.max(member.depth());
        member.charge(0).map(|charge| (member, charge))
    }

    pub fn push(&mut self, member: Sequence) -> Result<()> {
        self.held(member).map(|held| self.members.push_back_mut(held))
    }

    pub fn put(&mut self, position: i64, member: Sequence) -> Result<()> {
        let (at, held) = (self.start + self.offset(position, 0)?, self.held(member)?);
        self.members.set_mut(at, held);
        Ok(())
    }

    /// Without its first members, of which it has at least so many.
    pub fn skip(&self, count: usize) -> Array {
        Array { start: self.start + count, ..self.clone() }
    }
}
