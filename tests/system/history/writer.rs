//! Puts the ledgers into files or tables, and commits their changes there.

use xweir_test_databases::{Database, Kind, Session, Shelf};

use super::ledger::{BRANCHES, COLUMNS, Change, FIRST_WESTERN, Ledger, Row};

fn region(branch: i64) -> &'static str {
    if branch < FIRST_WESTERN { "east" } else { "west" }
}

pub fn create_files(files: &Shelf, ledgers: &[Ledger]) {
    let row = |id| format!("<row><id>{id}</id><region>{}</region></row>", region(id));
    files.put("branch.xml", format!("<branch>{}</branch>", (0..BRANCHES).map(row).collect::<String>()).as_bytes());
    ledgers.iter().for_each(|ledger| files.put(&file(ledger), ledger.xml().as_bytes()));
}

fn file(ledger: &Ledger) -> String {
    format!("account/{}.xml", ledger.number)
}

pub fn tables(kind: Kind, ledgers: &[Ledger]) -> String {
    let branches: Vec<_> = (0..BRANCHES).map(|id| format!("({id}, '{}')", region(id))).collect();
    let accounts: Vec<_> = ledgers.iter().flat_map(Ledger::rows).map(tuple).collect();
    format!(
        "{}
         create table branch (id integer primary key, region varchar(4));
         create table account (id integer primary key, {} integer);
         insert into branch values {};
         insert into account values {}",
        // Otherwise nothing could be committed while a query reads.
        if kind == Kind::Sqlite { "pragma journal_mode = wal;" } else { "" },
        COLUMNS[1..].join(" integer, "),
        branches.join(", "),
        accounts.join(", ")
    )
}

fn literal(value: Option<i64>) -> String {
    value.map_or("null".into(), |value| value.to_string())
}

fn tuple(row: Row) -> String {
    format!("({})", row.map(literal).join(", "))
}

/// `None` for an update of a row that the same transaction goes on to delete.
fn statement(ledger: &Ledger, change: &Change) -> Option<String> {
    Some(match *change {
        Change::Insert(id) => format!("insert into account values {}", tuple(ledger.row(id)?)),
        Change::Delete(id) => format!("delete from account where id = {id}"),
        Change::Update(id) => {
            let values = COLUMNS.iter().zip(ledger.row(id)?).skip(1);
            let values: Vec<_> = values.map(|(name, value)| format!("{name} = {}", literal(value))).collect();
            format!("update account set {} where id = {id}", values.join(", "))
        }
    })
}

pub enum Writer<'a> {
    Files(&'a Shelf),
    /// Each commit also leaves a file beside the ledger's empty, half written or gone.
    FilesAndBadOnes(&'a Shelf),
    Tables {
        session: Box<Session>,
        begin: &'static str,
    },
}

impl Writer<'_> {
    /// The connection stays open, since a database may publish its statistics only as a session ends.
    pub fn connect(database: &Database) -> Self {
        let begin = if database.kind() == Kind::Sqlite { "begin immediate" } else { "begin" };
        Writer::Tables { session: Box::new(database.connect().unwrap()), begin }
    }

    pub fn commit(&mut self, ledger: &Ledger, changes: &[Change]) {
        match self {
            Writer::Files(files) => files.put(&file(ledger), ledger.xml().as_bytes()),
            Writer::FilesAndBadOnes(files) => {
                let (xml, upload) = (ledger.xml(), format!("account/{}-upload.xml", ledger.number));
                match ledger.commits % 3 {
                    0 => files.remove(&upload),
                    1 => files.put(&upload, b""),
                    _ => files.put(&upload, &xml.as_bytes()[..xml.len() / 2]),
                }
                files.put(&file(ledger), xml.as_bytes());
            }
            Writer::Tables { session, begin } => {
                let mut execute = |sql: &str| session.execute(sql).unwrap();
                execute(begin);
                changes.iter().filter_map(|change| statement(ledger, change)).for_each(|sql| execute(&sql));
                execute("commit");
            }
        }
    }
}
