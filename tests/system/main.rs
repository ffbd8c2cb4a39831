//! Tests of the whole system: the real binary, with its adapters as processes.

mod access;
mod automatic;
mod bad_input;
mod catalog;
mod cluster;
mod command_line;
mod config;
mod connections;
mod crashes;
mod dtd;
mod exactness;
mod files;
mod grpc;
mod harness;
mod history;
mod http;
mod indexes;
mod large_files;
mod lifecycle;
mod limits;
mod long_values;
#[cfg(feature = "sql")]
mod manual;
mod mapping;
mod modules;
mod mysql_feed;
mod observing;
mod passwords;
mod pooler;
mod postgres_feed;
mod property;
mod pushdown;
mod random;
mod refresh;
mod special_values;
#[cfg(feature = "sql")]
mod sql;
mod sqlite;
mod staleness;
mod standby;
mod statements;
mod texts;
mod tls;
mod views;
mod virtual_views;
