//! Sums and extremes that are read straight from a typed column.

use super::typed::Form;
use crate::{NodeId, Segment, seek};

/// Of some decimals. Each is these digits divided by ten to the power of `scale`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Totals {
    pub sum: i128,
    pub least: i64,
    pub greatest: i64,
    pub scale: u8,
}

impl Segment {
    /// `None` unless the `nodes`, which are in document order, all have their values in one column of decimals.
    pub fn totals(&self, nodes: &[NodeId]) -> Option<Totals> {
        let path = self.path(*nodes.first()?);
        let leaves = self.value_path(path).filter(|&leaves| self.has_one_each(path, leaves))?;
        let column = self.column(leaves)?;
        let numbers = column.layout.numbers.filter(|numbers| numbers.spelling.form == Form::Decimal)?;
        let excess = column.array(numbers.excess);
        let list = self.nodes_at(path);
        let (mut sum, mut least, mut greatest) = (0_u128, u64::MAX, 0);
        let mut add = |number: u64| {
            sum += u128::from(number);
            least = least.min(number);
            greatest = greatest.max(number);
        };
        let (mut rest, mut place) = (nodes, 0);
        while let Some(&first) = rest.first() {
            place = seek(list, place, first);
            let count = common_start(rest, &list[place..]);
            match column.layout.codes {
                _ if count == 0 => return None,
                Some(codes) => column.array(codes).skip(place).for_each(count, |code| add(excess.get(code as usize))),
                None => excess.skip(place).for_each(count, &mut add),
            }
            rest = &rest[count..];
            place += count;
        }
        Some(Totals {
            sum: sum.cast_signed() + i128::from(numbers.least) * nodes.len() as i128,
            least: numbers.least.wrapping_add_unsigned(least),
            greatest: numbers.least.wrapping_add_unsigned(greatest),
            scale: numbers.spelling.scale,
        })
    }
}

/// How many entries at the start of both lists are equal.
fn common_start(a: &[NodeId], b: &[NodeId]) -> usize {
    const BLOCK: usize = 32;
    let blocks = a.as_chunks::<BLOCK>().0.iter().zip(b.as_chunks::<BLOCK>().0);
    let whole = BLOCK * blocks.take_while(|(a, b)| a == b).count();
    whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()
}
