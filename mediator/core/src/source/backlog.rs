//! The messages of an answer that have come and are not yet read. They may be a whole table.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use prost::Message;
use xweir_query::{Error, ErrorKind, Result};

/// Messages beyond so many bytes wait in a temporary file.
const HELD_BYTES: usize = 8 << 20;
/// No more is read ahead of clients once the files of all backlogs have this many bytes.
const MOST_SPOOLED_BYTES: u64 = 4 << 30;

static SPOOLED_BYTES: AtomicU64 = AtomicU64::new(0);

pub struct Backlog<M> {
    entries: VecDeque<Entry<M>>,
    held_bytes: usize,
    spool: Option<Spool>,
}

enum Entry<M> {
    Held { message: M, bytes: usize },
    Spooled { offset: u64, length: usize },
}

struct Spool {
    file: File,
    length: u64,
}

impl<M> Default for Backlog<M> {
    fn default() -> Backlog<M> {
        Backlog { entries: VecDeque::new(), held_bytes: 0, spool: None }
    }
}

impl<M: Message + Default> Backlog<M> {
    pub fn push(&mut self, message: M) {
        // Where no file can be written, memory must do.
        if self.held_bytes > HELD_BYTES
            && let Ok(spooled) = self.write(&message.encode_to_vec())
        {
            return self.entries.push_back(spooled);
        }
        let bytes = message.encoded_len();
        self.held_bytes += bytes;
        self.entries.push_back(Entry::Held { message, bytes });
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<Entry<M>> {
        let spool = match &mut self.spool {
            Some(spool) => spool,
            None => self.spool.insert(Spool { file: tempfile::tempfile()?, length: 0 }),
        };
        let offset = spool.length;
        spool.file.write_all_at(bytes, offset)?;
        spool.length += bytes.len() as u64;
        SPOOLED_BYTES.fetch_add(bytes.len() as u64, Relaxed);
        Ok(Entry::Spooled { offset, length: bytes.len() })
    }

    pub fn pop(&mut self) -> Option<Result<M>> {
        Some(match self.entries.pop_front()? {
            Entry::Held { message, bytes } => {
                self.held_bytes -= bytes;
                Ok(message)
            }
            Entry::Spooled { offset, length } => self
                .read(offset, length)
                .map_err(|error| Error::new(ErrorKind::Internal, format!("cannot read a temporary file: {error}"))),
        })
    }

    fn read(&self, offset: u64, length: usize) -> io::Result<M> {
        let mut bytes = vec![0; length];
        self.spool.as_ref().ok_or(io::ErrorKind::NotFound)?.file.read_exact_at(&mut bytes, offset)?;
        M::decode(Bytes::from(bytes)).map_err(io::Error::other)
    }

    /// Whether more may be taken in that nobody has asked for yet. It may not once files are full, or cannot be written.
    pub fn has_room(&self) -> bool {
        self.held_bytes <= 4 * HELD_BYTES && SPOOLED_BYTES.load(Relaxed) < MOST_SPOOLED_BYTES
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        SPOOLED_BYTES.fetch_sub(self.length, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use xweir_proto::v1;

    use super::*;

    #[test]
    fn pieces_come_back_in_order_from_memory_and_file() {
        let piece = |number: u8| v1::Piece { fragment: vec![number; HELD_BYTES / 3].into(), ..Default::default() };
        let mut backlog = Backlog::default();
        (0..8).for_each(|number| backlog.push(piece(number)));
        assert!(backlog.held_bytes < 2 * HELD_BYTES);
        assert!((0..8).all(|number| backlog.pop().unwrap().unwrap() == piece(number)) && backlog.pop().is_none());
    }
}
