//! Bytes that can be read at any place and by many threads, and a cache for them.

use std::fs::File;
use std::hash::Hash;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use rawzip::{RangeReader, ReaderAt};

use super::cache::{Bounded, Weighed, bounded};
use crate::database::spool_failure;

/// A larger blob lies in a file.
pub const IN_MEMORY_BYTES: u64 = 64 << 20;
const CACHE_BYTES: u64 = 256 << 20;
/// Bytes in a file weigh so many times less than bytes in memory. That bounds both the open files and their size.
const FILE_DISCOUNT: u64 = 16;

#[derive(Clone)]
pub enum Blob {
    Memory(Bytes),
    /// With its length.
    File(Arc<File>, u64),
}

impl Blob {
    /// All that `stream` gives. Past [`IN_MEMORY_BYTES`], it goes to a temporary file that has no name.
    pub fn spool(mut stream: impl Read) -> io::Result<Blob> {
        let mut block = Vec::new();
        if (stream.by_ref().take(IN_MEMORY_BYTES).read_to_end(&mut block)? as u64) < IN_MEMORY_BYTES {
            block.shrink_to_fit();
            return Ok(Blob::Memory(block.into()));
        }
        let no_room = |error| io::Error::other(spool_failure(error));
        let mut file = tempfile::tempfile().map_err(no_room)?;
        let mut length = 0;
        while !block.is_empty() {
            file.write_all(&block).map_err(no_room)?;
            length += block.len() as u64;
            block.clear();
            stream.by_ref().take(1 << 20).read_to_end(&mut block)?;
        }
        Ok(Blob::File(Arc::new(file), length))
    }

    pub fn len(&self) -> u64 {
        match self {
            Blob::Memory(bytes) => bytes.len() as u64,
            Blob::File(_, length) => *length,
        }
    }

    pub fn reader(&self) -> RangeReader<Blob> {
        RangeReader::new(self.clone(), 0..self.len())
    }
}

impl ReaderAt for Blob {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        match self {
            Blob::Memory(bytes) => bytes[..].read_at(buffer, offset),
            Blob::File(file, _) => FileExt::read_at(&**file, buffer, offset),
        }
    }
}

impl Weighed for Blob {
    fn weight(&self) -> u64 {
        match self {
            Blob::Memory(bytes) => bytes.len() as u64 + 128,
            // The cache would take no heavier one, and each use would then fetch it again.
            Blob::File(_, length) => (length / FILE_DISCOUNT).min(CACHE_BYTES / 2),
        }
    }
}

pub fn cache<Key: Eq + Hash>() -> Bounded<Key, Blob> {
    bounded(CACHE_BYTES)
}
