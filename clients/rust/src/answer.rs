//! An answer, as it streams in.

use tonic::{Status, Streaming};
use xweir_proto::{WholeItems, v1};

use crate::Result;

pub struct Answer {
    responses: Streaming<v1::QueryResponse>,
    whole: WholeItems,
    waiting: std::vec::IntoIter<String>,
    has_ended: bool,
    /// Of SQL that gives rows, from the first batch on.
    pub columns: Vec<v1::SqlColumn>,
    /// Of SQL that gives none: what was done, such as `CREATE VIEW`.
    pub command: String,
    /// How it was answered and its `warnings`, once all items are read.
    pub summary: v1::Summary,
}

impl From<Streaming<v1::QueryResponse>> for Answer {
    fn from(responses: Streaming<v1::QueryResponse>) -> Answer {
        let (whole, waiting, columns, command, summary) = Default::default();
        Answer { responses, whole, waiting, has_ended: false, columns, command, summary }
    }
}

impl Answer {
    /// Whole items, and perhaps none. An answer that is cut ends in an error, never in `None`.
    pub async fn next_batch(&mut self) -> Result<Option<Vec<String>>> {
        if self.waiting.len() > 0 || self.has_ended {
            return Ok(Some(Vec::from_iter(std::mem::take(&mut self.waiting))).filter(|rest| !rest.is_empty()));
        }
        let cut = || Status::unavailable("the answer was cut short; check that the server still runs");
        let mut response = self.responses.message().await?.ok_or_else(cut)?;
        let items = self.whole.take(&mut response);
        self.columns.append(&mut response.columns);
        self.command.push_str(&response.command);
        if let Some(summary) = response.summary {
            (self.summary, self.has_ended) = (summary, true);
        }
        Ok(Some(items))
    }

    pub async fn next_item(&mut self) -> Result<Option<String>> {
        while self.waiting.len() == 0 {
            let Some(batch) = self.next_batch().await? else { break };
            self.waiting = batch.into_iter();
        }
        Ok(self.waiting.next())
    }

    /// All that are left.
    pub async fn items(&mut self) -> Result<Vec<String>> {
        let mut items = Vec::new();
        while let Some(batch) = self.next_batch().await? {
            items.extend(batch);
        }
        Ok(items)
    }
}
