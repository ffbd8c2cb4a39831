//! Arrays. A short one is a plain list. A changed long one shares all but a logarithmic part with the one before.

use std::sync::{Arc, OnceLock};

use rpds::VectorSync;

use super::{Sequence, SequenceType};
use crate::memory::Charge;
use crate::{Error, Result};

/// So many members are copied sooner than shared.
const FEW: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct Array {
    members: Members,
    /// A type that all members are known to have, so that a fold which appends need not check them again.
    pub(super) checked: OnceLock<Arc<SequenceType>>,
    pub(super) depth: u32,
}

#[derive(Clone, Debug)]
enum Members {
    Few {
        list: Vec<Sequence>,
        bytes: usize,
        charge: Charge,
    },
    /// The charges lie with the members, since versions share those. The first `start` have been cut off.
    Many {
        list: VectorSync<(Sequence, Charge)>,
        start: usize,
    },
}

impl Default for Members {
    fn default() -> Members {
        Members::Few { list: Vec::new(), bytes: 0, charge: Charge::default() }
    }
}

fn charged(member: Sequence) -> Result<(Sequence, Charge)> {
    Charge::of(size_of::<Sequence>() + member.bytes()).map(|charge| (member, charge))
}

impl Array {
    pub fn of(members: impl IntoIterator<Item = Sequence>) -> Result<Array> {
        let members = members.into_iter();
        let list = Vec::with_capacity(members.size_hint().0.min(FEW));
        let mut array =
            Array { members: Members::Few { list, bytes: 0, charge: Charge::default() }, ..Array::default() };
        for member in members {
            array.push(member)?;
        }
        Ok(array)
    }

    pub fn size(&self) -> usize {
        match &self.members {
            Members::Few { list, .. } => list.len(),
            Members::Many { list, start } => list.len() - start,
        }
    }

    #[inline]
    fn at(&self, offset: usize) -> &Sequence {
        match &self.members {
            Members::Few { list, .. } => &list[offset],
            Members::Many { list, start } => &list[start + offset].0,
        }
    }

    pub fn members(&self) -> impl ExactSizeIterator<Item = &Sequence> + DoubleEndedIterator + Clone {
        (0..self.size()).map(|offset| self.at(offset))
    }

    /// The offset of a position that counts from 1, and may lie up to `beyond` past the end.
    pub fn offset(&self, position: i64, beyond: usize) -> Result<usize> {
        let offset =
            usize::try_from(position).ok().and_then(|at| at.checked_sub(1)).filter(|at| *at < self.size() + beyond);
        offset.ok_or_else(|| Error::new("FOAY0001", format!("an array of {} has no position {position}", self.size())))
    }

    pub fn get(&self, position: i64) -> Result<&Sequence> {
        self.offset(position, 0).map(|offset| self.at(offset))
    }

    fn note(&mut self, member: &Sequence) {
        self.depth = self.depth.max(member.depth());
        if self.checked.get().is_some_and(|known| !known.is_type_of(member)) {
            self.checked.take();
        }
    }

    pub fn push(&mut self, member: Sequence) -> Result<()> {
        self.note(&member);
        match &mut self.members {
            Members::Few { list, bytes, charge } if list.len() < FEW => {
                *bytes += member.bytes();
                list.push(member);
                charge.follow(*bytes)?;
            }
            Members::Few { list, .. } => {
                let list = list.drain(..).chain([member]).map(charged).collect::<Result<_>>()?;
                self.members = Members::Many { list, start: 0 };
            }
            Members::Many { list, .. } => list.push_back_mut(charged(member)?),
        }
        Ok(())
    }

    pub fn put(&mut self, position: i64, member: Sequence) -> Result<()> {
        let offset = self.offset(position, 0)?;
        self.note(&member);
        match &mut self.members {
            Members::Few { list, bytes, charge } => {
                *bytes = *bytes + member.bytes() - list[offset].bytes();
                list[offset] = member;
                charge.follow(*bytes)?;
            }
            Members::Many { list, start } => _ = list.set_mut(*start + offset, charged(member)?),
        }
        Ok(())
    }

    /// Without its first members, of which it has at least so many.
    pub fn skip(&self, count: usize) -> Result<Array> {
        match &self.members {
            Members::Few { list, .. } => Array::of(list[count..].iter().cloned()),
            Members::Many { list, start } => Ok(Array {
                members: Members::Many { list: list.clone(), start: start + count },
                checked: self.checked.clone(),
                depth: self.depth,
            }),
        }
    }

    pub(super) fn loose_bytes(&self) -> usize {
        if let Members::Few { bytes, charge, .. } = &self.members { charge.uncounted(*bytes) } else { 0 }
    }
}
