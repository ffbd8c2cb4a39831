//! A statement's rows, straight from the connection or by way of a temporary file.

use std::io::{self, Read, Seek, Write};

use tempfile::SpooledTempFile;
use xweir_query::Result;

use super::batch;
use super::connection::{Answer, statement_failure};
use crate::database::network::Waiter;
use crate::database::row::Row;
use crate::database::{Cursor, spool_failure};

/// A result up to this size stays in memory.
const SPOOL_BYTES: usize = 4 << 20;

enum Supply {
    Connection(Answer),
    /// Batches, each after its length, and how many are left.
    Spool(SpooledTempFile, usize),
}

pub struct Rows<'a> {
    waiter: &'a Waiter,
    supply: Supply,
    batch: Vec<u8>,
    /// How much of the batch has been read.
    at: usize,
}

impl<'a> Rows<'a> {
    pub fn new(waiter: &'a Waiter, answer: Answer) -> Rows<'a> {
        Rows { waiter, supply: Supply::Connection(answer), batch: Vec::new(), at: 0 }
    }

    /// Takes all rows off the connection.
    pub fn spool(&mut self) -> Result<()> {
        let (mut file, mut batches) = (SpooledTempFile::new(SPOOL_BYTES), 0);
        while let Some(batch) = self.next_batch()? {
            file.write_all(&batch.len().to_ne_bytes()).and_then(|()| file.write_all(&batch)).map_err(spool_failure)?;
            batches += 1;
        }
        file.rewind().map_err(spool_failure)?;
        self.supply = Supply::Spool(file, batches);
        Ok(())
    }

    fn next_batch(&mut self) -> Result<Option<Vec<u8>>> {
        match &mut self.supply {
            Supply::Connection(answer) => self.waiter.wait(answer.next())?.map_err(statement_failure),
            Supply::Spool(_, 0) => Ok(None),
            Supply::Spool(file, left) => {
                self.waiter.stop.check()?;
                *left -= 1;
                let mut length = [0; size_of::<usize>()];
                file.read_exact(&mut length).map_err(spool_failure)?;
                let mut batch = vec![0; usize::from_ne_bytes(length)];
                file.read_exact(&mut batch).map(|()| Some(batch)).map_err(spool_failure)
            }
        }
    }
}

impl Cursor for Rows<'_> {
    fn next(&mut self, row: &mut Row) -> Result<bool> {
        while self.at == self.batch.len() {
            let Some(batch) = self.next_batch()? else { return Ok(false) };
            (self.batch, self.at) = (batch, 0);
        }
        let rest = batch::decode(&self.batch[self.at..], row);
        self.at = self.batch.len() - rest.ok_or_else(|| spool_failure(io::ErrorKind::InvalidData.into()))?.len();
        Ok(true)
    }
}
