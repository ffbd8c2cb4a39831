//! Stands for a key in a hash table. At 128 bits, and with a seed that no user knows, equal digests mean equal keys.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::LazyLock;

use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::value::Atom;

static SEED: LazyLock<u64> = LazyLock::new(|| std::hash::RandomState::new().hash_one(0));

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Digest(u64, u64);

#[derive(Default)]
struct Bytes(SmallVec<[u8; 64]>);

impl Hasher for Bytes {
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn finish(&self) -> u64 {
        Digest::of_bytes(&self.0, 0).0
    }
}

impl Digest {
    /// The same bytes give another digest in each `family`.
    #[inline]
    fn of_bytes(bytes: &[u8], family: u64) -> Digest {
        let hash = xxh3_128_with_seed(bytes, SEED.wrapping_add(family.wrapping_mul(0x9E37_79B9_7F4A_7C15)));
        Digest(hash as u64, (hash >> 64) as u64)
    }

    #[inline]
    pub fn of_text(text: &str) -> Digest {
        Digest::of_bytes(text.as_bytes(), 0)
    }

    #[inline]
    pub fn of_bits(bits: u64) -> Digest {
        Digest::of_bytes(&bits.to_le_bytes(), 1)
    }

    pub fn of(value: &impl Hash) -> Digest {
        let mut bytes = Bytes::default();
        value.hash(&mut bytes);
        Digest::of_bytes(&bytes.0, 2)
    }

    /// Equal for the values that `group by` puts together.
    #[inline]
    pub fn of_atom(atom: &Atom) -> Digest {
        match atom {
            Atom::Untyped(text) | Atom::String(text) => Digest::of_text(text),
            Atom::Other(value) => Digest::of(&value.key()),
        }
    }

    /// Of a list with one more key. The default is that of the empty list.
    #[inline]
    pub fn and(self, next: Digest) -> Digest {
        if self == Digest::default() {
            return next;
        }
        Digest::of_bytes([self.0, self.1, next.0, next.1].map(u64::to_le_bytes).as_flattened(), 3)
    }

    pub fn partition(self, partitions: usize) -> usize {
        self.1 as usize & (partitions - 1)
    }
}
