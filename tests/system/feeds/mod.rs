//! Feeds as they really arrive: with bad files and other endings, in archives, on the web and in buckets.

mod archives;
mod bad_files;
mod bucket;
mod options;
mod origin;
mod reading;
mod web;

use crate::harness::{Answer, Server};

const VALUES: &str = r#"collection("in")//v/string()"#;

fn xml(value: &str) -> String {
    format!("<r><v>{value}</v></r>")
}

fn serve_view(server: &Server) {
    server.view("values", r#"collection("in")//v"#);
}

#[track_caller]
fn refused(server: &Server, query: &str, says: &[&str]) -> String {
    server.call(&["query", query]).fails(1, says)
}

#[track_caller]
fn within(server: &Server, max_staleness: &str, query: &str) -> Answer {
    Answer::parse(&server.call(&["query", "--format", "json", "--max-staleness", max_staleness, query]).ok())
}
