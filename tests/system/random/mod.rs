//! The property test: whatever the documents, views, indexes and edits, every cache mode gives the plain plan's answer.
//!
//! The reference is the engine with no rewrite, no view and no adapter, on XML that this test makes itself.
//! `XWEIR_CASES` and `XWEIR_SEED` change the run.

mod draw;
mod world;

use std::collections::BTreeMap;

use tonic::transport::Channel;
use tonic::{Code, Status};
use xweir_proto::v1::admin_client::AdminClient;
use xweir_proto::v1::mediator_client::MediatorClient;
use xweir_proto::v1::{self, Cache};
use xweir_query::{Query, rules};
use xweir_test_databases::{Container, Kind, Server as Engine};

use draw::{Draw, Path};
use world::{FILES, World};

use crate::harness::Home;
use crate::property::{Dice, ask, request, setting};

const QUERIES_PER_WORLD: usize = 20;

const CASES: usize = 2000;
/// Where only the way to the files differs.
const FEWER_CASES: usize = 600;

#[tokio::test]
async fn every_mode_gives_the_answer_of_the_plain_plan() {
    let home = Home::new();
    compare_modes(&home, World::new(&home, Container::Folder, None), CASES).await;
}

#[tokio::test]
async fn so_it_does_where_files_are_read_in_runs() {
    let home = Home::new().with_runs_of("40");
    compare_modes(&home, World::new(&home, Container::Folder, None), CASES).await;
}

#[tokio::test]
async fn so_it_does_with_overlays() {
    let (home, engine) = (Home::new(), Engine::new(Kind::Postgres, &["wal_level=logical"]).unwrap());
    compare_modes(&home, World::new(&home, Container::Folder, Some(engine.create("").unwrap())), CASES).await;
}

#[tokio::test]
async fn so_it_does_while_bad_files_come_and_go() {
    let home = Home::new().with_runs_of("200");
    compare_modes(&home, World::new(&home, Container::Folder, None).with_bad_files(), FEWER_CASES).await;
}

#[tokio::test]
async fn so_it_does_in_a_zip_with_bad_files() {
    let home = Home::new();
    compare_modes(&home, World::new(&home, Container::Zip, None).with_bad_files(), FEWER_CASES).await;
}

#[tokio::test]
async fn so_it_does_in_a_packed_tar_that_is_read_in_runs() {
    let home = Home::new().with_runs_of("40");
    compare_modes(&home, World::new(&home, Container::PackedTar, None), FEWER_CASES).await;
}

#[tokio::test]
async fn so_it_does_in_a_bucket() {
    let home = Home::new();
    compare_modes(&home, World::new(&home, Container::Bucket, None), FEWER_CASES).await;
}

#[tokio::test]
async fn so_it_does_in_a_bucket_with_bad_files() {
    let home = Home::new().with_runs_of("200");
    compare_modes(&home, World::new(&home, Container::Bucket, None).with_bad_files(), FEWER_CASES).await;
}

async fn compare_modes(home: &Home, world: World<'_>, usual_cases: usize) {
    let (cases, first_seed) = (setting("XWEIR_CASES", usual_cases), setting("XWEIR_SEED", 0));
    let server = home.serve(&world.sources().each_ref().map(String::as_str));
    let channel = crate::grpc::channel(&server).await;
    let (client, admin) = (MediatorClient::new(channel.clone()), AdminClient::new(channel));
    let mut checker = Checker { world, client, admin, seen: BTreeMap::new() };
    for seed in first_seed..first_seed + cases.div_ceil(QUERIES_PER_WORLD) {
        checker.run_seed(seed).await;
    }
    checker.assert_coverage(cases);
}

/// What one seed has stored.
struct Stored {
    /// Each with its definition.
    views: Vec<(String, String)>,
    /// Those that the views were drawn around.
    paths: Vec<Path>,
    /// That of the view `totals`, if there is one.
    grouped: Option<Path>,
}

struct Case {
    query: String,
    /// The same for the reference, which knows no view by name.
    plain: String,
    /// Those that it may read.
    paths: Vec<Path>,
}

impl Case {
    /// Whether a database may be given more than a pattern: by the query, or by a view whose definition stands in it.
    fn may_be_narrowed_by_a_database(&self, stored: &Stored) -> bool {
        let definitions = stored.views.iter().map(|view| &view.1).filter(|text| self.plain.contains(*text));
        definitions.chain([&self.query]).any(|text| {
            let rewrites = Query::new(text).compile(None).unwrap().rewrites;
            rewrites.contains(&"send_keys") || rewrites.contains(&"push_loops")
        })
    }
}

