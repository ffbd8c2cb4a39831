//! The property test of pushdown: whatever a database is left to do, every cache mode gives the plain plan's answer.
//!
//! The reference runs on XML that this test makes from the values that it inserts. Where the reference fails, the
//! server may fail or answer, as XQuery lets an optimizer spare a query an error, but all modes that answer must agree.
//! `XWEIR_CASES` (for each database) and `XWEIR_SEED` change the run.

mod coverage;
mod expressions;
mod paths;
mod probes;
mod queries;
mod shape;
mod storage;
mod tables;
mod values;
mod virtual_views;
mod world;

use tonic::Code;
use tonic::transport::Channel;
use xweir_proto::v1::admin_client::AdminClient;
use xweir_proto::v1::mediator_client::MediatorClient;
use xweir_proto::v1::{self, Cache};
use xweir_query::Query;
use xweir_test_databases::Kind;

use coverage::Coverage;
use expressions::Draw;
use paths::Path;
use world::{Sources, World};

use crate::property::{Dice, ask, request, setting};

const QUERIES_PER_WORLD: usize = 25;

#[tokio::test]
async fn sqlite_gives_the_answer_of_the_plain_plan() {
    run(Kind::Sqlite).await
}

#[tokio::test]
async fn postgres_gives_the_answer_of_the_plain_plan() {
    run(Kind::Postgres).await
}

#[tokio::test]
async fn mysql_gives_the_answer_of_the_plain_plan() {
    run(Kind::Mysql).await
}

async fn run(kind: Kind) {
    let (worlds, first_seed) = (setting("XWEIR_CASES", 400).div_ceil(QUERIES_PER_WORLD), setting("XWEIR_SEED", 0));
    let sources = Sources::new(kind);
    let server = sources.home.serve(&sources.arguments().each_ref().map(String::as_str));
    let channel = crate::grpc::channel(&server).await;
    let (client, admin) = (MediatorClient::new(channel.clone()), AdminClient::new(channel));
    let mut checker = Checker { client, admin, coverage: Coverage::default() };

    for seed in first_seed..first_seed + worlds {
        let mut draw = Draw { rng: fastrand::Rng::with_seed(seed as u64), kind };
        let mut world = World::new(&sources, seed, &mut draw);
        let stored = checker.create_views(&mut world, &mut draw).await;
        for _ in 0..QUERIES_PER_WORLD {
            if draw.chance(10) {
                world.edit(&mut draw);
            }
            let query = draw_query(&world, &stored, &mut draw);
            checker.check(&world, &query, draw.pick(&[Cache::Only, Cache::Auto])).await;
        }
        checker.drop_views(&world).await;
    }
    checker.coverage.check(worlds * QUERIES_PER_WORLD);
}

fn draw_query(world: &World, stored: &[Path], draw: &mut Draw) -> Query {
    if draw.chance(30) {
        return Query::new(&draw.probe(&world.tables_of("db")));
    }
    let mut paths = [35, 10, 5].map(|percent_views| {
        let near_stored = draw.chance(percent_views);
        world.seldom_empty(|| {
            let (subject, held) = (world.subject(draw, percent_views), draw.pick(stored));
            if near_stored { draw.near(held) } else { draw.path(&subject) }
        })
    });
    if draw.chance(if paths[0].uri.starts_with("db/") { 3 } else { 15 }) {
        return draw.xql(&paths[0]);
    } else if draw.chance(15) {
        // Another source, as the outer or the inner side of a join.
        let stranger = world.stranger(draw);
        paths[1] = world.seldom_empty(|| draw.path(&stranger));
        paths.swap(0, draw.rng.usize(..2));
        return Query::new(&draw.any_join(&paths));
    }
    Query::new(&draw.query(&paths))
}

struct Checker {
    client: MediatorClient<Channel>,
    admin: AdminClient<Channel>,
    coverage: Coverage,
}

