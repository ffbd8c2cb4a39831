//! Every gRPC method, HTTP route and kind of SQL statement, with no token, a wrong one, a reader's and an administrator's.

use std::collections::BTreeSet;

use prost::Message;
use tonic::transport::Channel;
use tonic::{Code, Status};
use xweir_net::token::Bearer;
use xweir_proto::v1;

use super::guarded;
use crate::grpc::channel;
use crate::harness::{ADMIN_TOKEN, Home, Server};
use Open::*;

/// To whom.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Open {
    All,
    Readers,
    Administrators,
    Nodes,
    /// Those who have the adapter's own token.
    Mediators,
}

#[derive(Debug, PartialEq)]
enum Verdict {
    Passed,
    Unauthenticated,
    Denied,
}

/// Each with what goes in the first field of its request.
const METHODS: &[(&str, &str, Open)] = &[
    ("grpc.health.v1.Health/Check", "", All),
    ("grpc.health.v1.Health/Watch", "", All),
    ("grpc.reflection.v1.ServerReflection/ServerReflectionInfo", "", Readers),
    ("grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo", "", Readers),
    ("xweir.v1.Mediator/Query", "count(collection('shop'))", Readers),
    ("xweir.v1.Mediator/Explain", "", Readers),
    ("xweir.v1.Admin/Status", "", Readers),
    ("xweir.v1.Admin/AddSource", "shop", Administrators),
    ("xweir.v1.Admin/ListSources", "", Readers),
    ("xweir.v1.Admin/DescribeSource", "shop", Readers),
    ("xweir.v1.Admin/RemoveSource", "shop", Administrators),
    ("xweir.v1.Admin/CreateView", "dear", Administrators),
    ("xweir.v1.Admin/ListViews", "", Readers),
    ("xweir.v1.Admin/ShowView", "dear", Readers),
    ("xweir.v1.Admin/RefreshView", "dear", Administrators),
    ("xweir.v1.Admin/ReloadModules", "dear", Administrators),
    ("xweir.v1.Admin/ShowProgress", "dear", Administrators),
    ("xweir.v1.Admin/DropView", "absent", Administrators),
    ("xweir.v1.Admin/CreateIndex", "dear", Administrators),
    ("xweir.v1.Admin/ListIndexes", "", Readers),
    ("xweir.v1.Admin/DropIndex", "dear", Administrators),
    ("xweir.v1.Admin/AddUser", "bob", Administrators),
    ("xweir.v1.Admin/ListUsers", "", Administrators),
    ("xweir.v1.Admin/ChangeGrants", "ann", Administrators),
    ("xweir.v1.Admin/RenewToken", "bob", Administrators),
    ("xweir.v1.Admin/RemoveUser", "bob", Administrators),
    ("xweir.v1.Admin/ExportCatalog", "", Administrators),
    ("xweir.v1.Admin/ImportCatalog", "", Administrators),
    ("xweir.v1.Node/Sync", "", Nodes),
    ("xweir.v1.Node/CopyView", "dear", Nodes),
    ("xweir.v1.Node/RunSql", "SELECT 1", Nodes),
    ("xweir.v1.Adapter/Describe", "", Mediators),
    ("xweir.v1.Adapter/Session", "", Mediators),
    ("xweir.v1.Adapter/Check", "", Mediators),
];

/// The console's own files are open to all, and are not listed.
const ROUTES: &[(&str, &str, Open)] = &[
    ("GET", "/livez", All),
    ("GET", "/readyz", All),
    ("GET", "/metrics", Administrators),
    ("GET", "/", All),
    ("POST", "/query", Readers),
    ("POST", "/explain", Readers),
    ("GET", "/status", Readers),
    ("GET", "/sources/{name}", Readers),
    ("GET", "/views", Readers),
    ("POST", "/views", Administrators),
    ("POST", "/views/{name}/refresh", Administrators),
    ("DELETE", "/views/{name}", Administrators),
];

