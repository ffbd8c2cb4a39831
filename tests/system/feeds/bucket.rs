//! Objects in S3, on a real server. A relay before it counts the requests.

use xweir_test_databases::{Objects, S3_ACCESS_KEY, S3_SECRET_KEY, zip};

use super::origin::{Fault, Origin, Reply, ok, status};
use super::{VALUES, refused, serve_view, within, xml};
use crate::harness::Home;

fn through(relay: &Origin, url: &str) -> String {
    format!("{url}?endpoint=http://{}", relay.address)
}

/// How many pages of listings were asked for, and the other requests.
fn requests(relay: &Origin) -> (usize, Vec<String>) {
    let (pages, others): (Vec<_>, Vec<_>) = relay.requests().into_iter().partition(|line| line.contains("list-type=2"));
    let brief = |line: String| format!("{} {}", line.split(' ').next().unwrap(), line.rsplit('/').next().unwrap());
    (pages.len(), others.into_iter().map(brief).collect())
}

#[test]
fn one_changed_object_costs_a_listing_and_that_object() {
    const OBJECTS: usize = 1100;
    let (home, objects) = (Home::new(), Objects::new().unwrap());
    (0..OBJECTS).for_each(|number| objects.put(&format!("{number}.xml"), xml("1").as_bytes()).unwrap());
    let relay = Origin::relay_to(objects.address());
    let server = home.serve(&[&format!("in={}", through(&relay, &objects.url()))]);
    serve_view(&server);
    assert_eq!(requests(&relay).1.iter().filter(|line| line.starts_with("GET")).count(), OBJECTS);

    let total = r#"sum(collection("in")//v)"#;
    for cache in ["off", "auto", "auto", "auto"] {
        assert_eq!(server.ask_with(cache, total).items, ["1100"]);
        assert_eq!(requests(&relay), (2, Vec::new()));
    }
    objects.put("7.xml", xml("2").as_bytes()).unwrap();
    assert_eq!(server.ask_with("prefer", total).items, ["1101"]);
    assert_eq!(requests(&relay), (2, vec!["GET 7.xml".into()]));
    server.ask_with("auto", r#"string(doc("in/7.xml")//v)"#).is("view_only", &["2"]);
    assert_eq!(requests(&relay), (0, vec!["HEAD 7.xml".into()]));

    server.stop();
    home.serve(&[]).ask_with("auto", total).is("view_only", &["1101"]);
    assert!(!requests(&relay).1.iter().any(|line| line.starts_with("GET")));
}

#[test]
fn a_dtd_in_the_bucket_counts_towards_the_version_also_across_a_restart() {
    let (home, objects) = (Home::new(), Objects::new().unwrap());
    let declare = |value: &str| objects.put("dtd/r.dtd", format!("<!ENTITY x '{value}'>").as_bytes()).unwrap();
    declare("1");
    objects.put("a.xml", b"<!DOCTYPE r SYSTEM 'dtd/r.dtd'><r><v>&x;</v></r>").unwrap();
    let joined = r#"string-join(collection("in")//v)"#;
    let server = home.serve(&[&format!("in={}?endpoint=http://{}", objects.url(), objects.address())]);
    server.view("joined", joined);
    serve_view(&server);
    server.ask(VALUES).is("view_only", &["1"]);
    declare("2");
    assert_eq!([server.ask(joined).items, server.ask(VALUES).items], [["2"]; 2]);
    server.stop();
    declare("3");
    let server = home.serve(&[]);
    assert_eq!([server.ask(joined).items, server.ask(VALUES).items], [["3"]; 2]);
}

#[test]
fn a_url_may_name_one_object_or_archive_and_a_prefix_is_a_whole_step() {
    let (home, objects) = (Home::new(), Objects::new().unwrap());
    objects.put("in/day.zip", &zip([("a.xml", xml("member"))])).unwrap();
    objects.put("in/a b+c é.xml", xml("object").as_bytes()).unwrap();
    objects.put("inbox/b.xml", xml("beside").as_bytes()).unwrap();
    let source = |name: &str, path: &str| {
        format!("{name}={}/{path}?endpoint=http://{}&include=*.xml&include=*.zip", objects.url(), objects.address())
    };
    let server = home.serve(&[&source("in", "in"), &source("archive", "in/day.zip"), &source("one", "inbox/b.xml")]);
    assert_eq!(server.ask(VALUES).items, ["object", "member"]);
    let each = r#"(doc("archive/a.xml"), doc("one"), doc("in/day.zip/a.xml")) ! string()"#;
    assert_eq!(server.ask(each).items, ["member", "beside", "member"]);
    refused(&server, r#"collection("in/none")"#, &["there is no file or folder `none`"]);
    refused(&server, r#"doc("in")"#, &["is a folder"]);
}

#[test]
fn wrong_keys_are_refused_and_show_nowhere() {
    let objects = Objects::new().unwrap();
    objects.put("a.xml", xml("a").as_bytes()).unwrap();
    let home =
        Home::new().with_variable("AWS_SECRET_ACCESS_KEY", "a-wrong-secret").with_variable("OWN_KEY", S3_ACCESS_KEY);
    let (server, url) = (home.serve(&[]), format!("{}/?endpoint=http://{}", objects.url(), objects.address()));
    let refusal = server.call(&["source", "add", "in", &url]).fails(1, &["403", "AWS_SECRET_ACCESS_KEY"]);
    assert!(
        !["a-wrong-secret", S3_ACCESS_KEY].iter().any(|key| (refusal.clone() + &server.log()).contains(key)),
        "{refusal}"
    );

    home.write("secret", S3_SECRET_KEY);
    server.call(&["source", "add", "in", &format!("{url}&access_key_env=OWN_KEY&secret_key_file=secret")]).ok();
    serve_view(&server);
    home.write("secret", "replaced");
    refused(&server, VALUES, &["403"]);
    within(&server, "1h", VALUES).is("view_only", &["a"]);
}

#[test]
fn the_metadata_address_is_asked_only_if_the_url_says_so() {
    let (home, objects, metadata) = (Home::new(), Objects::new().unwrap(), Origin::start());
    objects.put("a.xml", xml("a").as_bytes()).unwrap();
    let keys = format!(r#""AccessKeyId": "{S3_ACCESS_KEY}", "SecretAccessKey": "{S3_SECRET_KEY}", "Token": """#);
    metadata.answers(move |request| match request.line.rsplit('/').next() {
        Some("role") => ok("", format!(r#"{{{keys}, "Expiration": "2999-01-01T00:00:00Z"}}"#)),
        _ => ok("", "role"),
    });
    let count_with = |options: &str| {
        let source = format!("in={}/?endpoint=http://{}&{options}", objects.url(), objects.address());
        let mut command = home.command(&["query", "--source", &source, VALUES]);
        command.env_remove("AWS_ACCESS_KEY_ID").env_remove("AWS_SECRET_ACCESS_KEY");
        command.env("AWS_METADATA_ENDPOINT", format!("http://{}", metadata.address)).output().unwrap()
    };
    assert!(String::from_utf8_lossy(&count_with("").stderr).contains("credentials=metadata"));
    assert_eq!(metadata.requests(), [""; 0]);
    let done = count_with("credentials=metadata");
    assert_eq!(done.stdout, b"a\n", "{done:?}");
    assert!(!metadata.requests().is_empty());
}

#[test]
fn an_object_is_read_only_at_the_version_that_was_listed() {
    const LISTING: &str = "<ListBucketResult><Contents><Key>a.xml</Key><Size>4</Size><ETag>\"1\"</ETag>\
                           <LastModified>2024-01-01T00:00:00Z</LastModified></Contents></ListBucketResult>";
    const HEADERS: &str = "ETag: \"2\"\nLast-Modified: Mon, 01 Jan 2024 00:00:00 GMT";
    let (home, store) = (Home::new(), Origin::start());
    let faults: [(Fault, &str); 4] = [
        (|| status(412, ""), "changed while the query read it"),
        (|| ok(HEADERS, "<b/>"), "changed while the query read it"),
        (|| Reply::Hang(""), "nothing came for 1s"),
        (
            || Reply::Whole(403, String::new(), b"<Error><Code>AccessDenied</Code><Key>echoed</Key></Error>".into()),
            "(AccessDenied); ",
        ),
    ];
    store.answers(|_| ok("", LISTING));
    let server = home.serve(&[&format!("in={}&timeout=1s&bad_files=skip", through(&store, "s3://feeds"))]);
    for (fault, says) in faults {
        store.answers(move |request| match request.header("If-Match") {
            Some("\"1\"") => fault(),
            _ => ok("", LISTING),
        });
        assert!(!refused(&server, VALUES, &[says]).contains("echoed"));
    }
}
