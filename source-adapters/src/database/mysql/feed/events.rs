//! Turns the binlog's events into entries of the log. Whatever is not known to be harmless ends all watches.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use mysql_async::binlog::events::Event;
use parking_lot::Mutex;

use super::log::Log;
use super::rows::{Action, Rows, TableMap, decompress, length, number};

const QUERY: u8 = 2;
const ROTATE: u8 = 4;
const TABLE_MAP: u8 = 19;
const COMMIT: u8 = 16;
/// MySQL's compressed transaction. The driver unpacks it, and gives its events next.
const PAYLOAD: u8 = 40;
/// MariaDB's row events with `log_bin_compress`.
const COMPRESSED_ROWS: RangeInclusive<u8> = 166..=168;
const HEARTBEATS: [u8; 2] = [27, 41];
/// The format, commits, comments, and MySQL's and then MariaDB's transaction ids and bookkeeping.
const HARMLESS: [u8; 13] = [15, COMMIT, 29, 33, 34, 35, PAYLOAD, 42, 160, 161, 162, 163, 164];
/// Flags an event that the server made up for this reader.
const ARTIFICIAL: u16 = 0x20;
/// Flags the last row event of a statement.
const LAST_ROWS: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    file: u64,
    pub offset: u64,
}

impl Position {
    pub fn new(file: &str, offset: u64) -> Option<Position> {
        Some(Position { file: file.rsplit_once('.')?.1.parse().ok()?, offset })
    }
}

pub struct Reader {
    position: Position,
    /// Those of the current statement.
    tables: HashMap<u64, TableMap>,
    /// Where the compressed transaction ends whose events are being read. The position gets there only with its commit.
    payload_end: Option<u64>,
}

impl Reader {
    pub fn new(position: Position) -> Reader {
        Reader { position, tables: HashMap::new(), payload_end: None }
    }

    /// Returns the position after the event. `None` if that is not beyond the last one.
    pub fn read(&mut self, event: &Event, log: &Mutex<Log>) -> Option<Position> {
        let (header, mut body) = (event.header(), event.data());
        let (kind, offset) = (header.event_type_raw(), header.log_pos().into());
        let is_in_file = offset != 0 && header.flags_raw() & ARTIFICIAL == 0 && !HEARTBEATS.contains(&kind);
        // The events inside a compressed transaction have no place in the file.
        let ended_payload = self.payload_end.take_if(|_| is_in_file);
        // The driver says nothing if it cannot unpack one.
        let has_missed_events = ended_payload.is_some_and(|end| end > self.position.offset);
        let is_understood = self.understand(kind, body, log).is_some() && !has_missed_events;
        if !is_understood {
            tracing::debug!("the binlog has an event of type {kind}, which may have changed anything");
            log.lock().clear();
        }
        if let Some(end) = self.payload_end {
            if kind == COMMIT || !is_understood {
                self.position.offset = end;
            }
        } else if kind == PAYLOAD {
            self.payload_end = Some(offset);
        } else if is_in_file {
            let next = match kind {
                ROTATE => number(&mut body, 8).and_then(|offset| Position::new(str::from_utf8(body).ok()?, offset))?,
                _ => Position { offset, ..self.position },
            };
            self.position = Some(next).filter(|&next| next > self.position)?;
        }
        Some(self.position)
    }

    fn understand(&mut self, kind: u8, mut body: &[u8], log: &Mutex<Log>) -> Option<()> {
        let action = match kind {
            QUERY => return only_frames(body)?.then_some(()),
            TABLE_MAP => {
                let (id, _flags) = (number(&mut body, 6)?, number(&mut body, 2)?);
                self.tables.remove(&id);
                self.tables.insert(id, TableMap::read(body)?);
                return Some(());
            }
            // Row events, each in its first version, in its second, and compressed.
            23 | 30 | 166 => Action::Insert,
            24 | 31 | 167 => Action::Update,
            25 | 32 | 168 => Action::Delete,
            _ => return (kind == ROTATE || HEARTBEATS.contains(&kind) || HARMLESS.contains(&kind)).then_some(()),
        };
        let (id, flags) = (number(&mut body, 6)?, number(&mut body, 2)?);
        let body = if COMPRESSED_ROWS.contains(&kind) {
            &decompress(body, action)?
        } else if kind >= 30 {
            // The second version has a further header, whose length counts itself.
            body.get(length(&mut { body }, 2)?..)?
        } else {
            body
        };
        log.lock().note(&Rows { table: self.tables.get(&id)?, action, body });
        if flags & LAST_ROWS != 0 {
            self.tables.clear();
        }
        Some(())
    }
}

/// Whether a statement only marks a place in a transaction. The server words those itself.
fn only_frames(mut body: &[u8]) -> Option<bool> {
    let (_thread_and_time, schema) = (number(&mut body, 8)?, length(&mut body, 1)?);
    let (_error, settings) = (number(&mut body, 2)?, length(&mut body, 2)?);
    let text = body.get(settings + schema + 1..)?;
    Some(matches!(text, b"BEGIN" | b"COMMIT") || text.starts_with(b"SAVEPOINT "))
}
