//! Sorts a statement's rows here, where the database cannot.
//!
//! Rows are sorted in batches of bounded size. All batches but the last wait in a temporary file, and are merged as they
//! are read.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use xweir_query::Result;

use crate::database::row::Row;
use crate::database::{Cursor, spool_failure};

const BATCH_BYTES: usize = 32 << 20;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    key: Vec<u8>,
    row: Vec<u8>,
}

enum Batch {
    Held(std::vec::IntoIter<Entry>),
    Spilled { part: BufReader<FilePart>, entries_left: usize },
}

struct FilePart {
    file: Arc<File>,
    unread: Range<u64>,
}

pub struct SortedRows {
    batches: Vec<Batch>,
    /// The next entry of each batch, with the batch's place.
    heads: BinaryHeap<Reverse<(Entry, usize)>>,
}

impl SortedRows {
    /// Reads the cursor to its end.
    pub fn new(cursor: &mut dyn Cursor, key_of: impl Fn(&Row) -> Vec<u8>) -> Result<SortedRows> {
        SortedRows::in_batches_of(BATCH_BYTES, cursor, key_of)
    }

    fn in_batches_of(most_bytes: usize, cursor: &mut dyn Cursor, key_of: impl Fn(&Row) -> Vec<u8>) -> Result<Self> {
        let mut sorted = SortedRows { batches: Vec::new(), heads: BinaryHeap::new() };
        let mut file = None;
        let mut entries = Vec::new();
        let mut bytes = 0;
        let mut row = Row::default();
        while cursor.next(&mut row)? {
            let mut entry = Entry { key: key_of(&row), row: Vec::new() };
            row.write_exact(&mut entry.row);
            bytes += entry.key.capacity() + entry.row.capacity() + size_of::<Entry>();
            entries.push(entry);
            if bytes >= most_bytes {
                entries.sort_unstable();
                sorted.batches.push(spill(&entries, &mut file).map_err(spool_failure)?);
                entries.clear();
                bytes = 0;
            }
        }
        entries.sort_unstable();
        sorted.batches.push(Batch::Held(entries.into_iter()));
        (0..sorted.batches.len()).try_for_each(|batch| sorted.advance(batch))?;
        Ok(sorted)
    }

    fn advance(&mut self, batch: usize) -> Result<()> {
        if let Some(entry) = self.batches[batch].next().map_err(spool_failure)? {
            self.heads.push(Reverse((entry, batch)));
        }
        Ok(())
    }
}

impl Cursor for SortedRows {
    fn next(&mut self, row: &mut Row) -> Result<bool> {
        let Some(Reverse((entry, batch))) = self.heads.pop() else { return Ok(false) };
        row.read_exact(&entry.row).ok_or_else(|| spool_failure(io::ErrorKind::InvalidData.into()))?;
        self.advance(batch).map(|()| true)
    }
}

/// Appends the entries to the file, which is made at the first call. Each key and row stands after its length.
fn spill(entries: &[Entry], file: &mut Option<Arc<File>>) -> io::Result<Batch> {
    let file = match file {
        Some(file) => file,
        None => file.insert(Arc::new(tempfile::tempfile()?)),
    };
    let mut writer = BufWriter::new(&**file);
    let start = writer.stream_position()?;
    for bytes in entries.iter().flat_map(|entry| [&entry.key, &entry.row]) {
        writer.write_all(&bytes.len().to_ne_bytes())?;
        writer.write_all(bytes)?;
    }
    writer.flush()?;
    let part = FilePart { file: file.clone(), unread: start..writer.stream_position()? };
    Ok(Batch::Spilled { part: BufReader::new(part), entries_left: entries.len() })
}

impl Batch {
    fn next(&mut self) -> io::Result<Option<Entry>> {
        match self {
            Batch::Held(entries) => Ok(entries.next()),
            Batch::Spilled { entries_left: 0, .. } => Ok(None),
            Batch::Spilled { part, entries_left } => {
                *entries_left -= 1;
                Ok(Some(Entry { key: read_counted(part)?, row: read_counted(part)? }))
            }
        }
    }
}

fn read_counted(reader: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; size_of::<usize>()];
    reader.read_exact(&mut length)?;
    let mut bytes = vec![0; usize::from_ne_bytes(length)];
    reader.read_exact(&mut bytes).map(|()| bytes)
}

impl Read for FilePart {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = buffer.len().min((self.unread.end - self.unread.start) as usize);
        let read = self.file.read_at(&mut buffer[..wanted], self.unread.start)?;
        self.unread.start += read as u64;
        Ok(read)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::database::row::Value;

    /// Gives each of 0 to 999 twice, out of order, with a value of every kind.
    struct Scrambled(Range<i64>);

    fn values(number: i64) -> [Value<'static>; 5] {
        [Value::Integer(number), Value::Null, Value::Real(number as f64), Value::Text(b"text"), Value::Blob(b"")]
    }

    impl Cursor for Scrambled {
        fn next(&mut self, row: &mut Row) -> Result<bool> {
            let Some(count) = self.0.next() else { return Ok(false) };
            row.clear();
            values(count * 377 % 1000).into_iter().for_each(|value| row.push(value));
            Ok(true)
        }
    }

    #[test]
    fn rows_come_in_order_however_many_batches_they_fill() {
        let key_of = |row: &Row| match row.get(0) {
            Value::Integer(number) => number.to_be_bytes().to_vec(),
            other => panic!("{other:?}"),
        };
        for (most_bytes, is_spilled) in [(1, true), (20_000, true), (BATCH_BYTES, false)] {
            let mut sorted = SortedRows::in_batches_of(most_bytes, &mut Scrambled(0..2000), key_of).unwrap();
            assert_eq!(sorted.batches.len() > 1, is_spilled);
            let mut row = Row::default();
            for count in 0..2000 {
                assert!(sorted.next(&mut row).unwrap());
                assert_eq!(row.values().collect::<Vec<_>>(), values(count / 2));
            }
            assert!(!sorted.next(&mut row).unwrap());
        }
    }
}
