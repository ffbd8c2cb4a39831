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
mod file_names;
mod files;
mod grpc;
mod harness;
mod hidden_files;
mod history;
mod http;
mod indexes;
mod large_files;
mod lifecycle;
mod limits;
mod long_values;
mod maintainer;
#[cfg(feature = "sql")]
mod manual;
mod mapping;
mod modules;
mod mounts;
mod mysql_feed;
mod observing;
mod old_adapter;
mod overlays;
mod passwords;
mod paused_clients;
mod plans;
mod pooler;
mod postgres_feed;
mod prices;
mod property;
mod pushdown;
mod random;
mod refresh;
#[cfg(feature = "sql")]
mod releases;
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
