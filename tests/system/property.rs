//! What the property tests share: dice, the reference, and a way to ask the server.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use tokio::runtime::{Builder, Runtime};
use tonic::Status;
use tonic::transport::Channel;
use xweir_proto::WholeItems;
use xweir_proto::v1::mediator_client::MediatorClient;
use xweir_proto::v1::{self, Cache};
use xweir_query::plan::Scan;
use xweir_query::{Fragments, Host, Language, Query};
use xweir_xml::{Fragment, Origin, Segment};

pub trait Dice {
    fn rng(&mut self) -> &mut Rng;

    fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.rng().usize(..options.len())].clone()
    }

    fn chance(&mut self, percent: u32) -> bool {
        self.rng().u32(..100) < percent
    }
}

impl Dice for Rng {
    fn rng(&mut self) -> &mut Rng {
        self
    }
}

/// The sources as the reference sees them.
#[derive(Default)]
pub struct Documents(BTreeMap<String, Arc<Segment>>);

impl Documents {
    pub fn set(&mut self, uri: &str, xml: &str) {
        self.0.insert(uri.into(), Arc::new(xweir_xml::read(xml.as_bytes(), Origin::Document(uri.into())).unwrap()));
    }

    /// Whether it was there.
    pub fn remove(&mut self, uri: &str) -> bool {
        self.0.remove(uri).is_some()
    }

    /// The reference: the engine with no rewrite, no view and no adapter.
    pub fn answer(&self, query: &Query) -> xweir_query::Result<Vec<String>> {
        let plan = query.plain_plan().unwrap_or_else(|error| panic!("{}: {error}", query.text));
        let mut items = Vec::new();
        let mut keep = |item: xweir_query::value::ItemRef| {
            item.write(items.push_mut(String::new()));
            Ok(())
        };
        xweir_query::execute(&plan, self, None, &mut keep).map(|()| items)
    }
}

impl Host for Documents {
    fn scan<'a>(&'a self, scan: &Scan) -> xweir_query::Result<Fragments<'a>> {
        let (exact, folder) = (scan.scope.uri.to_string(), format!("{}/", scan.scope.uri));
        let inside = self.0.iter().filter(move |(uri, _)| **uri == exact || uri.starts_with(&folder));
        Ok(Box::new(inside.map(|(_, segment)| Ok(Fragment::whole(segment.clone())))))
    }

    fn check_interrupt(&self) -> xweir_query::Result<()> {
        Ok(())
    }
}

/// For a thread that makes calls of its own.
pub fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

pub async fn connect(address: &str) -> Channel {
    xweir_net::transport::endpoint(address).unwrap().connect().await.unwrap()
}

pub fn request(query: &Query, cache: Cache) -> v1::QueryRequest {
    let language = if query.language == Language::Xql { v1::Language::Xql } else { v1::Language::Xquery };
    v1::QueryRequest {
        query: query.text.clone(),
        context: query.context.clone().unwrap_or_default(),
        language: language.into(),
        cache: cache.into(),
        ..Default::default()
    }
}

pub async fn ask(
    client: &mut MediatorClient<Channel>,
    query: &Query,
    cache: Cache,
) -> Result<(Vec<String>, v1::Summary), Status> {
    receive(client, request(query, cache)).await
}

pub async fn receive(
    client: &mut MediatorClient<Channel>,
    request: v1::QueryRequest,
) -> Result<(Vec<String>, v1::Summary), Status> {
    let mut responses = client.query(request).await?.into_inner();
    let (mut items, mut whole) = (Vec::new(), WholeItems::default());
    loop {
        let mut response = responses.message().await?.unwrap();
        items.extend(whole.take(&mut response));
        if let Some(summary) = response.summary {
            return Ok((items, summary));
        }
    }
}

pub fn setting(name: &str, default: usize) -> usize {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}
