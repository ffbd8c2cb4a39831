//! Reads a slot as a stream, by PostgreSQL's replication protocol. The server then decodes each change once.
//!
//! ```text
//! each message      tag:u8 length:u32 body
//! 'd' from it       'w' start:u64 end:u64 time:u64 line        'k' decoded_to:u64 time:u64 wants_reply:u8
//! 'd' from us       'r' written:u64 flushed:u64 applied:u64 time:u64 wants_reply:u8
//! ```

use std::convert::Infallible;
use std::io;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::time::{sleep, timeout};
use xweir_query::{Error, Result};

use super::decoder::{Decoder, LONGEST_LINE};
use super::login::Socket;
use super::{SILENCE, Shared};
use crate::database::network::failure;
use crate::database::postgres::state::Lsn;

/// Each report lets the server free its WAL, and has it show that it is still there.
const BETWEEN_REPORTS: Duration = Duration::from_secs(1);
/// The kind of the data, and the three numbers before a line.
const LINE_HEADER: usize = 25;

/// Fills the log until the stream breaks.
pub async fn follow(socket: Socket, slot: &str, shared: &Shared) -> Result<Infallible> {
    let (incoming, outgoing) = tokio::io::split(socket);
    tokio::select! {
        ended = receive(BufReader::with_capacity(64 << 10, incoming), shared) => ended,
        ended = start_and_report(outgoing, slot, shared) => ended.map_err(broken),
    }
}

fn broken(error: io::Error) -> Error {
    failure(format!("its connection failed ({error})"))
}

async fn send(outgoing: &mut (impl AsyncWrite + Unpin), tag: u8, body: &[u8]) -> io::Result<()> {
    outgoing.write_all(&[&[tag][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat()).await?;
    outgoing.flush().await
}

async fn start_and_report(
    mut outgoing: impl AsyncWrite + Unpin,
    slot: &str,
    shared: &Shared,
) -> io::Result<Infallible> {
    send(&mut outgoing, b'Q', format!("START_REPLICATION SLOT {slot} LOGICAL 0/0\0").as_bytes()).await?;
    loop {
        sleep(BETWEEN_REPORTS).await;
        let position = shared.log.lock().as_ref().map_or(0, |log| log.decoded_to).to_be_bytes();
        let (no_time, wants_reply) = ([0; 8], [1]);
        send(&mut outgoing, b'd', &[b"r", &position[..], &position, &position, &no_time, &wants_reply].concat())
            .await?;
    }
}

/// Puts the start of the next message into `body`. Gives its tag, and whether that is all of it.
async fn next_message(incoming: &mut (impl AsyncRead + Unpin), body: &mut Vec<u8>) -> io::Result<(u8, bool)> {
    let tag = incoming.read_u8().await?;
    let length = (incoming.read_u32().await? as usize).saturating_sub(4);
    body.resize(length.min(LINE_HEADER + LONGEST_LINE), 0);
    incoming.read_exact(body).await?;
    let left_out = (length - body.len()) as u64;
    if left_out > 0 {
        tokio::io::copy(&mut incoming.take(left_out), &mut tokio::io::sink()).await?;
    }
    Ok((tag, left_out == 0))
}

async fn receive(mut incoming: impl AsyncRead + Unpin, shared: &Shared) -> Result<Infallible> {
    let mut decoder = Decoder::new(shared);
    let mut body = Vec::new();
    loop {
        let message = timeout(SILENCE, next_message(&mut incoming, &mut body)).await;
        let (tag, is_whole) = message.map_err(|_| failure("PostgreSQL does not answer"))?.map_err(broken)?;
        match (tag, body.split_first()) {
            (b'd', Some((b'w', _))) => {
                decoder.take(&String::from_utf8_lossy(body.get(LINE_HEADER..).unwrap_or_default()), is_whole)?
            }
            (b'd', Some((b'k', numbers))) => {
                let position = numbers.first_chunk().map_or(0, |position| Lsn::from_be_bytes(*position));
                shared.write_log(|log| log.decoded_to = log.decoded_to.max(position));
            }
            (b'E', _) => {
                let said = body.split(|&byte| byte == 0).find_map(|field| field.strip_prefix(b"M"));
                return Err(failure(format!("PostgreSQL says: {}", String::from_utf8_lossy(said.unwrap_or_default()))));
            }
            // The server ends the copy when it shuts down.
            (b'c' | b'C', _) => return Err(failure("PostgreSQL has ended the stream")),
            _ => {}
        }
    }
}
