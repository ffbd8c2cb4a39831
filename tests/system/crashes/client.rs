//! Makes random calls, remembers what was acknowledged, and checks the server against that.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use tokio::runtime::Runtime;
use tonic::Status;
use tonic::transport::Channel;
use xweir_proto::v1::admin_client::AdminClient;
use xweir_proto::v1::mediator_client::MediatorClient;
use xweir_proto::v1::{self, Cache};
use xweir_query::Query;

use super::data::{Data, Definition, FILES, ROWS, SHAPES, SHELVES, SOURCES};
use crate::harness::wait_until;
use crate::property::{Dice, ask, connect, runtime};

/// Names are used again with other definitions, which would show what a drop had left behind.
const VIEW_NAMES: [&str; 5] = ["v0", "v1", "v2", "v3", "v4"];
const SPARE_SOURCES: [&str; 2] = ["spare0", "spare1"];

#[derive(Debug)]
pub enum Call {
    AddSource(&'static str, &'static str),
    RemoveSource(&'static str),
    Create(&'static str, Definition),
    Drop(&'static str),
    Refresh(&'static str),
    /// Refreshes the view on the way.
    Ask(&'static str),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Catalog {
    sources: BTreeSet<String>,
    views: BTreeMap<String, Definition>,
}

impl Catalog {
    fn apply(&mut self, call: &Call) {
        match *call {
            Call::AddSource(name, _) => _ = self.sources.insert(name.into()),
            Call::RemoveSource(name) => _ = self.sources.remove(name),
            Call::Create(name, ref definition) => _ = self.views.insert(name.into(), definition.clone()),
            Call::Drop(name) => _ = self.views.remove(name),
            Call::Refresh(_) | Call::Ask(_) => {}
        }
    }
}

pub struct Client<'a, 'home> {
    channel: Channel,
    runtime: Runtime,
    acknowledged: &'a mut Catalog,
    data: &'a mut Data<'home>,
}

impl<'a, 'home> Client<'a, 'home> {
    pub fn new(address: &str, acknowledged: &'a mut Catalog, data: &'a mut Data<'home>) -> Self {
        let runtime = runtime();
        Client { channel: runtime.block_on(connect(address)), runtime, acknowledged, data }
    }

    pub fn set_up(&mut self, rng: &mut Rng) {
        let sources = SOURCES.map(|(name, url)| Call::AddSource(name, url));
        let shelves = Call::Create("shelves", Definition { query: SHELVES.into(), is_virtual: true });
        let views = VIEW_NAMES.iter().zip(0..).map(|(name, shape)| Call::Create(name, Definition::draw(shape, rng)));
        sources.into_iter().chain([shelves]).chain(views).for_each(|call| self.make(&call).unwrap());
    }

    /// A call that should succeed. Before one that refreshes, the sources are edited.
    pub fn draw(&mut self, rng: &mut Rng) -> Call {
        if rng.chance(15) {
            let name = rng.pick(&SPARE_SOURCES);
            let is_there = self.acknowledged.sources.contains(name);
            return if is_there { Call::RemoveSource(name) } else { Call::AddSource(name, rng.pick(&SOURCES).1) };
        }
        let name = rng.pick(&VIEW_NAMES);
        let Some(definition) = self.acknowledged.views.get(name) else {
            return Call::Create(name, Definition::draw(rng.usize(..SHAPES), rng));
        };
        if rng.bool() {
            return Call::Drop(name);
        }
        self.data.edit(rng);
        if definition.is_virtual || rng.bool() { Call::Ask(name) } else { Call::Refresh(name) }
    }

    pub fn make(&mut self, call: &Call) -> Result<(), Status> {
        let mut admin = AdminClient::new(self.channel.clone());
        let view = |name: &str| v1::ViewName { name: name.into() };
        self.runtime.block_on(async {
            match *call {
                Call::AddSource(name, url) => {
                    admin.add_source(v1::AddSourceRequest { name: name.into(), url: url.into() }).await.map(drop)
                }
                Call::RemoveSource(name) => admin.remove_source(v1::SourceName { name: name.into() }).await.map(drop),
                Call::Create(name, Definition { ref query, is_virtual }) => {
                    let (name, query) = (name.into(), query.clone());
                    let request = v1::CreateViewRequest { name, query, r#virtual: is_virtual, ..Default::default() };
                    admin.create_view(request).await.map(drop)
                }
                Call::Drop(name) => admin.drop_view(view(name)).await.map(drop),
                Call::Refresh(name) => admin.refresh_view(view(name)).await.map(drop),
                Call::Ask(name) => {
                    let query = Query::new(&format!("count(doc('{name}')/*)"));
                    ask(&mut MediatorClient::new(self.channel.clone()), &query, Cache::Prefer).await.map(drop)
                }
            }
        })?;
        self.acknowledged.apply(call);
        Ok(())
    }

    /// A call that was cut short may have taken effect or not. Nothing else may differ.
    pub fn check_catalog(&mut self, cut_short: Option<&Call>) {
        let mut admin = AdminClient::new(self.channel.clone());
        let sources = self.runtime.block_on(admin.list_sources(v1::ListSourcesRequest {})).unwrap().into_inner();
        let views = self.runtime.block_on(admin.list_views(v1::ListViewsRequest {})).unwrap().into_inner();
        let entry =
            |view: v1::ViewInfo| (view.name, Definition { query: view.query, is_virtual: view.kind == "virtual" });
        let listed = Catalog {
            sources: sources.sources.into_iter().map(|source| source.name).collect(),
            views: views.views.into_iter().map(entry).collect(),
        };
        if let Some(call) = cut_short.filter(|_| listed != *self.acknowledged) {
            self.acknowledged.apply(call);
        }
        assert_eq!(listed, *self.acknowledged);
    }

    pub fn check_answers(&mut self) {
        let (mut client, expect) = (MediatorClient::new(self.channel.clone()), self.data.oracle());
        let mut check = |query: &str, cache: Cache, expected: &[String]| {
            let answer = self.runtime.block_on(ask(&mut client, &Query::new(query), cache));
            let (items, summary) = answer.unwrap_or_else(|status| panic!("{query}, cache {cache:?}: {status}"));
            let first_wrong = items.iter().zip(expected).find(|(item, expected)| item != expected);
            assert_eq!((items.len(), first_wrong), (expected.len(), None), "{query}, cache {cache:?}: {summary:?}");
            summary.mode()
        };
        for (name, definition) in &self.acknowledged.views {
            let (query, expected) = (format!("doc('{name}')/*"), expect(&definition.query));
            check(&query, Cache::Off, &expected);
            // A stored view is whole if it comes to give all of the answer by itself.
            wait_until(&format!("the view {name} answers alone"), || {
                (check(&query, Cache::Prefer, &expected) == v1::Mode::ViewOnly || definition.is_virtual).then_some(())
            });
        }
        // Path views hold only a part of these.
        for query in [FILES, ROWS].map(|rows| format!("{rows}/price/text()")) {
            let expected = expect(&query);
            check(&query, Cache::Prefer, &expected);
            check(&query, Cache::Off, &expected);
        }
    }
}
