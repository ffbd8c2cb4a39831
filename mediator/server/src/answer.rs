//! Packs a query's items into responses of bounded size.

use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::mpsc::Sender;
use tonic::Status;
use xweir_core::{Interrupt, Output};
use xweir_proto::transport::MESSAGE_BYTES;
use xweir_proto::{code, v1};
use xweir_query::value::ItemRef;
use xweir_query::{Error, Result};

/// What an item adds to a message beside its text: a tag and a length.
const ITEM_OVERHEAD: usize = 5;
/// A message leaves at this size, so that the client reads one while the next is made.
const FULL_BYTES: usize = MESSAGE_BYTES / 4;
/// A slow query's items do not wait longer than about this for their message to fill.
const LINGER: Duration = Duration::from_millis(250);

pub struct Answer<'a> {
    sender: &'a Sender<Result<v1::QueryResponse, Status>>,
    interrupt: &'a Interrupt,
    items: Vec<String>,
    /// What has not been sent of the item under way.
    text: String,
    bytes: usize,
    last_sent: Instant,
    has_sent: bool,
}

impl<'a> Answer<'a> {
    pub fn new(sender: &'a Sender<Result<v1::QueryResponse, Status>>, interrupt: &'a Interrupt) -> Answer<'a> {
        Answer {
            sender,
            interrupt,
            items: Vec::new(),
            text: String::new(),
            bytes: 0,
            last_sent: Instant::now(),
            has_sent: false,
        }
    }

    fn send(&mut self, last_item_continues: bool, summary: Option<v1::Summary>) -> Result<()> {
        let response = v1::QueryResponse { items: std::mem::take(&mut self.items), last_item_continues, summary };
        let sent = self.interrupt.wait(&Handle::current(), self.sender.send(Ok(response)))?;
        (self.bytes, self.last_sent, self.has_sent) = (0, Instant::now(), true);
        sent.map_err(|_| Error::new(code::CANCELLED, "the client has gone"))
    }

    pub fn finish(mut self, summary: v1::Summary) -> Result<()> {
        self.send(false, Some(summary))
    }
}

impl Output for Answer<'_> {
    fn item(&mut self, item: ItemRef) -> Result<()> {
        item.write(&mut self.text);
        self.part("")?;
        self.end_item()
    }

    fn part(&mut self, text: &str) -> Result<()> {
        self.text.push_str(text);
        if self.text.len() > MESSAGE_BYTES {
            let text = std::mem::take(&mut self.text);
            let mut rest = text.as_str();
            while rest.len() > MESSAGE_BYTES {
                let part;
                (part, rest) = rest.split_at(rest.floor_char_boundary(MESSAGE_BYTES));
                self.items.push(part.into());
                self.send(true, None)?;
            }
            self.text = rest.into();
        }
        Ok(())
    }

    fn end_item(&mut self) -> Result<()> {
        self.bytes += self.text.len() + ITEM_OVERHEAD;
        self.items.push(std::mem::take(&mut self.text));
        let has_lingered = self.items.len().is_power_of_two() && self.last_sent.elapsed() > LINGER;
        if self.bytes >= FULL_BYTES || has_lingered { self.send(false, None) } else { Ok(()) }
    }

    fn restart(&mut self) -> bool {
        (self.items, self.text, self.bytes) = Default::default();
        !self.has_sent
    }
}
