//! The sources, on disk and as the reference sees them.

use xweir_query::Query;

use super::draw::{Draw, Path};
use crate::harness::Home;
use crate::property::{Dice, Documents};

pub const SOURCES: [&str; 2] = ["d=d", "db=sqlite:t.db"];
pub const FILES: [&str; 4] = ["d/0.xml", "d/sub/1.xml", "d/sub/2.xml", "d/z.xml"];

pub struct World<'a> {
    home: &'a Home,
    documents: Documents,
}

impl<'a> World<'a> {
    pub fn new(home: &'a Home) -> World<'a> {
        home.write(FILES[0], "<r/>");
        home.sql("t.db", "create table t (id integer primary key, b, c text collate nocase)");
        World { home, documents: Documents::default() }
    }

    pub fn edit_file(&mut self, uri: &'static str, draw: &mut Draw) {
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
    pub fn edit_table(&mut self, draw: &mut Draw) {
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
    pub fn may_stop_before_an_error<'p>(&self, query: &str, paths: impl IntoIterator<Item = &'p Path>) -> bool {
        (query.contains("exists(") || query.contains("some $x"))
            && paths.into_iter().any(|path| self.reference(&path.to_string()).is_none())
    }

    /// `None` if it fails.
    pub fn reference(&self, query: &str) -> Option<Vec<String>> {
        self.documents.answer(&Query::new(query)).ok()
    }
}
