//! TLS on every listener, and between nodes and adapters.

use std::process::Command;

use xweir_test_databases::Etcd;

use crate::harness::{ADMIN_TOKEN, Answer, EAST, Home, PG_LISTEN, Server, wait_until, words};
use crate::tls::certificates;

const IDENTITY: &str = "--tls-cert server.pem --tls-key server.key";

fn home() -> Home {
    let home = certificates();
    home.write("shop/east.xml", EAST);
    home.write("admin.token", ADMIN_TOKEN);
    home.write("adapter.token", "the-token-of-the-adapter");
    home
}

#[test]
fn beyond_loopback_takes_tls_and_authentication_or_insecure() {
    let home = home();
    for (command, lacks) in [
        ("serve --listen 0.0.0.0:0".into(), "TLS (--tls-cert and --tls-key) and authentication"),
        ("serve --listen 127.0.0.1:0 --http-listen 0.0.0.0:0 --admin-token-file admin.token".into(), "lacks TLS"),
        (format!("serve --listen 127.0.0.1:0 --pg-listen 0.0.0.0:0 {IDENTITY}"), "lacks authentication"),
        (format!("adapter shop --listen 0.0.0.0:0 {IDENTITY}"), "lacks authentication"),
        ("adapter shop --listen 0.0.0.0:0 --token-file adapter.token".into(), "lacks TLS"),
    ] {
        home.run(&words(&command)).fails(2, &[lacks, "--insecure"]);
    }
    assert!(home.start(&words("serve --listen 0.0.0.0:0 --insecure")).log().contains("open to the network"));
    let locked = home.start(&words(&format!("serve --listen 0.0.0.0:0 {IDENTITY} --admin-token-file admin.token")));
    assert!(!locked.log().contains("open to the network"));
}

#[test]
fn a_wrong_certificate_is_named_at_the_start() {
    let home = home();
    for (flags, says) in [
        ("--tls-cert absent.pem --tls-key server.key", "absent.pem"),
        ("--tls-cert server.key --tls-key server.key", "no certificate"),
        ("--tls-cert server.pem --tls-key client.key", "not the key of server.pem"),
        ("--tls-cert server.pem --tls-key server.key --tls-client-ca admin.token", "admin.token"),
        ("--tls-cert misnamed.pem --tls-key misnamed.key --tls-ca ca.pem --etcd http://127.0.0.1:1", "misnamed.pem"),
        ("--tls-cert server.pem --tls-key server.key --tls-ca other.pem --etcd http://127.0.0.1:1", "other.pem"),
        ("--tls-cert misnamed.pem --tls-key misnamed.key --etcd http://127.0.0.1:1", "not valid for name"),
        ("--tls-cert server.pem --tls-key server.key --etcd http://127.0.0.1:1", "the system's authorities"),
    ] {
        home.run(&words(&format!("serve --listen 127.0.0.1:0 {flags}"))).fails(1, &[says]);
    }
}

