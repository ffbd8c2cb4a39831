//! An answer as one JSON object that streams. It ends with `summary` or, if the query fails on the way, with `error`.

use std::convert::Infallible;

use axum::body::Body;
use futures_util::stream::{self, StreamExt};
use prost::Message;
use serde_json::json;
use tonic::Status;
use xweir_net::transport;
use xweir_proto::{WholeItems, json, v1};

use super::api;
use crate::responses::Responses;

struct Writer {
    /// `None` once the object is closed.
    responses: Option<Responses>,
    whole: WholeItems,
    is_sql: bool,
    limit: u64,
    count: u64,
    command: String,
}

impl Writer {
    async fn receive(&mut self) -> Option<Result<v1::QueryResponse, Status>> {
        let packed = self.responses.as_mut()?.next().await.unwrap_or_else(|| Err(transport::cut_short()));
        // Its items are encoded already, and only decoding gives them back.
        Some(packed.and_then(|it| {
            v1::QueryResponse::decode(&*it.encode_to_vec()).map_err(|error| Status::internal(error.to_string()))
        }))
    }

    fn end(&mut self, key: &str, value: serde_json::Value) -> String {
        self.responses = None;
        let command =
            if self.command.is_empty() { String::new() } else { format!(r#", "command": {}"#, json!(self.command)) };
        format!("]{command}, \"count\": {}, \"{key}\": {value}}}\n", self.count)
    }

    fn write(&mut self, mut response: v1::QueryResponse) -> String {
        let mut text = String::new();
        for item in self.whole.take(&mut response) {
            if self.count < self.limit {
                text += if self.count > 0 { ", " } else { "" };
                text += &if self.is_sql { item } else { json!(item).to_string() };
            }
            self.count += 1;
        }
        self.command += &response.command;
        text + &response.summary.map(|summary| self.end("summary", json::summary(&summary))).unwrap_or_default()
    }
}

/// A query that fails before its first item fails the call.
pub async fn body(responses: Responses, is_sql: bool, limit: u64) -> Result<Body, Status> {
    let mut writer = Writer {
        responses: Some(responses),
        whole: WholeItems::default(),
        is_sql,
        limit,
        count: 0,
        command: String::new(),
    };
    let first = writer.receive().await.transpose()?.unwrap_or_default();
    let head = match is_sql {
        true => format!(r#"{{"columns": {}, "rows": ["#, json::list(&first.columns, |column| json!(column.name))),
        false => r#"{"items": ["#.into(),
    };
    let first = head + &writer.write(first);
    let rest = stream::unfold(writer, |mut writer| async move {
        let text = match writer.receive().await? {
            Ok(response) => writer.write(response),
            Err(status) => writer.end("error", api::error(&status)),
        };
        Some((text, writer))
    });
    Ok(Body::from_stream(stream::iter([first]).chain(rest).map(Ok::<_, Infallible>)))
}
