//! Tests of the whole system: the real binary, with its adapters as processes.

mod automatic;
mod bad_input;
mod command_line;
mod connections;
mod crashes;
mod files;
mod grpc;
mod harness;
mod history;
mod indexes;
mod lifecycle;
mod mapping;
mod mysql_feed;
mod passwords;
mod postgres_feed;
mod property;
mod pushdown;
mod random;
mod refresh;
#[cfg(feature = "sql")]
mod sql;
mod sqlite;
mod staleness;
mod statements;
mod tls;
mod views;
mod virtual_views;