fn draw_case(Stored { views, paths, grouped }: &Stored, draw: &mut Draw) -> Case {
    let [p, q] = [(); 2].map(|()| (draw.pick(paths), draw.chance(35)));
    let [p, q] = [p, q].map(|(path, is_new)| if is_new { draw.path() } else { draw.near(path) });
    let (mut query, mut plain) = (draw.query(&p, &q), None);
    if let Some(grouped) = grouped.as_ref().filter(|_| draw.chance(25)) {
        query = draw.aggregate(grouped, false);
    }
    if let Some((name, definition)) =
        draw.rng.choice(views).filter(|view| draw.chance(12) && !view.1.starts_with("declare"))
    {
        let tail = draw.pick(&["", "[2]", "/b", "/.."]);
        query = format!("({definition}){tail}");
        if draw.rng.bool() {
            (query, plain) = (format!("doc('{name}')/*{tail}"), Some(format!("document {{ {definition} }}/*{tail}")));
        }
    }
    Case { plain: plain.unwrap_or_else(|| query.clone()), query, paths: [&[p, q], &paths[..]].concat() }
}

struct Checker<'a> {
    world: World<'a>,
    client: MediatorClient<Channel>,
    admin: AdminClient<Channel>,
    /// How often each mode and each rule came up.
    seen: BTreeMap<&'static str, usize>,
}

