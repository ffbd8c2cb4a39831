//! The command lines of PostgreSQL, MariaDB and MySQL.

use std::path::Path;

use anyhow::{Context, Result};

/// How one kind of server is run.
pub struct Programs {
    pub owner: &'static str,
    pub superuser: &'static str,
    /// A database that is there from the start.
    pub first_database: &'static str,
    pub stop_signal: &'static str,
    pub last_signal: &'static str,
    pub install: Vec<String>,
    /// Takes `--name=value` settings after it, as `client` takes `--port=N` and a database.
    pub serve: Vec<String>,
    pub client: Vec<String>,
    /// Goes before each script.
    pub preamble: &'static str,
    pub is_mariadb: bool,
}

pub fn words(line: &str) -> Vec<String> {
    line.split_whitespace().map(String::from).collect()
}

/// The folder of the programs: that of `XWEIR_POSTGRES`, or else of Debian's newest.
pub fn postgres_programs() -> Result<String> {
    const VERSIONS: &str = "/usr/lib/postgresql";
    if let Ok(installation) = std::env::var("XWEIR_POSTGRES") {
        return Ok(format!("{installation}/bin"));
    }
    let newest = std::fs::read_dir(VERSIONS)
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse::<u32>().ok())
        .filter(|version| Path::new(&format!("{VERSIONS}/{version}/bin/initdb")).exists())
        .max();
    Ok(format!("{VERSIONS}/{}/bin", newest.context("PostgreSQL is missing: tests/run installs it")?))
}

pub fn postgres() -> Result<Programs> {
    let bin = postgres_programs()?;
    Ok(Programs {
        owner: "postgres",
        superuser: "postgres",
        first_database: "postgres",
        stop_signal: "INT",
        last_signal: "QUIT",
        install: words(&format!(
            "{bin}/initdb --pgdata=HOME/data --auth=trust --username=postgres --no-sync --encoding=UTF8
             --locale=C.UTF-8 --locale-provider=icu --icu-locale=en-US"
        )),
        serve: words(&format!(
            "{bin}/postgres -D HOME/data --listen_addresses=127.0.0.1 --unix_socket_directories= --fsync=off
             --max_connections=600"
        )),
        client: words(&format!(
            "{bin}/psql --no-psqlrc --quiet --no-align --tuples-only --set=ON_ERROR_STOP=1 --host=127.0.0.1
             --username=postgres"
        )),
        preamble: "\\encoding UTF8\n\\pset fieldsep '\\t'\n\\pset null NULL\n",
        is_mariadb: false,
    })
}

pub fn mariadb() -> Programs {
    // Servers that share a folder for temporary tables delete each other's as they start.
    let common = "--no-defaults --datadir=HOME/data --tmpdir=HOME --innodb-log-file-size=16M";
    Programs {
        owner: "mysql",
        superuser: "root",
        first_database: "mysql",
        stop_signal: "TERM",
        last_signal: "KILL",
        install: words(&format!("mariadb-install-db {common} --auth-root-authentication-method=normal --skip-test-db")),
        serve: words(&format!(
            "/usr/sbin/mariadbd {common} --bind-address=127.0.0.1 --socket=HOME/socket --character-set-server=utf8mb4
             --max-connections=300"
        )),
        client: words(
            "mariadb --no-defaults --batch --raw --skip-column-names --default-character-set=utf8mb4 --host=127.0.0.1
             --user=root",
        ),
        preamble: "set sql_mode = 'ANSI_QUOTES,NO_BACKSLASH_ESCAPES';\n",
        is_mariadb: true,
    }
}

/// The MySQL of `XWEIR_MYSQL`, or else Debian's MariaDB. Like that, it has a binlog only if a setting asks for one.
pub fn mysql() -> Programs {
    let Ok(installation) = std::env::var("XWEIR_MYSQL") else { return mariadb() };
    let server = format!(
        "{installation}/bin/mysqld --no-defaults --datadir=HOME/data --tmpdir=HOME --innodb-redo-log-capacity=16M
         --innodb-flush-method=nosync --innodb-doublewrite=OFF --performance-schema=OFF --skip-log-bin"
    );
    let mut client = mariadb().client;
    client[0] = format!("{installation}/bin/mysql");
    Programs {
        install: words(&format!("{server} --initialize-insecure")),
        serve: words(&format!(
            "{server} --bind-address=127.0.0.1 --socket=HOME/socket --mysqlx=OFF --max-connections=300
             --character-set-server=utf8mb4 --collation-server=utf8mb4_0900_ai_ci"
        )),
        client,
        is_mariadb: false,
        ..mariadb()
    }
}
