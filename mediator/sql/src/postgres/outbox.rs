//! The messages on their way to a client.

use bytes::{BufMut, BytesMut};
use datafusion::arrow::array::ArrayRef;
use pgwire::error::ErrorInfo;
use pgwire::messages::PgWireBackendMessage as Backend;
use pgwire::messages::data::{DataRow, FieldDescription, NoData, RowDescription};
use pgwire::messages::response::CommandComplete;
use pgwire::tokio::server::MaybeTls;
use tokio::io::{AsyncWriteExt, WriteHalf};
use tokio::runtime::Handle;
use xweir_core::Interrupt;
use xweir_query::{Error, ErrorKind, Result};

use super::binary;
use crate::error::{sqlstate, state};
use crate::types::Column;
use crate::values::Value;

const FULL_BYTES: usize = 64 << 10;
/// Clients refuse longer errors.
const MESSAGE_BYTES: usize = 4000;

pub struct Outbox {
    socket: WriteHalf<MaybeTls>,
    runtime: Handle,
    /// Ends a write to a client that does not read.
    lifeline: Interrupt,
    pending: BytesMut,
    text: String,
}

/// Whether each value is binary: none are, all are as the one code says, or each has its own.
#[derive(Default)]
pub struct Formats(pub Vec<i16>);

impl Formats {
    pub fn is_binary(&self, at: usize) -> bool {
        self.0.get(if self.0.len() == 1 { 0 } else { at }) == Some(&1)
    }
}

/// `text` is the statement that the error's place refers to.
pub fn report(severity: &str, error: &Error, text: &str) -> ErrorInfo {
    let state = sqlstate(error);
    let message = if state == error.code() { error.message().into() } else { error.to_string() };
    let mut info = ErrorInfo::new(
        severity.into(),
        state.into(),
        without_nul(&message[..message.floor_char_boundary(MESSAGE_BYTES)]),
    );
    let before = error.span().and_then(|span| text.get(..span.start as usize));
    info.position = before.map(|before| (before.chars().count() + 1).to_string());
    info
}

/// A NUL would end the string, and the rest would be read as further fields.
fn without_nul(text: &str) -> String {
    text.replace('\0', "\u{FFFD}")
}

impl Outbox {
    pub fn new(socket: WriteHalf<MaybeTls>, runtime: Handle, lifeline: Interrupt) -> Outbox {
        Outbox { socket, runtime, lifeline, pending: BytesMut::new(), text: String::new() }
    }

    pub fn runtime(&self) -> &Handle {
        &self.runtime
    }

    pub fn put(&mut self, message: Backend) -> Result<()> {
        let before = self.pending.len();
        if let Err(error) = message.encode(&mut self.pending) {
            self.pending.truncate(before);
            return Err(Error::new(state::TOO_COMPLEX, error.to_string()));
        }
        if self.pending.len() >= FULL_BYTES { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<()> {
        let sent = self.lifeline.wait(&self.runtime, async {
            self.socket.write_all(&self.pending).await?;
            self.socket.flush().await
        });
        self.pending.clear();
        sent?.map_err(|_| Error::new(ErrorKind::Cancelled, "the client has gone"))
    }

    pub fn complete(&mut self, tag: String) -> Result<()> {
        self.put(Backend::CommandComplete(CommandComplete::new(tag)))
    }

    pub fn describe(&mut self, columns: Option<&[Column]>, formats: &Formats) -> Result<()> {
        let field = |(at, Column { name, of }): (usize, &Column)| {
            FieldDescription::new(
                without_nul(name),
                0,
                0,
                of.oid(),
                of.size(),
                of.modifier(),
                formats.is_binary(at).into(),
            )
        };
        match columns {
            Some(columns) if columns.len() > i16::MAX as usize => {
                Err(Error::new(state::TOO_COMPLEX, "there are too many columns"))
            }
            Some(columns) => {
                self.put(Backend::RowDescription(RowDescription::new(columns.iter().enumerate().map(field).collect())))
            }
            None => self.put(Backend::NoData(NoData::new())),
        }
    }

    pub fn row(&mut self, columns: &[Column], arrays: &[ArrayRef], row: usize, formats: &Formats) -> Result<()> {
        let mut data = BytesMut::with_capacity(16 * columns.len());
        for (at, (column, array)) in columns.iter().zip(arrays).enumerate() {
            match Value::at(array, row, column.of) {
                value if formats.is_binary(at) || matches!(value, Value::Null | Value::Text(_)) => {
                    binary::put(&value, column.of.scalar, &mut data)
                }
                value => {
                    self.text.clear();
                    value.write(&mut self.text);
                    data.put_i32(self.text.len() as i32);
                    data.put_slice(self.text.as_bytes());
                }
            }
        }
        self.put(Backend::DataRow(DataRow::new(data, columns.len() as i16)))
    }
}
