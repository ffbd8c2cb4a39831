//! Arrays of numbers that take no more bytes each than the largest of them needs.
//!
//! A number is read as eight bytes and a mask, so no branch depends on the width. That is why each buffer ends in
//! [`PADDING`].

pub(crate) const PADDING: [u8; 8] = [0; 8];

/// For each width, the bits of a number.
const MASKS: [u64; 16] = {
    let mut masks = [u64::MAX; 16];
    let mut width = 0;
    while width < 8 {
        masks[width] = (1 << (8 * width)) - 1;
        width += 1;
    }
    masks
};

/// The bytes that `largest` needs. An array of zeros takes none.
pub(crate) fn width_for(largest: u64) -> u8 {
    (u64::BITS - largest.leading_zeros()).div_ceil(8) as u8
}

#[inline(always)]
pub(crate) fn largest_of(width: u8) -> u64 {
    MASKS[usize::from(width) % MASKS.len()]
}

/// Appends numbers that fit in `width` bytes.
pub(crate) fn pack(numbers: impl ExactSizeIterator<Item = u64>, width: u8, out: &mut Vec<u8>) {
    let start = out.len();
    let end = start + numbers.len() * usize::from(width);
    match width {
        0 => {}
        1 => out.extend(numbers.map(|number| number as u8)),
        2 => {
            out.resize(end, 0);
            for (place, number) in out[start..].as_chunks_mut().0.iter_mut().zip(numbers) {
                *place = (number as u16).to_le_bytes();
            }
        }
        _ => {
            out.resize(end + PADDING.len(), 0);
            for (at, number) in (start..).step_by(width.into()).zip(numbers) {
                out[at..at + 8].copy_from_slice(&number.to_le_bytes());
            }
            out.truncate(end);
        }
    }
}

/// An array that begins at `start` in a padded buffer.
#[derive(Clone, Copy)]
pub(crate) struct Packed<'a> {
    pub buffer: &'a [u8],
    pub start: u32,
    pub width: u8,
}

impl<'a> Packed<'a> {
    /// The eight bytes from a number on. With 32-bit operands, the compiler needs only one check of bounds.
    #[inline(always)]
    fn word(self, index: u32) -> u64 {
        let at = self.start as usize + index as usize * usize::from(self.width);
        let mut bytes = [0; 8];
        bytes.copy_from_slice(&self.buffer[at..at + 8]);
        u64::from_le_bytes(bytes)
    }

    #[inline(always)]
    pub fn get(self, index: usize) -> u64 {
        self.word(index as u32) & largest_of(self.width)
    }

    /// A number and the next, of at most four bytes each.
    #[inline(always)]
    pub fn pair(self, index: usize) -> (u32, u32) {
        let (word, mask) = (self.word(index as u32), largest_of(self.width));
        ((word & mask) as u32, (word.wrapping_shr(8 * u32::from(self.width)) & mask) as u32)
    }

    /// Without its first so many numbers.
    pub fn skip(self, count: usize) -> Packed<'a> {
        Packed { start: self.start + count as u32 * u32::from(self.width), ..self }
    }

    /// Whether the buffer has room for so many numbers.
    pub fn holds(self, count: usize) -> bool {
        self.width <= 8 && self.start as usize + count * usize::from(self.width) + PADDING.len() <= self.buffer.len()
    }

    pub fn bytes(self, count: usize) -> &'a [u8] {
        &self.buffer[self.start as usize..self.start as usize + count * usize::from(self.width)]
    }

    /// Gives `take` the first `count` numbers. The common widths get loops of their own, which the compiler vectorizes.
    #[inline(always)]
    pub fn for_each(self, count: usize, mut take: impl FnMut(u64)) {
        match self.width {
            1 => self.bytes(count).iter().for_each(|&byte| take(byte.into())),
            2 => self.bytes(count).as_chunks().0.iter().for_each(|&pair| take(u16::from_le_bytes(pair).into())),
            _ => (0..count).for_each(|index| take(self.get(index))),
        }
    }

    pub fn largest(self, count: usize) -> u64 {
        let mut largest = 0;
        self.for_each(count, |number| largest = largest.max(number));
        largest
    }

    /// Appends the indexes below `count` that hold `wanted`.
    pub fn find_all(self, count: usize, wanted: u64, found: &mut Vec<u32>) {
        const BLOCK: usize = 32;
        match self.width {
            _ if wanted > largest_of(self.width) => {}
            1 => found.extend(memchr::memchr_iter(wanted as u8, self.bytes(count)).map(|index| index as u32)),
            2 => {
                let is_wanted = |pair: &[u8; 2]| u16::from_le_bytes(*pair) == wanted as u16;
                for (first, block) in (0..).step_by(BLOCK).zip(self.bytes(count).as_chunks().0.chunks(BLOCK)) {
                    // A fold with no early exit vectorizes, so blocks with no match pass quickly.
                    if block.iter().fold(false, |any, pair| any | is_wanted(pair)) {
                        found.extend((first..).zip(block).filter(|(_, pair)| is_wanted(pair)).map(|(index, _)| index));
                    }
                }
            }
            _ => found.extend((0..count as u32).filter(|&index| self.get(index as usize) == wanted)),
        }
    }
}

/// An array with a buffer of its own.
#[derive(Clone, Debug)]
pub(crate) struct Narrow {
    buffer: Box<[u8]>,
    width: u8,
    mask: u32,
}

impl Narrow {
    pub fn new(numbers: impl ExactSizeIterator<Item = u32>, width: u8) -> Narrow {
        let mut buffer = Vec::with_capacity(numbers.len() * usize::from(width) + PADDING.len());
        pack(numbers.map(u64::from), width, &mut buffer);
        Narrow::of_bytes(buffer, width)
    }

    /// Takes bytes as [`pack`] writes them.
    pub fn of_bytes(mut buffer: Vec<u8>, width: u8) -> Narrow {
        buffer.reserve_exact(PADDING.len());
        buffer.extend(PADDING);
        Narrow { buffer: buffer.into(), width, mask: largest_of(width) as u32 }
    }

    #[inline(always)]
    pub fn packed(&self) -> Packed<'_> {
        Packed { buffer: &self.buffer, start: 0, width: self.width }
    }

    #[inline(always)]
    pub fn get(&self, index: u32) -> u32 {
        self.packed().word(index) as u32 & self.mask
    }

    pub fn memory(&self) -> usize {
        self.buffer.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_of_every_width_are_read_and_found() {
        for width in 0..=8 {
            let largest = largest_of(width);
            let numbers = Vec::from_iter((0..100).map(|index| if index % 7 == 3 { largest } else { largest / 3 }));
            assert_eq!(width_for(largest), width);
            let mut buffer = vec![0xFF];
            pack(numbers.iter().copied(), width, &mut buffer);
            buffer.extend(PADDING);
            let packed = Packed { buffer: &buffer, start: 1, width };
            assert!(packed.holds(100) && (width == 0 || !packed.holds(101)));
            assert_eq!(Vec::from_iter((0..100).map(|index| packed.get(index))), numbers);
            assert_eq!(packed.largest(100), largest);
            let mut found = Vec::new();
            packed.find_all(100, largest, &mut found);
            assert_eq!(found, Vec::from_iter((0..100).filter(|&index| numbers[index as usize] == largest)));
        }
    }
}