/// By the names that they have in the parser.
const STATEMENTS: &[(&str, &str, Open)] = &[
    ("Query", "SELECT 1", Readers),
    ("Explain", "EXPLAIN SELECT 1", Readers),
    ("CreateView", "CREATE OR REPLACE VIEW one AS SELECT 1 AS n", Administrators),
    (
        "CreateView",
        "CREATE OR REPLACE XMLVIEW titles (title text) AS ('select s.store.book.title from \"FILE:shop/east.xml\" s')",
        Administrators,
    ),
    ("DropViews", "DROP VIEW IF EXISTS one", Administrators),
    ("DropViews", "DROP XMLVIEW IF EXISTS titles", Administrators),
    ("Set", "SET xweir.cache = off", Readers),
    ("Show", "SHOW ALL", Readers),
    ("Begin", "BEGIN", Readers),
    ("Commit", "COMMIT", Readers),
    ("Rollback", "ROLLBACK", Readers),
    ("Deallocate", "DEALLOCATE ALL", Readers),
    ("DiscardAll", "DISCARD ALL", Readers),
    ("Idle", "UNLISTEN *", Readers),
];

const WRONG: &str = "a-token-that-nobody-has";
const ADAPTER_TOKEN: &str = "the-token-of-the-adapter";

/// For no token, a wrong one, a reader's and an administrator's.
fn expected(open: Open) -> [Verdict; 4] {
    use Verdict::*;
    match open {
        All => [Passed, Passed, Passed, Passed],
        Readers => [Unauthenticated, Unauthenticated, Passed, Passed],
        Administrators => [Unauthenticated, Unauthenticated, Denied, Passed],
        Nodes => [Unauthenticated, Unauthenticated, Denied, Denied],
        Mediators => [Unauthenticated, Unauthenticated, Unauthenticated, Unauthenticated],
    }
}

async fn call(channel: Channel, method: &str, first_field: &str, token: Option<&str>) -> Verdict {
    let (mut client, mut request) =
        (tonic::client::Grpc::new(channel), tonic::Request::new(v1::SourceName { name: first_field.into() }));
    Bearer::new(token).add_to(request.metadata_mut());
    client.ready().await.unwrap();
    let (path, codec) = (format!("/{method}").try_into().unwrap(), tonic_prost::ProstCodec::<_, ()>::default());
    let outcome = async { client.server_streaming(request, path, codec).await?.into_inner().message().await }.await;
    match outcome.as_ref().map_err(Status::code) {
        Err(Code::Unauthenticated) => Verdict::Unauthenticated,
        Err(Code::PermissionDenied) => Verdict::Denied,
        Err(Code::Unimplemented | Code::Unavailable | Code::Internal) => panic!("{method}: {outcome:?}"),
        _ => Verdict::Passed,
    }
}

fn declared_methods() -> BTreeSet<String> {
    let sets = [xweir_proto::DESCRIPTORS, tonic_health::pb::FILE_DESCRIPTOR_SET];
    let files = sets.into_iter().flat_map(|set| prost_types::FileDescriptorSet::decode(set).unwrap().file);
    let methods_of = |file: prost_types::FileDescriptorProto| {
        let methods =
            file.service.iter().flat_map(|service| service.method.iter().map(move |method| (service, method)));
        methods
            .map(|(service, method)| format!("{}.{}/{}", file.package(), service.name(), method.name()))
            .collect::<Vec<_>>()
    };
    files.flat_map(methods_of).collect()
}

fn declared_statements() -> BTreeSet<&'static str> {
    let source = include_str!("../../../mediator/sql/src/syntax/mod.rs");
    let variants = source.split_once("pub enum Statement {").unwrap().1.split_once("\n}").unwrap().0.lines();
    let names = variants.filter_map(|line| line.strip_prefix("    ")?.split([' ', '(', ',']).next());
    names.filter(|name| name.starts_with(char::is_uppercase)).collect()
}

