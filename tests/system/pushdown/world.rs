//! One seed's sources and virtual views, kept alike in the databases and in the reference.

use std::fmt;

use xweir_query::Query;
use xweir_test_databases::{Database, Kind, Server};

use super::expressions::Draw;
use super::paths::Path;
use super::shape::{Document, Field, Shape};
use super::storage::{self, Storage};
use super::tables::{self, Table, escape};
use super::values::Type;
use crate::harness::Home;
use crate::property::{Dice, Documents};

const FILE: &str = "files/list.xml";

/// Where the sources `db`, `other` and `files` live. Each world replaces what is in them.
pub struct Sources {
    pub home: Home,
    db: Database<'static>,
    other: Database<'static>,
}

impl Sources {
    pub fn new(kind: Kind) -> Sources {
        let [db, other] = [(); 2].map(|()| Server::shared(kind).create("").unwrap());
        [&db, &other].into_iter().for_each(storage::prepare);
        let home = Home::new();
        home.write(FILE, "<list/>");
        Sources { home, db, other }
    }

    pub fn arguments(&self) -> [String; 3] {
        [format!("db={}", self.db.url()), format!("other={}", self.other.url()), "files=files".into()]
    }

    fn execute(&self, source: &str, script: &str) {
        if source == "db" { &self.db } else { &self.other }.execute(script).unwrap();
    }
}

pub struct World<'a> {
    sources: &'a Sources,
    seed: usize,
    pub tables: Vec<Table>,
    file: String,
    /// Each with its definition.
    pub virtual_views: Vec<(String, Document)>,
    pub stored_views: Vec<(String, String)>,
    pub reference: Documents,
}

impl<'a> World<'a> {
    pub fn new(sources: &'a Sources, seed: usize, draw: &mut Draw) -> World<'a> {
        let storage = Storage::draw(&sources.db, seed, &mut draw.rng);
        let tables = tables::draw(storage, seed % 4 == 3, &mut draw.rng);
        for source in ["db", "other"] {
            let inside = tables.iter().filter(|table| table.source == source);
            sources.execute(source, &inside.map(Table::create_sql).collect::<String>());
        }
        let file = draw_file(draw);
        sources.home.write(FILE, &file);
        let mut reference = Documents::default();
        reference.set(FILE, &file);
        tables.iter().for_each(|table| reference.set(&table.uri(), &table.xml()));
        let mut world = World { sources, seed, tables, file, virtual_views: vec![], stored_views: vec![], reference };
        for name in ["v0", "v1"] {
            // A view that fails as a whole would leave every query on it without a reference.
            while {
                world.virtual_views.push(draw.virtual_view(name, &world.tables_of("db")));
                !world.build_views()
            } {
                world.virtual_views.pop();
            }
        }
        world
    }

    /// Whether the reference could work out all virtual views.
    fn build_views(&mut self) -> bool {
        self.virtual_views.iter().all(|(definition, document)| {
            let built = self.reference.answer(&Query::new(&format!("document {{ {definition} }}")));
            built.map(|items| self.reference.set(&document.uri, &items[0])).is_ok()
        })
    }

    /// Edits a row of one table, unless that would make a virtual view fail.
    pub fn edit(&mut self, draw: &mut Draw) {
        let at = draw.rng.usize(..self.tables.len());
        let before = self.tables[at].rows.clone();
        self.tables[at].edit(&mut draw.rng);
        if !self.show_to_reference(at) {
            self.tables[at].rows = before;
            assert!(self.show_to_reference(at));
        }
        self.sources.execute(self.tables[at].source, &self.tables[at].fill_sql());
    }

    fn show_to_reference(&mut self, table: usize) -> bool {
        self.reference.set(&self.tables[table].uri(), &self.tables[table].xml());
        self.build_views()
    }

    pub fn tables_of(&self, source: &str) -> Vec<Document> {
        self.tables.iter().filter(|table| table.source == source).map(Table::document).collect()
    }

    /// Gives a path two more chances to select something, since little can go wrong on no rows.
    pub fn seldom_empty(&self, mut draw: impl FnMut() -> Path) -> Path {
        let selects = |path: &Path| {
            self.reference.answer(&Query::new(&format!("exists({path})"))).is_ok_and(|items| items == ["true"])
        };
        std::iter::repeat_with(&mut draw).take(2).find(selects).unwrap_or_else(draw)
    }

    /// A table of `db`, or a virtual view.
    pub fn subject(&self, draw: &mut Draw, percent_views: u32) -> Document {
        if draw.chance(percent_views) { draw.pick(&self.virtual_views).1 } else { draw.pick(&self.tables_of("db")) }
    }

    /// The file, or the table of the second database.
    pub fn stranger(&self, draw: &mut Draw) -> Document {
        let fields = vec![
            Field { has_blanks: true, ..Field::new("@about", Type::Digits) },
            Field { repeats: true, ..Field::new("word", Type::Text) },
            Field::new("price", Type::Decimal),
        ];
        let file = Document { uri: FILE.into(), root: "list", children: vec![Shape::new("want", fields)] };
        if draw.chance(55) { file } else { self.tables_of("other").remove(0) }
    }
}

fn draw_file(draw: &mut Draw) -> String {
    let wants = 0..draw.rng.usize(2..7);
    let want = |_| {
        let about = if draw.chance(15) { "x" } else { draw.sample(Type::Digits) };
        let words = 0..draw.rng.usize(..3);
        let words: String = words.map(|_| format!("<word>{}</word>", escape(draw.sample(Type::Text)))).collect();
        format!("<want about=\"{about}\">{words}<price>{}</price></want>", draw.sample(Type::Decimal))
    };
    format!("<list>{}</list>", wants.map(want).collect::<String>())
}

/// All that it takes to repeat a failure by hand.
impl fmt::Display for World<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for table in &self.tables {
            write!(f, "-- {}\n{}", table.uri(), table.create_sql())?;
        }
        writeln!(f, "-- {FILE}\n{}", self.file)?;
        for (definition, document) in &self.virtual_views {
            writeln!(f, "-- virtual view {}\n{definition}", document.uri)?;
        }
        for (name, definition) in &self.stored_views {
            writeln!(f, "-- stored view {name}\n{definition}")?;
        }
        write!(f, "-- XWEIR_SEED={} XWEIR_CASES={}", self.seed, super::QUERIES_PER_WORLD)
    }
}
