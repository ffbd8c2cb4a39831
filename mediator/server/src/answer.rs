//! Packs a query's items into responses of bounded size.

use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::mpsc::Sender;
use tonic::Status;
use xweir_core::{Interrupt, Output};
use xweir_net::transport::MESSAGE_BYTES;
use xweir_proto::packed::Response;
use xweir_proto::v1;
use xweir_query::value::ItemRef;
use xweir_query::{Error, ErrorKind, Result};

/// A message leaves at this size, so that the client reads one while the next is made.
const FULL_BYTES: usize = MESSAGE_BYTES / 4;
/// A slow query's items do not wait longer than about this for their message to fill.
const LINGER: Duration = Duration::from_millis(250);

pub struct Answer<'a> {
    sender: &'a Sender<Result<Response, Status>>,
    /// `None` where sending must not wait.
    interrupt: Option<&'a Interrupt>,
    pending: Response,
    pending_items: usize,
    /// What has not been sent of the item under way.
    text: String,
    last_sent: Instant,
    has_sent: bool,
}

impl<'a> Answer<'a> {
    pub fn new(sender: &'a Sender<Result<Response, Status>>, interrupt: Option<&'a Interrupt>) -> Answer<'a> {
        Answer {
            sender,
            interrupt,
            pending: Response::default(),
            pending_items: 0,
            text: String::new(),
            last_sent: Instant::now(),
            has_sent: false,
        }
    }

    fn send(&mut self, last_item_continues: bool, summary: Option<v1::Summary>) -> Result<()> {
        let next = Response::with_capacity(if summary.is_some() { 0 } else { FULL_BYTES + FULL_BYTES / 8 });
        let mut response = std::mem::replace(&mut self.pending, next);
        (response.rest.last_item_continues, response.rest.summary) = (last_item_continues, summary);
        let is_sent = match self.interrupt {
            Some(interrupt) => {
                interrupt.begin_stall();
                let sent = interrupt.wait(&Handle::current(), self.sender.send(Ok(response)));
                interrupt.end_stall();
                sent?.is_ok()
            }
            None => self.sender.try_send(Ok(response)).is_ok(),
        };
        (self.pending_items, self.last_sent, self.has_sent) = (0, Instant::now(), true);
        is_sent.then_some(()).ok_or_else(|| Error::new(ErrorKind::Cancelled, "the client has gone"))
    }

    fn send_all_but_last_part<'t>(&mut self, mut text: &'t str) -> Result<&'t str> {
        while text.len() > FULL_BYTES {
            let part;
            (part, text) = text.split_at(text.floor_char_boundary(FULL_BYTES));
            self.pending.push_item(part);
            self.send(true, None)?;
        }
        Ok(text)
    }

    fn add_item(&mut self, text: &str) -> Result<()> {
        let rest = self.send_all_but_last_part(text)?;
        self.pending.push_item(rest);
        self.pending_items += 1;
        let has_lingered = self.pending_items.is_power_of_two() && self.last_sent.elapsed() > LINGER;
        if self.pending.item_bytes() >= FULL_BYTES || has_lingered { self.send(false, None) } else { Ok(()) }
    }

    /// What the next message has beside its items.
    #[cfg(feature = "sql")]
    pub fn next_fields(&mut self) -> &mut v1::QueryResponse {
        &mut self.pending.rest
    }

    pub fn finish(mut self, summary: v1::Summary) -> Result<()> {
        self.send(false, Some(summary))
    }
}

impl Output for Answer<'_> {
    fn item(&mut self, item: ItemRef) -> Result<()> {
        match item.node().and_then(|node| node.segment.printed_xml(node.id)) {
            Some(xml) => self.add_item(xml),
            None => {
                item.write(&mut self.text);
                self.end_item()
            }
        }
    }

    fn part(&mut self, text: &str) -> Result<()> {
        self.text.push_str(text);
        if self.text.len() > FULL_BYTES {
            let text = std::mem::take(&mut self.text);
            self.text = self.send_all_but_last_part(&text)?.into();
        }
        Ok(())
    }

    fn end_item(&mut self) -> Result<()> {
        let text = std::mem::take(&mut self.text);
        self.add_item(&text)?;
        self.text = text;
        self.text.clear();
        Ok(())
    }

    fn restart(&mut self) -> bool {
        (self.pending, self.pending_items, self.text) = Default::default();
        !self.has_sent
    }
}
