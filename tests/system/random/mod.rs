//! The property test: whatever the documents, views, indexes and edits, every cache mode gives the plain plan's answer.
//!
//! The reference is the engine with no rewrite, no view and no adapter, on XML that this test makes itself.
//! `XWEIR_CASES` and `XWEIR_SEED` change the run.

mod draw;

use std::collections::BTreeMap;

use tonic::{Code, Status};
use xweir_proto::v1::admin_client::AdminClient;
use xweir_proto::v1::mediator_client::MediatorClient;
use xweir_proto::v1::{self, Cache};
use xweir_query::{Query, rules};

use draw::{Draw, Path};

use crate::harness::Home;
use crate::property::{Dice, Documents, ask, setting};

const FILES: [&str; 4] = ["d/0.xml", "d/sub/1.xml", "d/sub/2.xml", "d/z.xml"];
const QUERIES_PER_WORLD: usize = 20;

/// The sources, on disk and as the reference sees them.
struct World<'a> {
    home: &'a Home,
    documents: Documents,
}

impl World<'_> {
    fn edit_file(&mut self, uri: &'static str, draw: &mut Draw) {
        if !FILES[..2].contains(&uri) && draw.chance(30) {
            if self.documents.remove(uri) {
                std::fs::remove_file(self.home.path(uri)).unwrap();
            }
        } else {
            let xml = draw.document();
            self.home.write(uri, &xml);
            self.documents.set(uri, &xml);
        }
    }

    /// `b` has no type, and `c` is text that ignores case.
    fn edit_table(&mut self, draw: &mut Draw) {
        let (mut sql, mut xml) = (String::from("begin; delete from t;"), String::from("<t>"));
        for id in (1..12).filter(|_| draw.rng.bool()).collect::<Vec<_>>() {
            let [b, c] = [(); 2].map(|()| draw.chance(80).then(|| draw.value()));
            let literal = |value: Option<&str>| value.map_or("null".into(), |value| format!("'{value}'"));
            let as_number = b.filter(|value| ["1", "2", "2.5", "10"].contains(value) && draw.rng.bool());
            sql += &format!(
                "insert into t values ({id}, {}, {});",
                as_number.map_or(literal(b), String::from),
                literal(c)
            );
            let element = |name, value: Option<&str>| {
                value.map(|value| format!("<{name}>{}</{name}>", value.replace('&', "&amp;"))).unwrap_or_default()
            };
            xml += &format!("<row><id>{id}</id>{}{}</row>", element("b", b), element("c", c));
        }
        self.home.sql("t.db", &(sql + "commit"));
        self.documents.set("db/t", &(xml + "</t>"));
    }

    /// The plain plan's `exists` may stop before an error in a path, as XQuery allows, where a scan reads on.
    fn may_stop_before_an_error<'p>(&self, query: &str, paths: impl IntoIterator<Item = &'p Path>) -> bool {
        (query.contains("exists(") || query.contains("some $x"))
            && paths.into_iter().any(|path| self.reference(&path.to_string()).is_none())
    }

    fn reference(&self, query: &str) -> Option<Vec<String>> {
        self.documents.answer(&Query::new(query)).ok()
    }
}

#[tokio::test]
async fn every_mode_gives_the_answer_of_the_plain_plan() {
    compare_modes(Home::new()).await;
}

#[tokio::test]
async fn so_it_does_where_files_are_read_in_runs() {
    compare_modes(Home::new().with_runs_of("40")).await;
}

