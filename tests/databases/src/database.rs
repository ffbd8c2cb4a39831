//! One database of a server, and running scripts in it.

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use rusqlite::fallible_iterator::FallibleIterator;
use rusqlite::types::ValueRef;

use crate::programs::Programs;
use crate::{Kind, Server};

pub struct Database<'a> {
    pub(crate) server: &'a Server,
    pub(crate) name: String,
}

impl Database<'_> {
    pub fn kind(&self) -> Kind {
        self.server.kind
    }

    pub fn is_mariadb(&self) -> bool {
        self.server.is_mariadb()
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The source URL, for the superuser, who has no password.
    pub fn url(&self) -> String {
        match &self.server.programs {
            Some(programs) => self.url_as(programs.superuser),
            None => self.url_as(""),
        }
    }

    /// The source URL for `USER` or `USER:PASSWORD`. SQLite has no users.
    pub fn url_as(&self, user: &str) -> String {
        let port = self.server.port();
        let name = &self.name;
        match self.kind() {
            Kind::Sqlite => format!("sqlite:{}", self.file().display()),
            Kind::Postgres => format!("postgres://{user}@127.0.0.1:{port}/{name}"),
            Kind::Mysql => format!("mysql://{user}@127.0.0.1:{port}/{name}"),
        }
    }

    /// A statement that inserts a row for each number from 1 to `count`. The `values` call that number `n`.
    pub fn insert_numbered(&self, table: &str, values: &str, count: usize) -> String {
        let numbers = match self.kind() {
            Kind::Postgres => format!("generate_series(1, {count}) numbers (n)"),
            Kind::Mysql if self.is_mariadb() => format!("(select seq as n from seq_1_to_{count}) numbers"),
            Kind::Mysql | Kind::Sqlite => format!(
                "(with recursive up (n) as (select 1 union all select n + 1 from up where n < {count}) select n from up) numbers"
            ),
        };
        let allow_depth = self.kind() == Kind::Mysql && !self.is_mariadb();
        let setting = if allow_depth { format!("set cte_max_recursion_depth = {count};") } else { String::new() };
        format!("{setting} insert into {table} select {values} from {numbers};")
    }

    /// Runs a script in a session of its own. Returns a line for each row, with tabs between the values.
    ///
    /// Quoting is the standard's on all kinds: `"name"`, and no escapes with a backslash. SQLite has the
    /// collation `backwards`, which stands for one that only an application knows.
    pub fn execute(&self, script: &str) -> Result<String> {
        match &self.server.programs {
            Some(programs) => self.execute_by_client(programs, script),
            None => self.execute_on_file(script),
        }
        .with_context(|| format!("{:?} refused: {}", self.kind(), &script[..script.floor_char_boundary(2000)]))
    }

    pub(crate) fn file(&self) -> PathBuf {
        self.server.home.join(format!("{}.db", self.name))
    }

    fn execute_by_client(&self, programs: &Programs, script: &str) -> Result<String> {
        let mut command = Command::new(&programs.client[0]);
        command.args(&programs.client[1..]).arg(format!("--port={}", self.server.port)).arg(&self.name);
        // Variables such as PGHOSTADDR would lead the client elsewhere.
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        let mut client = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let mut input = client.stdin.take().expect("it is piped");
        let output = std::thread::scope(|scope| {
            // A client that stops reading has failed, and says why itself.
            scope.spawn(move || input.write_all([programs.preamble, script].concat().as_bytes()));
            client.wait_with_output()
        })?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }

    fn execute_on_file(&self, script: &str) -> Result<String> {
        let connection = rusqlite::Connection::open(self.file())?;
        connection.execute_batch("pragma synchronous = off; pragma foreign_keys = on")?;
        connection.create_collation("backwards", |a: &str, b: &str| b.to_lowercase().cmp(&a.to_lowercase()))?;
        let (mut statements, mut output) = (rusqlite::Batch::new(&connection, script), String::new());
        while let Some(mut statement) = statements.next()? {
            let (columns, mut rows) = (statement.column_count(), statement.raw_query());
            while let Some(row) = rows.next()? {
                let values = (0..columns).map(|column| match row.get_ref_unwrap(column) {
                    ValueRef::Null => "NULL".into(),
                    ValueRef::Integer(number) => number.to_string(),
                    ValueRef::Real(number) => number.to_string(),
                    ValueRef::Text(bytes) | ValueRef::Blob(bytes) => String::from_utf8_lossy(bytes).into(),
                });
                output += &(values.collect::<Vec<_>>().join("\t") + "\n");
            }
        }
        Ok(output)
    }
}