impl Checker {
    /// Creates the world's virtual views, and draws stored ones. Returns the paths of the latter.
    async fn create_views(&mut self, world: &mut World<'_>, draw: &mut Draw) -> Vec<Path> {
        for (definition, document) in &world.virtual_views {
            self.create_view(world, &document.uri, definition, true).await;
        }
        let mut paths = Vec::new();
        while paths.len() < 3 {
            let subject = world.subject(draw, 35);
            let path = world.seldom_empty(|| match paths.last().cloned() {
                Some(last) if draw.chance(25) => draw.near(last),
                _ => draw.path(&subject),
            });
            let (name, definition) = (format!("s{}", paths.len()), path.to_string());
            if world.reference.answer(&Query::new(&definition)).is_ok() {
                self.create_view(world, &name, &definition, false).await;
                world.stored_views.push((name, definition));
                paths.push(path);
            }
        }
        paths
    }

    async fn create_view(&mut self, world: &World<'_>, name: &str, query: &str, r#virtual: bool) {
        let request = v1::CreateViewRequest { name: name.into(), query: query.into(), r#virtual, ..Default::default() };
        if let Err(refusal) = self.admin.create_view(request).await {
            panic!("{world}\nthe view {query}\nwas refused: {refusal}");
        }
    }

    async fn drop_views(&mut self, world: &World<'_>) {
        let stored = world.stored_views.iter().map(|(name, _)| name);
        for name in stored.chain(world.virtual_views.iter().map(|(_, document)| &document.uri)) {
            self.admin.drop_view(v1::ViewName { name: name.clone() }).await.unwrap();
        }
    }

    /// Asks with the cache off, in the mode `third` and with the cache preferred.
    async fn check(&mut self, world: &World<'_>, query: &Query, third: Cache) {
        let expected = world.reference.answer(query);
        let has_items = expected.as_ref().is_ok_and(|items| !items.is_empty());
        let reads_view =
            query.text.contains("doc('v") || query.context.as_ref().is_some_and(|uri| uri.starts_with('v'));
        self.coverage.note("an error", expected.is_err());
        self.coverage.note("an answer with items", has_items);
        self.coverage.note("items from a virtual view", has_items && reads_view);
        self.coverage.note_sql(&explain(&mut self.client, query, Cache::Off).await, &world.tables);

        let mut agreed = expected.as_ref().ok().cloned();
        for cache in [Cache::Off, third, Cache::Prefer] {
            let answer = ask(&mut self.client, query, cache).await;
            let is_right = match (&answer, &expected) {
                (Err(status), _) if cache == Cache::Only && status.code() == Code::FailedPrecondition => true,
                // Of several errors any may come first, but none may be a fault of the server or of a source.
                (Err(status), _) => expected.is_err() && status.code() == Code::InvalidArgument,
                (Ok((items, summary)), _) => {
                    let may_read = cache != Cache::Only && summary.mode() != v1::Mode::ViewOnly;
                    items == agreed.get_or_insert_with(|| items.clone()) && (may_read || summary.source_requests == 0)
                }
            };
            if !is_right {
                let (explained, Query { text, context, .. }) = (explain(&mut self.client, query, cache).await, query);
                panic!(
                    "{world}\n{explained}\nquery {text}\ncontext {context:?}, cache {cache:?}\n\
                     reference {expected:?}\nexpected {agreed:?}\nreceived {answer:?}"
                );
            }
            match answer {
                Ok((_, summary)) if has_items && cache == Cache::Off => {
                    self.coverage.note_traffic(&query.text, &summary, &world.tables)
                }
                Ok((_, summary)) if has_items && cache == Cache::Prefer => {
                    self.coverage.note(summary.mode().label(), true)
                }
                _ => {}
            }
        }
    }
}

async fn explain(client: &mut MediatorClient<Channel>, query: &Query, cache: Cache) -> String {
    let explained = client.explain(v1::ExplainRequest { query: Some(request(query, cache)), analyze: false }).await;
    explained.map_or_else(|status| status.to_string(), |response| response.into_inner().text)
}