#[cfg(feature = "sql")]
async fn run_statement(server: &Server<'_>, statement: &str, user: &str, token: Option<&str>) -> Verdict {
    let over_grpc = match token {
        Some(token) => server.call_as(token, &["query", "--lang", "sql", statement]),
        None => server.call(&["query", "--lang", "sql", statement]),
    };
    let outcome = async { server.log_in(user, token.unwrap_or("x")).await?.simple_query(statement).await }.await;
    match (outcome.as_ref().map_err(|error| error.code().unwrap().code()), over_grpc.err.get(..15).unwrap_or_default())
    {
        (Ok(_), _) if over_grpc.code == 0 => Verdict::Passed,
        (Err("28P01"), "error: XWAC0001") => Verdict::Unauthenticated,
        (Err("42501"), "error: XWAC0002") => Verdict::Denied,
        _ => panic!("{statement}: {outcome:?} and {over_grpc:?}"),
    }
}

fn fetch(server: &Server, method: &str, path: &str, token: Option<&str>) -> Verdict {
    let header = token.map(|token| format!("Authorization: Bearer {token}\r\n")).unwrap_or_default();
    match server.http(method, &path.replace("{name}", "shop"), &header, "") {
        (200 | 400, _) => Verdict::Passed,
        (404, said) if said.contains("XWAD0001") => Verdict::Passed,
        (401, _) => Verdict::Unauthenticated,
        (403, _) => Verdict::Denied,
        other => panic!("{path}: {other:?}"),
    }
}

fn is_console_file(route: &(&str, &str)) -> bool {
    route.1.starts_with("/console/")
}

#[test]
fn the_tables_have_every_way_in() {
    let listed: BTreeSet<String> = METHODS.iter().map(|method| method.0.into()).collect();
    assert_eq!(declared_methods().difference(&listed).collect::<Vec<_>>(), Vec::<&String>::new());
    let routes: BTreeSet<_> = xweir_server::http_routes().filter(|route| !is_console_file(route)).collect();
    assert_eq!(routes, ROUTES.iter().map(|route| (route.0, route.1)).collect());
    assert_eq!(declared_statements(), STATEMENTS.iter().map(|statement| statement.0).collect());
}

#[tokio::test(flavor = "multi_thread")]
async fn every_way_in_is_open_only_to_whom_it_should_be() {
    let (home, etcd) = (Home::with_shop(), xweir_test_databases::Etcd::new().unwrap());
    home.write("adapter.token", ADAPTER_TOKEN);
    let (server, adapter) =
        (guarded(&home, &["--etcd", &etcd.url]), home.start(&["adapter", "shop", "--token-file", "adapter.token"]));
    let reader = server.add_reader("ann", &["shop", "dear"]);
    let tokens = [None, Some(WRONG), Some(&*reader), Some(ADMIN_TOKEN)];
    for &(method, first_field, open) in METHODS {
        let channel = channel(if open == Mediators { &adapter } else { &server }).await;
        for (token, verdict) in tokens.into_iter().zip(expected(open)) {
            assert_eq!(call(channel.clone(), method, first_field, token).await, verdict, "{method} with {token:?}");
        }
        if open == Mediators {
            assert_eq!(call(channel, method, first_field, Some(ADAPTER_TOKEN)).await, Verdict::Passed, "{method}");
        }
    }
    let files = xweir_server::http_routes().filter(is_console_file).map(|(method, path)| (method, path, All));
    for (method, path, open) in ROUTES.iter().copied().chain(files) {
        assert_eq!(tokens.map(|token| fetch(&server, method, path, token)), expected(open), "{path}");
    }
    #[cfg(feature = "sql")]
    for &(_, statement, open) in STATEMENTS {
        for ((token, user), verdict) in tokens.into_iter().zip(["nobody", "ann", "ann", "admin"]).zip(expected(open)) {
            assert_eq!(run_statement(&server, statement, user, token).await, verdict, "{statement} with {token:?}");
        }
    }
}