async fn compare_modes(home: Home) {
    let (cases, first_seed) = (setting("XWEIR_CASES", 2000), setting("XWEIR_SEED", 0));
    let mut world = World { home: &home, documents: Documents::default() };
    home.write(FILES[0], "<r/>");
    home.sql("t.db", "create table t (id integer primary key, b, c text collate nocase)");
    let server = home.serve(&["d=d", "db=sqlite:t.db"]);
    let channel = crate::grpc::channel(&server).await;
    let (mut client, mut admin) = (MediatorClient::new(channel.clone()), AdminClient::new(channel));
    let mut seen: BTreeMap<&str, usize> = BTreeMap::new();

    for seed in first_seed..first_seed + cases / QUERIES_PER_WORLD {
        let mut draw = Draw { rng: fastrand::Rng::with_seed(seed as u64), words: [0, 0, 4, 25][seed % 4] };
        FILES.into_iter().for_each(|uri| world.edit_file(uri, &mut draw));
        world.edit_table(&mut draw);
        let (mut paths, mut views) = (vec![draw.path()], Vec::new());
        for number in 0..draw.rng.usize(1..5) {
            let path = if draw.chance(60) { draw.near(paths[0].clone()) } else { draw.path() };
            let query = if draw.chance(15) { draw.query(&path, &paths[0]) } else { path.to_string() };
            let request =
                v1::CreateViewRequest { name: format!("v{number}"), query: query.clone(), ..Default::default() };
            match admin.create_view(request).await {
                Ok(view) => views.push((view.into_inner().name, query)),
                Err(refusal) => {
                    assert!(
                        world.reference(&query).is_none() || world.may_stop_before_an_error(&query, [&path, &paths[0]]),
                        "seed {seed}: the view {query} failed: {refusal}"
                    )
                }
            }
            paths.push(path);
        }

        for (view, _) in views.iter().flat_map(|view| [view; 4]).filter(|_| seed % 5 > 0) {
            let created =
                admin.create_index(v1::IndexName { view: view.clone(), path: draw.index_path().into() }).await;
            // A view of attributes has no document.
            assert!(
                created.as_ref().err().is_none_or(
                    |refusal| refusal.code() == Code::AlreadyExists || refusal.message().contains("attribute")
                ),
                "seed {seed}: {created:?}"
            );
        }

        for _ in 0..QUERIES_PER_WORLD {
            match draw.rng.u32(..20) {
                0 => world.edit_table(&mut draw),
                1 => world.edit_file(draw.pick(&FILES), &mut draw),
                _ => {}
            }
            let [p, q] = [(); 2].map(|()| (draw.pick(&paths), draw.chance(35)));
            let [p, q] = [p, q].map(|(path, is_new)| if is_new { draw.path() } else { draw.near(path) });
            let (mut query, mut plain) = (draw.query(&p, &q), None);
            if let Some((name, definition)) =
                draw.rng.choice(&views).filter(|view| draw.chance(12) && !view.1.starts_with("declare"))
            {
                let tail = draw.pick(&["", "[2]", "/b", "/.."]);
                query = format!("({definition}){tail}");
                if draw.rng.bool() {
                    (query, plain) =
                        (format!("doc('{name}')/*{tail}"), Some(format!("document {{ {definition} }}/*{tail}")));
                }
            }
            let context = format!("seed {seed}\nviews {views:#?}\nquery {query}");
            let expected = world.reference(plain.as_ref().unwrap_or(&query));
            let uncached = ask(&mut client, &Query::new(&query), Cache::Off)
                .await
                .map(|answer| answer.0)
                .map_err(|status| status.code());
            // A rewrite may spare a query an error, but then every mode must. Only keys that are sent to a database
            // spare it the rows that a view would have it look at.
            let rewrites = Query::new(&query).compile(None).unwrap().rewrites;
            let may_fail_or_not = expected.is_none() && rewrites.contains(&"send_keys");
            let agrees = expected.is_none_or(|expected| uncached == Ok(expected));
            assert!(
                agrees
                    || (uncached.is_err()
                        && world.may_stop_before_an_error(&query, [&p, &q].into_iter().chain(&paths))),
                "{context}\ncache off gave {uncached:?}"
            );
            *seen.entry("an error").or_default() += usize::from(uncached.is_err());
            // The later runs of a query that views answer alone are on trial.
            for cache in [Cache::Prefer, draw.pick(&[Cache::Only, Cache::Auto])] {
                let answer = ask(&mut client, &Query::new(&query), cache).await;
                let is_refused = answer.as_ref().is_err_and(|status| status.code() == Code::FailedPrecondition);
                if (cache == Cache::Only && is_refused) || (may_fail_or_not && answer.is_ok() != uncached.is_ok()) {
                    continue;
                }
                assert_eq!(
                    answer.as_ref().map(|answer| &answer.0).map_err(Status::code),
                    uncached.as_ref().map_err(|code| *code),
                    "{context}\n{cache:?} {answer:?}"
                );
                if let Ok((items, summary)) = answer {
                    assert!(
                        summary.source_requests == 0 || (summary.mode() != v1::Mode::ViewOnly && cache != Cache::Only),
                        "{context}"
                    );
                    *seen.entry("an index").or_default() += usize::from(!summary.indexes.is_empty());
                    *seen.entry(summary.mode().label()).or_default() +=
                        usize::from(cache == Cache::Prefer && !items.is_empty());
                }
            }
            rewrites.into_iter().for_each(|rule| *seen.entry(rule).or_default() += 1);
        }
        for (name, _) in views {
            admin.drop_view(v1::ViewName { name }).await.unwrap();
        }
    }

    println!("{cases} cases: {seen:#?}");
    let count = |what: &str| seen.get(what).copied().unwrap_or(0);
    for mode in ["view_only", "view_plus_source", "source_only"] {
        assert!(count(mode) * 15 >= cases, "{mode} gave items in only {} of {cases} cases", count(mode));
    }
    assert!(count("an index") * 30 >= cases, "indexes are rare: {seen:#?}");
    assert!(rules::names().chain(["an error"]).all(|what| count(what) * 400 >= cases), "something is rare: {seen:#?}");
}