impl Checker<'_> {
    async fn run_seed(&mut self, seed: usize) {
        let draw = &mut Draw { rng: fastrand::Rng::with_seed(seed as u64), words: [0, 0, 4, 25][seed % 4] };
        FILES.into_iter().for_each(|uri| self.world.edit_file(uri, draw));
        self.world.edit_table(draw);
        let stored = self.create_views(seed, draw).await;
        if !seed.is_multiple_of(5) {
            self.create_indexes(seed, &stored, draw).await;
        }
        for _ in 0..QUERIES_PER_WORLD {
            match draw.rng.u32(..20) {
                0 => self.world.edit_table(draw),
                1 => self.world.edit_file(draw.pick(&FILES), draw),
                2..5 if self.world.has_feed() => self.world.edit_table(draw),
                _ => {}
            }
            let case = draw_case(&stored, draw);
            let context = format!("seed {seed}\nviews {:#?}\nquery {}", stored.views, case.query);
            self.check(&case, &stored, draw.pick(&[Cache::Only, Cache::Auto]), &context).await;
        }
        for (name, _) in stored.views {
            self.admin.drop_view(v1::ViewName { name }).await.unwrap();
        }
    }

    async fn create_views(&mut self, seed: usize, draw: &mut Draw) -> Stored {
        let (mut paths, mut views) = (vec![draw.path()], Vec::new());
        for number in 0..draw.rng.usize(1..5) {
            let path = if draw.chance(60) { draw.near(paths[0].clone()) } else { draw.path() };
            let query = if draw.chance(15) { draw.query(&path, &paths[0]) } else { path.to_string() };
            let name = format!("v{number}");
            let request = v1::CreateViewRequest { name: name.clone(), query: query.clone(), ..Default::default() };
            match self.admin.create_view(request).await {
                Ok(_) => views.push((name, query)),
                Err(refusal) => {
                    let may_fail = self.world.reference(&query).is_none()
                        || self.world.may_stop_before_an_error(&query, [&path, &paths[0]]);
                    assert!(may_fail, "seed {seed}: the view {query} failed: {refusal}");
                }
            }
            paths.push(path);
        }
        let mut grouped = None;
        if draw.chance(50) {
            let query = draw.aggregate(&paths[0], true);
            let request = v1::CreateViewRequest { name: "totals".into(), query: query.clone(), ..Default::default() };
            match self.admin.create_view(request).await {
                Ok(_) => {
                    views.push(("totals".into(), query));
                    grouped = Some(paths[0].clone());
                }
                Err(refusal) => {
                    assert!(self.world.reference(&query).is_none(), "seed {seed}: {query} failed: {refusal}")
                }
            }
        }
        Stored { views, paths, grouped }
    }

    async fn create_indexes(&mut self, seed: usize, stored: &Stored, draw: &mut Draw) {
        for (view, _) in stored.views.iter().flat_map(|view| [view; 4]) {
            let request = v1::IndexName { view: view.clone(), path: draw.index_path().into() };
            if let Err(refusal) = self.admin.create_index(request).await {
                // A view of attributes has no document.
                let may_fail = refusal.code() == Code::AlreadyExists || refusal.message().contains("attribute");
                assert!(may_fail, "seed {seed}: {refusal}");
            }
        }
    }

    /// Compares the cache off with the reference, and then the cache preferred and the mode `third` with the cache off.
    async fn check(&mut self, case: &Case, stored: &Stored, third: Cache, context: &str) {
        let (query, expected) = (Query::new(&case.query), self.world.reference(&case.plain));
        let uncached = ask(&mut self.client, &query, Cache::Off).await;
        let uncached = uncached.map(|(items, _)| items).map_err(|status| status.code());
        let rewrites = query.compile(None).unwrap().rewrites;
        // A rewrite may spare a query an error, but then every mode must, unless a database has left the row out.
        let may_fail_or_not = expected.is_none() && case.may_be_narrowed_by_a_database(stored);
        let agrees = expected.is_none_or(|expected| uncached == Ok(expected))
            || (uncached.is_err() && self.world.may_stop_before_an_error(&case.query, &case.paths));
        let is_own_fault = uncached.as_ref().is_err_and(|code| *code != Code::InvalidArgument);
        assert!(agrees && !is_own_fault, "{context}\ncache off gave {uncached:?}");
        self.note("an error", uncached.is_err());
        rewrites.into_iter().for_each(|rule| self.note(rule, true));

        if self.world.has_feed() && case.query.contains("db/t") {
            let explain = v1::ExplainRequest { query: Some(request(&query, Cache::Prefer)), analyze: false };
            let explained = self.client.explain(explain).await;
            self.note("an overlay", explained.is_ok_and(|explained| explained.get_ref().text.contains("laid over it")));
        }

        // The later runs of a query that views answer alone are on trial.
        for cache in [Cache::Prefer, third] {
            let answer = ask(&mut self.client, &query, cache).await;
            let is_refused = answer.as_ref().is_err_and(|status| status.code() == Code::FailedPrecondition);
            let is_opposite = match &answer {
                Ok(_) => uncached.is_err(),
                Err(status) => uncached.is_ok() && status.code() == Code::InvalidArgument,
            };
            if (cache == Cache::Only && is_refused) || (may_fail_or_not && is_opposite) {
                continue;
            }
            assert_eq!(
                answer.as_ref().map(|answer| &answer.0).map_err(Status::code),
                uncached.as_ref().map_err(|code| *code),
                "{context}\n{cache:?} {answer:?}"
            );
            if let Ok((items, summary)) = answer {
                let may_read = cache != Cache::Only && summary.mode() != v1::Mode::ViewOnly;
                assert!(may_read || summary.source_requests == 0, "{context}");
                self.note("an index", !summary.indexes.is_empty());
                self.note(
                    "a roll-up",
                    summary.views == ["totals"] && !stored.views.iter().any(|it| case.plain.contains(&it.1)),
                );
                self.note(summary.mode().label(), cache == Cache::Prefer && !items.is_empty());
            }
        }
    }

    fn note(&mut self, what: &'static str, is_seen: bool) {
        *self.seen.entry(what).or_default() += usize::from(is_seen);
    }

    /// Right answers prove nothing if no view, index or rule had a part in them.
    fn assert_coverage(&self, cases: usize) {
        let seen = &self.seen;
        println!("{cases} cases: {seen:#?}");
        let count = |what: &str| seen.get(what).copied().unwrap_or(0);
        for mode in ["view_only", "view_plus_source", "source_only"] {
            assert!(count(mode) * 15 >= cases, "{mode} gave items in only {} of {cases} cases", count(mode));
        }
        assert!(!self.world.has_feed() || count("an overlay") * 200 >= cases, "overlays are rare: {seen:#?}");
        assert!(count("an index") * 30 >= cases, "indexes are rare: {seen:#?}");
        // The rarest rules need a full run to come up.
        if cases >= CASES {
            let is_common = |what| count(what) * 400 >= cases;
            assert!(rules::names().chain(["an error", "a roll-up"]).all(is_common), "something is rare: {seen:#?}");
        }
    }
}
