//! The sources, on disk and as the reference sees them.

use std::collections::BTreeMap;

use xweir_query::Query;
use xweir_test_databases::{Container, Database, Shelf};

use super::draw::{Draw, Path};
use crate::harness::Home;
use crate::property::{Dice, Documents};

pub const FILES: [&str; 4] = ["d/0.xml", "d/sub/1.xml", "d/sub/2.xml", "d/z.xml"];

pub struct World<'a> {
    home: &'a Home,
    /// The source `d`.
    files: Shelf,
    /// Whether some edits leave a file bad, for the source to skip.
    has_bad_files: bool,
    /// One with a change feed. Without one, the table is in SQLite.
    database: Option<Database<'a>>,
    documents: Documents,
    /// The XML of the table's rows, by their ids.
    rows: BTreeMap<u32, String>,
}

impl<'a> World<'a> {
    pub fn new(home: &'a Home, container: Container, database: Option<Database<'a>>) -> World<'a> {
        let files = Shelf::new(home.path("d"), container);
        files.put(&FILES[0][2..], b"<r/>");
        match &database {
            Some(database) => {
                drop(database.execute("create table t (id integer primary key, b text, c text)").unwrap())
            }
            None => home.sql("t.db", "create table t (id integer primary key, b, c text collate nocase)"),
        }
        World { home, files, has_bad_files: false, database, documents: Documents::default(), rows: BTreeMap::new() }
    }

    pub fn with_bad_files(self) -> World<'a> {
        World { has_bad_files: true, ..self }
    }

    pub fn has_feed(&self) -> bool {
        self.database.is_some()
    }

    pub fn sources(&self) -> [String; 2] {
        let url = self.database.as_ref().map_or("sqlite:t.db".into(), |database| database.url() + "?changes=feed");
        let options = if self.has_bad_files { "bad_files=skip" } else { "" };
        [format!("d={}", self.files.url(options)), format!("db={url}")]
    }

    pub fn edit_file(&mut self, uri: &'static str, draw: &mut Draw) {
        let name = &uri["d/".len()..];
        if FILES[..2].contains(&uri) || !draw.chance(30) {
            let xml = draw.document();
            self.files.put(name, xml.as_bytes());
            self.documents.set(uri, &xml);
            return;
        }
        self.documents.remove(uri);
        if self.has_bad_files && draw.chance(70) {
            let xml = draw.document();
            self.files.put(name, &xml.as_bytes()[..draw.rng.usize(..xml.len())]);
        } else {
            self.files.remove(name);
        }
    }

    /// In SQLite, `b` has no type, and `c` is text that ignores case. With a feed, most rows stay as they are.
    pub fn edit_table(&mut self, draw: &mut Draw) {
        let mut sql = String::from("begin;");
        let touched: Vec<u32> = (1..12).filter(|_| !self.has_feed() || draw.chance(30)).collect();
        for id in &touched {
            sql += &format!("delete from t where id = {id};");
            self.rows.remove(id);
        }
        for id in touched.into_iter().filter(|_| draw.rng.bool()).collect::<Vec<_>>() {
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
            self.rows.insert(id, format!("<row><id>{id}</id>{}{}</row>", element("b", b), element("c", c)));
        }
        sql += "commit";
        match &self.database {
            Some(database) => drop(database.execute(&sql).unwrap()),
            None => self.home.sql("t.db", &sql),
        }
        self.documents.set("db/t", &format!("<t>{}</t>", String::from_iter(self.rows.values().map(String::as_str))));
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
