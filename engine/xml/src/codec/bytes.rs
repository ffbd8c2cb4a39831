//! The numbers, strings and arrays of which encodings consist.
//!
//! A number is a little-endian `u32` or a varint, and a string is its length and its bytes. An array is its length in
//! bytes, and then its memory in LZ4 blocks of 256 KiB, each written as a string.

use bytemuck::Pod;

const BLOCK_BYTES: usize = 256 << 10;
/// LZ4 cannot pack more tightly.
const MAX_RATIO: usize = 256;

const _: () = assert!(cfg!(target_endian = "little"), "arrays are stored as they lie in memory");

#[derive(Debug, thiserror::Error)]
#[error("damaged segment: {0}")]
pub struct Damaged(pub(super) &'static str);

pub(crate) fn require(holds: bool, otherwise: &'static str) -> Result<(), Damaged> {
    if holds { Ok(()) } else { Err(Damaged(otherwise)) }
}

pub(super) fn put_number(out: &mut Vec<u8>, number: usize) {
    out.extend_from_slice(&(number as u32).to_le_bytes());
}

/// Seven bits to a byte, the lowest first. The last byte is below 128.
pub(super) fn put_varint(out: &mut Vec<u8>, number: impl Into<u64>) {
    let mut left = number.into();
    while left >= 0x80 {
        out.push(left as u8 | 0x80);
        left >>= 7;
    }
    out.push(left as u8);
}

pub(super) fn put_string(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len());
    out.extend_from_slice(bytes);
}

pub(super) fn put_array<T: Pod>(out: &mut Vec<u8>, array: &[T]) {
    put_number(out, size_of_val(array));
    for block in bytemuck::cast_slice(array).chunks(BLOCK_BYTES) {
        put_string(out, &lz4_flex::compress(block));
    }
}

/// Writes each number as its distance from the same field of the entry before, which packs far better.
pub(super) fn put_rising<T: Pod>(out: &mut Vec<u8>, array: &[T]) {
    let (numbers, fields) = (bytemuck::cast_slice::<T, u32>(array), size_of::<T>() / 4);
    let earlier = std::iter::repeat_n(&0, fields).chain(numbers);
    put_array(
        out,
        &numbers.iter().zip(earlier).map(|(number, earlier)| number.wrapping_sub(*earlier)).collect::<Vec<_>>(),
    );
}

pub(super) struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn number(&mut self) -> Result<u32, Damaged> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(Damaged("it is cut short"))?;
        self.0 = rest;
        Ok(u32::from_le_bytes(*bytes))
    }

    pub fn bytes(&mut self) -> Result<&'a [u8], Damaged> {
        let length = self.number()? as usize;
        self.0.split_off(..length).ok_or(Damaged("it is cut short"))
    }

    pub fn array<T: Pod>(&mut self) -> Result<Vec<T>, Damaged> {
        let length = self.number()? as usize;
        require(
            length.is_multiple_of(size_of::<T>()) && length <= self.0.len() * MAX_RATIO,
            "an array has a wrong length",
        )?;
        let mut array = bytemuck::zeroed_vec(length / size_of::<T>());
        for block in bytemuck::cast_slice_mut(&mut array).chunks_mut(BLOCK_BYTES) {
            require(
                lz4_flex::decompress_into(self.bytes()?, block).is_ok_and(|filled| filled == block.len()),
                "an array does not unpack",
            )?;
        }
        Ok(array)
    }

    pub fn varint<T: TryFrom<u64>>(&mut self) -> Result<T, Damaged> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = *self.0.split_off_first().ok_or(Damaged("it is cut short"))?;
            number |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                break;
            }
        }
        T::try_from(number).map_err(|_| Damaged("a number is too large"))
    }

    pub fn rising<T: Pod>(&mut self) -> Result<Vec<T>, Damaged> {
        let mut array = self.array()?;
        let (numbers, fields) = (bytemuck::cast_slice_mut::<T, u32>(&mut array), size_of::<T>() / 4);
        (fields..numbers.len()).for_each(|at| numbers[at] = numbers[at].wrapping_add(numbers[at - fields]));
        Ok(array)
    }

    pub fn text(&mut self) -> Result<&'a str, Damaged> {
        std::str::from_utf8(self.bytes()?).map_err(|_| Damaged("its text is not UTF-8"))
    }

    pub fn list<T>(&mut self, entry: impl Fn(&mut Self) -> Result<T, Damaged>) -> Result<Vec<T>, Damaged> {
        (0..self.number()?).map(|_| entry(self)).collect()
    }
}
