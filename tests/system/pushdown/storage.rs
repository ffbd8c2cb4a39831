//! The ways to store a table that must not change an answer: collations, types of text, indexes and engines.

use fastrand::Rng;
use xweir_test_databases::{Database, Kind};

use super::values::Type;
use crate::property::Dice;

const LATIN1: &str = "character set latin1";

#[derive(Clone, Copy)]
enum Collations {
    Default,
    CaseBlind,
    /// Each column has its own, so that a join's two sides disagree.
    Mixed,
    /// One of any kind for all columns, so that joins can use indexes.
    Same(&'static str),
}

#[derive(Clone, Copy)]
pub struct Storage {
    pub kind: Kind,
    is_mariadb: bool,
    collations: Collations,
}

/// How one column is declared.
pub struct Declaration {
    pub sql_type: &'static str,
    pub collation: &'static str,
    pub is_indexed: bool,
}

/// What a new database needs. With so few rows, PostgreSQL would use no index by itself.
pub fn prepare(database: &Database) {
    if database.kind() == Kind::Postgres {
        let collation = "create collation blind (provider = icu, locale = 'und-u-ks-level1', deterministic = false)";
        database.execute(&format!("{collation}; alter database {} set enable_seqscan = off", database.name())).unwrap();
    }
}

impl Storage {
    pub fn draw(database: &Database, seed: usize, rng: &mut Rng) -> Storage {
        let mut storage =
            Storage { kind: database.kind(), is_mariadb: database.is_mariadb(), collations: Collations::Default };
        let same = Collations::Same(rng.pick(&storage.all_collations()));
        storage.collations = [Collations::Default, Collations::CaseBlind, Collations::Mixed, same, same][seed % 5];
        storage
    }

    fn blind_collations(self) -> &'static [&'static str] {
        match self.kind {
            Kind::Sqlite => &["collate nocase", "collate nocase", "collate backwards"],
            Kind::Postgres => &["collate blind"],
            Kind::Mysql => &["collate utf8mb4_general_ci", "collate utf8mb4_general_ci", LATIN1],
        }
    }

    fn all_collations(self) -> Vec<&'static str> {
        let others: &[_] = match self.kind {
            Kind::Sqlite => &["", "collate rtrim"],
            Kind::Postgres => &["", "collate \"C\""],
            Kind::Mysql if self.is_mariadb => &[
                "collate utf8mb4_bin",
                "collate utf8mb4_unicode_ci",
                "collate utf8mb4_nopad_bin",
                "collate utf8mb4_uca1400_ai_ci",
            ],
            Kind::Mysql => &["", "collate utf8mb4_bin", "collate utf8mb4_unicode_ci", "collate utf8mb4_0900_bin"],
        };
        [self.blind_collations(), others].concat()
    }

    pub fn declare(self, of: Type, rng: &mut Rng) -> Declaration {
        let collation = match self.collations {
            _ if !of.is_text() => "",
            Collations::Default => "",
            Collations::CaseBlind => rng.pick(self.blind_collations()),
            Collations::Mixed => rng.pick(&self.all_collations()),
            Collations::Same(collation) => collation,
        };
        let sql_type = match (of, self.kind) {
            (Type::Text, Kind::Mysql) => rng.pick(&["text", "text", "varchar(30)", "varchar(30)", "mediumtext"]),
            (Type::Code, Kind::Mysql) => rng.pick(&["varchar(20)", "char(6)"]),
            _ => of.sql(self.kind),
        };
        Declaration { sql_type, collation, is_indexed: rng.chance(45) }
    }

    /// What follows the columns in `create table`.
    pub fn table_options(self, rng: &mut Rng) -> &'static str {
        match self.kind {
            Kind::Mysql if self.is_mariadb => rng.pick(&["", "", "", "engine = Aria", "engine = MyISAM"]),
            Kind::Mysql => rng.pick(&["", "", "", "engine = MyISAM"]),
            _ => "",
        }
    }

    pub fn index_sql(self, table: &str, column: &str, declaration: &Declaration) -> String {
        let prefix = if self.kind == Kind::Mysql && declaration.sql_type.ends_with("text") { "(3)" } else { "" };
        format!("create index {table}_{column} on {table} ({column}{prefix});\n")
    }

    pub fn analyze_sql(self, table: &str) -> String {
        format!("analyze {}{table};\n", if self.kind == Kind::Mysql { "table " } else { "" })
    }
}

impl Declaration {
    /// Whether the column gives the text back as it was put in.
    pub fn keeps(&self, text: &str) -> bool {
        // MySQL's latin1 is Windows-1252, where the euro sign sorts before the accented letters.
        let has_letters = self.collation != LATIN1 || text.chars().all(|c| c <= 'ÿ' || c == '€');
        has_letters && !(self.sql_type.starts_with("char") && text.ends_with(' '))
    }
}
