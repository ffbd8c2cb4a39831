//! Reading a member's stored bytes, which must still be those that the index knows.

use std::io::{self, Read};

use xxhash_rust::xxh3::Xxh3;

use super::index::Member;
use crate::files::content::Hashed;
use crate::files::errors;

/// The hash of the next `length` bytes.
pub fn hash_of(stored: impl Read, length: u64) -> io::Result<u128> {
    let mut hasher = Xxh3::new();
    if io::copy(&mut Hashed(stored.take(length), &mut hasher), &mut io::sink())? < length {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(hasher.digest128())
}

/// A large archive is read in place, where it may be written meanwhile. The read that takes the last byte then fails.
pub struct Unchanged<R> {
    stored: R,
    name: String,
    bytes_left: u64,
    hash: u128,
    hasher: Xxh3,
}

impl<R> Unchanged<R> {
    pub fn new(stored: R, name: &str, member: &Member) -> Unchanged<R> {
        Unchanged { stored, name: name.into(), bytes_left: member.stored_bytes, hash: member.hash, hasher: Xxh3::new() }
    }
}

impl<R: Read> Read for Unchanged<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = self.bytes_left.min(buffer.len() as u64) as usize;
        if wanted == 0 {
            return Ok(0);
        }
        let read = self.stored.read(&mut buffer[..wanted])?;
        self.hasher.update(&buffer[..read]);
        self.bytes_left -= read as u64;
        if read == 0 || (self.bytes_left == 0 && self.hasher.digest128() != self.hash) {
            return Err(io::Error::other(errors::changed(&self.name)));
        }
        Ok(read)
    }
}
