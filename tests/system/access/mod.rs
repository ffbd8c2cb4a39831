//! Tokens, roles, grants and TLS.

mod grants;
mod table;
mod tls;

use crate::harness::{ADMIN_TOKEN, BOOKS, Home, PG_LISTEN, Server, words};

/// A server with every listener and the administrator's token, on `shop` and `secret`, with the view `dear` of `shop`.
pub fn guarded<'a>(home: &'a Home, more: &[&str]) -> Server<'a> {
    home.write("admin.token", format!("{ADMIN_TOKEN}\n"));
    home.write(
        "secret/pay.xml",
        "<pay><row open='1'><who>Ann</who><sum>10</sum></row><row><who>Spy</who><sum>classified</sum></row></pay>",
    );
    let flags = "serve --auto-views off --source shop=shop --source secret=secret --admin-token-file admin.token --http-listen 127.0.0.1:0";
    let server = home.start(&[&words(flags), &words(PG_LISTEN), more].concat());
    server.as_admin(&["view", "create", "dear", &format!("{BOOKS}[price > 10]")]);
    server
}

impl Server<'_> {
    #[track_caller]
    pub fn as_admin(&self, args: &[&str]) -> String {
        self.call_as(ADMIN_TOKEN, args).ok()
    }

    /// Gives the token.
    #[track_caller]
    pub fn add_reader(&self, name: &str, grants: &[&str]) -> String {
        let grants: Vec<_> = grants.iter().flat_map(|grant| ["--read", grant]).collect();
        self.as_admin(&[&["user", "add", name], &grants[..]].concat()).trim().into()
    }

    #[cfg(feature = "sql")]
    pub async fn log_in(&self, user: &str, password: &str) -> Result<tokio_postgres::Client, tokio_postgres::Error> {
        let url = format!("postgres://{user}:{password}@{}/x", self.sql_address());
        let (client, connection) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await?;
        tokio::spawn(connection);
        Ok(client)
    }
}

#[test]
fn the_first_user_locks_the_server_and_must_be_an_administrator() {
    let home = Home::with_shop();
    let server = home.serve(&["shop=shop"]);
    server.call_as(ADMIN_TOKEN, &["status"]).fails(1, &["XWAC0001"]);
    server.call(&["user", "add", "ann", "--read", "shop"]).fails(1, &["no administrator"]);
    let root = server.call(&["user", "add", "root", "--admin"]).ok();
    server.call(&["query", "1"]).fails(1, &["XWAC0001", "XWEIR_TOKEN"]);
    server.call_as(&root, &["user", "add", "ann", "--read", "shpo"]).fails(1, &["`shpo`", "shop"]);
    let ann = server.call_as(&root, &["user", "add", "ann", "--read", "shop"]).ok();
    server.call_as(&root, &["user", "remove", "root"]).fails(1, &["no administrator"]);
    let stored = std::fs::read_to_string(home.path("xweir-data/catalog.json")).unwrap() + &server.log();
    assert!(stored.contains("token_hash") && !stored.contains(root.trim()) && !stored.contains(ann.trim()));

    drop(server);
    let (server, count) = (home.serve(&[]), ["query", "count(collection('shop'))"]);
    assert_eq!(server.call_as(&ann, &count).ok(), "2\n");
    let renewed = server.call_as(&root, &["user", "renew", "ann"]).ok();
    server.call_as(&ann, &count).fails(1, &["XWAC0001"]);
    server.call_as(&root, &["user", "revoke", "ann", "shop"]).ok();
    server.call_as(&renewed, &count).fails(1, &["XWAC0002"]);
    server.call_as(&root, &["user", "grant", "ann", "shop"]).ok();
    server.call_as(&renewed, &count).ok();

    // A grant does not pass to whatever takes the name next.
    server.call_as(&root, &["source", "remove", "shop"]).ok();
    server.call_as(&root, &["source", "add", "shop", "shop"]).ok();
    server.call_as(&renewed, &count).fails(1, &["XWAC0002"]);
    server.call_as(&root, &["user", "remove", "ann"]).ok();
    server.call_as(&renewed, &["query", "1"]).fails(1, &["XWAC0001"]);
}
