//! A document or an archive at a URL.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use xweir_test_databases::zip;

use super::origin::{Fault, Origin, Reply, ok, status};
use super::{VALUES, refused, serve_view, within, xml};
use crate::harness::{Home, Server, gzip};

const SECRET: &str = "open-sesame";

fn serve<'a>(home: &'a Home, origin: &Origin, path: &str) -> Server<'a> {
    home.serve(&[&format!("in=http://{}{path}", origin.address)])
}

fn with_etag(origin: &Origin, etag: &'static str, body: impl AsRef<[u8]> + Send + Sync + 'static) {
    origin.answers(move |request| match request.header("If-None-Match") {
        Some(known) if known == etag => status(304, ""),
        _ => ok(&format!("ETag: {etag}"), &body),
    });
}

#[test]
fn an_unchanged_origin_is_not_downloaded_again() {
    let (home, origin) = (Home::new(), Origin::start());
    with_etag(&origin, "\"1\"", xml("old"));
    let server = serve(&home, &origin, "/feeds/news.rss?day=1&timeout=5s&%69nclude=all");
    assert_eq!(origin.requests(), ["GET /feeds/news.rss?day=1&%69nclude=all 200"]);
    server
        .ask(r#"string(doc("in")), uri-collection("in"), string(doc("in/news.rss"))"#)
        .is("source_only", &["old", "in/news.rss", "old"]);
    serve_view(&server);
    assert!(origin.requests().iter().all(|request| request.ends_with(" 304")));
    for cache in ["off", "auto", "auto", "auto"] {
        assert_eq!(server.ask_with(cache, VALUES).items, ["old"]);
        assert_eq!(origin.requests(), ["GET /feeds/news.rss?day=1&%69nclude=all 304"]);
    }
    with_etag(&origin, "\"2\"", xml("new"));
    assert_eq!(server.ask_with("prefer", VALUES).items, ["new"]);
    assert_eq!(origin.requests().len(), 1, "the check, the refresh and the read share one request");
}

#[test]
fn a_change_is_seen_where_the_validator_does_not_show_it() {
    let (home, origin) = (Home::new(), Origin::start());
    let now = httpdate::fmt_http_date(SystemTime::now());
    origin.answers(|_| ok("", xml("first")));
    let server = serve(&home, &origin, "/feed.xml");
    serve_view(&server);
    for validator in ["ETag: W/\"same\"".into(), format!("Date: {now}\nLast-Modified: {now}"), String::new()] {
        for value in ["a", "b"] {
            let validator = validator.clone();
            origin.answers(move |request| {
                match request.header("If-None-Match").or(request.header("If-Modified-Since")) {
                    Some(_) => status(304, ""),
                    None => ok(&validator, xml(value)),
                }
            });
            assert_eq!(server.ask(VALUES).items, [value]);
            server.ask(VALUES).is("view_only", &[value]);
        }
    }
}

#[test]
fn a_file_that_is_replaced_by_an_older_one_is_seen() {
    let (home, origin) = (Home::new(), Origin::start());
    let publish = |hours_ago: u64, value: &'static str| {
        let modified = httpdate::fmt_http_date(SystemTime::now() - Duration::from_secs(3600 * hours_ago));
        origin.answers(move |request| {
            let known = request.header("If-Modified-Since").map(|time| httpdate::parse_http_date(time).unwrap());
            if known >= httpdate::parse_http_date(&modified).ok() {
                return status(304, "");
            }
            ok(&format!("Last-Modified: {modified}"), xml(value))
        })
    };
    publish(1, "new");
    let server = serve(&home, &origin, "/feed.xml");
    origin.requests();
    assert_eq!(server.ask_with("off", VALUES).items, ["new"]);
    assert_eq!(origin.requests(), ["GET /feed.xml 304", "HEAD /feed.xml 200"]);
    publish(2, "restored");
    assert_eq!(server.ask(VALUES).items, ["restored"]);
}