#[test]
fn a_cluster_and_its_adapter_speak_tls_with_client_certificates() {
    let (home, etcd) = (home(), Etcd::new().unwrap());
    let mutual = format!("{IDENTITY} --tls-client-ca ca.pem");
    let adapter = home.start(&words(&format!("adapter shop {mutual} --token-file adapter.token")));
    let flags =
        format!("serve {mutual} --tls-ca ca.pem --admin-token-file admin.token --etcd {} --replicas 1", etcd.url);
    let nodes = ["a", "b"]
        .map(|data| home.start(&words(&format!("{flags} --data {data} --http-listen 127.0.0.1:0 {PG_LISTEN}"))));
    home.run(&words(&format!("serve --listen 127.0.0.1:0 --data c --etcd {}", etcd.url))).fails(1, &["speaks TLS"]);

    let call = |node: &Server, flags: &str, command: &str| {
        home.run(&words(&format!("{command} --server grpcs://{} --token-file admin.token {flags}", node.address)))
    };
    let trusted = "--tls-ca ca.pem --tls-cert client.pem --tls-key client.key";
    call(&nodes[0], "--tls-ca ca.pem", "status").fails(1, &["cannot reach"]);
    call(&nodes[0], &trusted.replace("ca.pem", "other.pem"), "status").fails(1, &["certificate", "--tls-ca"]);
    nodes[0].call_as(ADMIN_TOKEN, &["status"]).fails(1, &["grpcs://"]);
    let add =
        |url: &str| call(&nodes[0], trusted, &format!("source add shop {}", url.replace("ADAPTER", &adapter.address)));
    add("grpcs://ADAPTER").fails(1, &["refuses the token"]);
    add("grpc://ADAPTER?token_file=adapter.token").fails(1, &["cannot reach"]);
    assert!(!add("grpcs://ADAPTER?token=the-token-of-the-adapter").fails(1, &["token_env"]).contains("the-token"));
    add("grpcs://ADAPTER?token_file=adapter.token").ok();
    call(&nodes[0], trusted, "view create books collection('shop')//book").ok();
    wait_until("both nodes have one of them run the query", || {
        let ask =
            |node| Answer::parse(&call(node, trusted, "query --format json count(collection('shop')//book)").ok());
        let [first, second] = nodes.each_ref().map(|node| ask(node).is("view_only", &["2"]));
        (first.summary["node"] == second.summary["node"]).then_some(())
    });

    let run =
        |command: &mut Command| String::from_utf8(command.current_dir(home.path("")).output().unwrap().stdout).unwrap();
    let script = "import ssl, sys, urllib.request as r; c = ssl.create_default_context(cafile='ca.pem'); \
                  c.verify_flags &= ~ssl.VERIFY_X509_STRICT; c.load_cert_chain('client.pem', 'client.key'); \
                  print(r.build_opener(r.ProxyHandler({}), r.HTTPSHandler(context=c)).open(sys.argv[1]).read().decode())";
    let url = format!("https://{}/readyz", nodes[0].http_address());
    assert_eq!(run(Command::new("python3").args(["-c", script, &url])).trim(), "ready");
    #[cfg(feature = "sql")]
    {
        std::fs::set_permissions(home.path("client.key"), std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
        let psql = |options: &str| {
            let url = format!("postgres://admin:{ADMIN_TOKEN}@{}/x?{options}", nodes[1].sql_address());
            run(Command::new("psql").args(["-XAt", &url, "-c", "SELECT 7"]))
        };
        assert_eq!(psql("sslmode=verify-full&sslrootcert=ca.pem&sslcert=client.pem&sslkey=client.key"), "7\n");
        assert_eq!(psql("sslmode=disable") + &psql("sslmode=verify-full&sslrootcert=ca.pem"), "");
    }
}

#[test]
fn etcd_is_reached_with_tls_a_login_and_failover() {
    let home = home();
    let path = |name: &str| home.path(name).display().to_string();
    let options = [("cert-file", "server.pem"), ("key-file", "server.key"), ("trusted-ca-file", "ca.pem")];
    let options = options.map(|(flag, file)| format!("--{flag}={}", path(file)));
    let free = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let etcd = Etcd::at(format!("https://{free}"), &[&options[..], &["--client-cert-auth".into()]].concat()).unwrap();
    let control = format!("--cacert {} --cert {} --key {}", path("ca.pem"), path("client.pem"), path("client.key"));
    for command in [
        "user add root:root-password",
        "user add weir:weir-password",
        "role add weir",
        "role grant-permission weir readwrite /xweir/ --prefix",
        "user grant-role weir weir",
        "auth enable",
    ] {
        etcd.control(&words(&format!("{control} {command}"))).unwrap();
    }
    home.write("right", "weir-password\n");
    home.write("wrong", "not-the-password");
    // It takes connections and never answers.
    let hung = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoints = format!("https://{},https://127.0.0.1:1,{}", hung.local_addr().unwrap(), etcd.url);
    let serve = |endpoints: &str, authority: &str, password: &str| {
        format!(
            "serve --listen 127.0.0.1:0 --etcd {endpoints} --etcd-ca {authority} --etcd-cert client.pem --etcd-key client.key \
             --etcd-user weir --etcd-password-file {password}"
        )
    };
    home.run(&words(&serve(&etcd.url, "other.pem", "right"))).fails(1, &[&etcd.url, "certificate"]);
    assert!(
        !home.run(&words(&serve(&endpoints, "ca.pem", "wrong"))).fails(1, &["refuses", "password"]).contains("not-the")
    );
    let node = home.start(&words(&serve(&endpoints, "ca.pem", "right")));
    node.call(&["source", "add", "shop", "shop"]).ok();
    // Its tokens do not outlive it.
    etcd.kill().and_then(|()| etcd.start()).unwrap();
    wait_until("the node has logged in again", || (node.call(&["view", "create", "one", "1"]).code == 0).then_some(()));
}