#[test]
fn an_origin_that_fails_fails_its_own_queries_and_leaves_the_view() {
    let (home, origin) = (Home::with_shop(), Origin::start());
    origin.answers(|_| ok("", xml("kept")));
    let server = home.serve(&[
        &format!("in=http://{}/feed.xml?timeout=1s&bad_files=skip&max_download=1MB", origin.address),
        "shop=shop",
    ]);
    serve_view(&server);
    let faults: [(Fault, &str); 11] = [
        (|| Reply::Hang(""), "nothing came for 1s"),
        (|| Reply::Hang("HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n<r/>"), "nothing came for 1s"),
        (|| Reply::Raw("HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n<r/>"), "cut short"),
        (|| Reply::Raw("HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n<r><v>half"), "before <v> is closed"),
        (|| ok("Content-Type: text/html", "<html><body><v>Log in</v></body></html>"), "an HTML page"),
        (|| ok("", ""), "no root element"),
        (|| ok("", " ".repeat(2_000_000)), "max_download"),
        (|| ok("", &zip([("a.xml", xml("a"))])[..50]), "cut short"),
        (|| status(500, ""), "500"),
        (|| status(302, "Location: file:///feed.xml"), "redirects to a URL that is not http"),
        (|| status(302, "Location: /again"), "more than 10 times"),
    ];
    for (fault, says) in faults {
        origin.answers(move |_| fault());
        refused(&server, VALUES, &["source `in`", says]);
        server.call(&["view", "refresh", "values"]).fails(1, &[says]);
        within(&server, "1h", VALUES).is("view_only", &["kept"]);
        assert_eq!(server.ask_with("off", r#"count(collection("shop"))"#).items, ["2"]);
    }
    server.stop();
    within(&serve(&home, &origin, "/feed.xml"), "1h", VALUES).is("view_only", &["kept"]);
}

#[test]
fn a_busy_origin_is_waited_for_or_left_alone() {
    let (home, origin) = (Home::new(), Origin::start());
    let calls = AtomicUsize::new(0);
    origin.answers(
        move |_| if calls.fetch_add(1, SeqCst) == 0 { status(429, "Retry-After: 1") } else { ok("", xml("a")) },
    );
    let server = serve(&home, &origin, "/feed.xml");
    assert_eq!(origin.requests(), ["GET /feed.xml 429", "GET /feed.xml 200"]);
    origin.answers(|_| status(429, "Retry-After: 600"));
    (0..3).for_each(|_| drop(refused(&server, VALUES, &["429", "asks to wait"])));
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn credentials_go_only_to_their_own_origin_and_show_nowhere() {
    let home = Home::new().with_variable("FEED_SECRET", SECRET);
    home.write("secret", format!("{SECRET}\n"));
    let (origin, mirror) = (Origin::start(), Origin::start());
    mirror.answers(|request| {
        let has_secret =
            request.header("Authorization").or(request.header("X-Key")).is_some() || request.line.contains(SECRET);
        ok("Content-Encoding: gzip", gzip(xml(if has_secret { "leaked" } else { "mirrored" }).as_bytes()))
    });
    let server = home.serve(&[]);
    let ways = [
        ("", "token_env=FEED_SECRET", "Authorization", "Bearer open-sesame"),
        ("", "token_file=secret&in_header=X-Key", "X-Key", SECRET),
        ("", "token_env=FEED_SECRET&in_parameter=key", "", "?key=open-sesame"),
        ("me@", "password_file=secret", "Authorization", "Basic bWU6b3Blbi1zZXNhbWU="),
        ("me:open-sesame@", "", "Authorization", "Basic bWU6b3Blbi1zZXNhbWU="),
        ("", "api_key=open-sesame", "", "?api_key=open-sesame"),
    ];
    for (login, options, header, expected) in ways {
        let moved = format!("Location: http://{}/there.xml", mirror.address);
        origin.answers(move |request| {
            match request.header(header) == Some(expected) || request.line.ends_with(expected) {
                true => status(302, &moved),
                false => status(401, ""),
            }
        });
        let added =
            server.call(&["source", "add", "in", &format!("http://{login}{}/feed.xml?{options}", origin.address)]);
        assert_eq!(server.ask(VALUES).items, ["mirrored"], "{options}");
        origin.answers(|_| status(401, ""));
        let refusal = refused(&server, VALUES, &["401", "token_env"]);
        origin.answers(|_| Reply::Raw("nonsense"));
        let export = server.call(&["catalog", "export"]);
        let shown = [
            added.ok_saying(&[]),
            refusal,
            refused(&server, VALUES, &[]),
            server.call(&["status"]).ok(),
            export.out,
            export.err,
        ];
        assert!(!(shown.concat() + &server.log()).contains(SECRET), "{shown:?}");
        server.call(&["source", "remove", "in"]).ok();
    }
}

#[test]
fn neither_a_query_nor_a_document_leads_to_another_url() {
    let (home, origin) = (Home::new(), Origin::start());
    let address = origin.address.clone();
    origin.answers(move |_| {
        ok("", format!("<!DOCTYPE r SYSTEM 'http://{address}/r.dtd' [<!ENTITY e SYSTEM 'e.xml'>]><r/>"))
    });
    let server = serve(&home, &origin, "/a/feed.xml");
    assert_eq!(server.ask(r#"count(doc("in"))"#).items, ["1"]);
    for name in ["in/other.xml", "in/../b.xml", "in/feed.xml?x=1", &format!("http://{}/a/other.xml", origin.address)] {
        refused(&server, &format!(r#"doc("{name}")"#), &["FODC0002"]);
        refused(&server, &format!(r#"unparsed-text("{name}")"#), &["FOUT1170"]);
    }
    assert!(origin.requests().iter().all(|request| request == "GET /a/feed.xml 200"));
}

#[test]
fn an_archive_at_a_url_is_a_folder_and_one_query_fetches_it_once() {
    let (home, origin) = (Home::new(), Origin::start());
    origin.answers(|_| ok("", zip([("b.xml", xml("b")), ("a.xml", xml("a")), ("c.xml", "<".into())])));
    let server = serve(&home, &origin, "/export?day=1&bad_files=skip");
    serve_view(&server);
    server.ask(VALUES).is("view_only", &["a", "b"]).warns_of(&["c.xml"]);
    origin.requests();
    let each = r#"uri-collection("in")[doc-available(.)] ! string(doc(.))"#;
    assert_eq!(server.ask_with("off", each).items, ["a", "b"]);
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn https_needs_a_certificate_that_is_trusted() {
    let home = Home::new();
    let rcgen::CertifiedKey { cert, signing_key } = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    home.write("authority.pem", cert.pem());
    #[allow(deprecated, reason = "the project is built with ring")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = rustls::ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let key = signing_key.serialize_der().try_into().unwrap();
    let origin =
        Origin::start_with_tls(config.with_no_client_auth().with_single_cert(vec![cert.der().clone()], key).unwrap());
    origin.answers(|_| ok("", xml("private")));
    let (server, url) = (home.serve(&[]), format!("https://{}/feed.xml", origin.address));
    server.call(&["source", "add", "in", &url]).fails(1, &["certificate"]);
    server.call(&["source", "add", "in", &format!("{url}?ca_file=authority.pem")]).ok();
    assert_eq!(server.ask(VALUES).items, ["private"]);
    origin.answers(|_| status(302, "Location: http://127.0.0.1:1/feed.xml"));
    refused(&server, VALUES, &["not https"]);
}
