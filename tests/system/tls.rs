//! TLS to PostgreSQL and MariaDB.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use xweir_test_databases::Kind::Postgres;
use xweir_test_databases::{Database, Server};

use crate::connections::{TABLE, VALUES};
use crate::harness::Home;

/// `ca.pem` has signed `client.pem`, and `server.pem` for 127.0.0.1 and `misnamed.pem`. `other.pem` has signed nothing.
pub fn certificates() -> Home {
    let home = Home::new();
    let named = |name: &str, hosts: &[String]| {
        let mut parameters = CertificateParams::new(hosts).unwrap();
        parameters.distinguished_name.push(DnType::CommonName, name);
        parameters
    };
    let [authority, _] = ["ca", "other"].map(|name| {
        let mut parameters = named(name, &[]);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let authority = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        home.write(&format!("{name}.pem"), authority.pem());
        authority
    });
    for (name, host) in [("server", "127.0.0.1"), ("misnamed", "elsewhere.invalid"), ("client", "client.invalid")] {
        let key = KeyPair::generate().unwrap();
        home.write(&format!("{name}.pem"), named(name, &[host.into()]).signed_by(&key, &authority).unwrap().pem());
        home.write(&format!("{name}.key"), key.serialize_pem());
    }
    home
}

/// Restarts the server with that certificate, in files that only its user can read.
fn install(home: &Home, server: &Server, name: &str) {
    let owner = fs::metadata(server.home()).unwrap().uid();
    for (from, to) in
        [("ca.pem", "root.crt"), (&format!("{name}.pem"), "server.crt"), (&format!("{name}.key"), "server.key")]
    {
        let to = server.home().join("data").join(to);
        fs::copy(home.path(from), &to).unwrap();
        fs::set_permissions(&to, fs::Permissions::from_mode(0o600)).unwrap();
        chown(&to, Some(owner), None).unwrap();
    }
    server.restart().unwrap();
}

/// Each case is a user, the URL's parameters, and what the error says if there is to be one.
#[track_caller]
fn check(home: &Home, database: &Database, cases: &[(&str, &str, Option<&str>)]) {
    for (user, parameters, refusal) in cases {
        let done = home.run(&["query", "--source", &format!("db={}?{parameters}", database.url_as(user)), VALUES]);
        match refusal {
            None => assert_eq!(done.out, "one\n", "{user} {parameters}: {done:?}"),
            Some(says) => assert!(done.code == 1 && done.err.contains(says), "{user} {parameters}: {done:?}"),
        }
    }
}

#[test]
fn postgresql_takes_the_parameters_of_libpq() {
    let (home, server) = (certificates(), Server::new(Postgres, &[]).unwrap());
    let users = "create user secure; create user plain; create user client; grant select on t to public;";
    let database = server.create(&format!("{TABLE} {users}")).unwrap();
    check(&home, &database, &[("secure", "", None), ("secure", "sslmode=require", Some("does not support TLS"))]);

    database.execute("alter system set ssl = on; alter system set ssl_ca_file = 'root.crt'").unwrap();
    let rules = "hostssl all secure all trust\nhostnossl all plain all trust\nhostssl all client all cert\n";
    fs::write(server.home().join("data/pg_hba.conf"), rules).unwrap();
    install(&home, &server, "server");
    let cases = [
        ("secure", "", None),
        ("plain", "", None),
        ("secure", "sslmode=allow", None),
        ("secure", "sslmode=disable", Some("pg_hba.conf")),
        ("secure", "sslmode=require", None),
        ("plain", "sslmode=require", Some("pg_hba.conf")),
        ("secure", "sslmode=require&sslrootcert=other.pem", Some("TLS")),
        ("secure", "sslmode=verify-full&sslrootcert=ca.pem", None),
        ("secure", "sslmode=verify-full&sslrootcert=server.pem", None),
        ("secure", "sslmode=verify-full", Some("TLS")),
        ("secure", "sslmode=verify-ca&sslrootcert=absent.pem", Some("absent.pem")),
        ("client", "sslmode=require", Some("certificate")),
        ("client", "sslcert=client.pem&sslkey=client.key", None),
        ("client", "sslcert=client.pem&sslkey=client.pem", Some("client.pem")),
    ];
    check(&home, &database, &cases);
    install(&home, &server, "misnamed");
    let cases = [
        ("secure", "sslmode=verify-ca&sslrootcert=ca.pem", None),
        ("secure", "sslmode=verify-ca&sslrootcert=other.pem", Some("TLS")),
        ("secure", "sslmode=verify-full&sslrootcert=ca.pem", Some("not valid for name")),
    ];
    check(&home, &database, &cases);
}

#[test]
fn mariadb_takes_the_parameters_of_mysql() {
    let home = certificates();
    let without_tls = Server::mariadb(&[]).unwrap();
    let plain = without_tls.create(TABLE).unwrap();
    check(&home, &plain, &[("root", "", None), ("root", "ssl-mode=REQUIRED", Some("does not support TLS"))]);

    // This server needs the files at its first start, and takes no offence if others can read them.
    fs::set_permissions(home.path(""), fs::Permissions::from_mode(0o755)).unwrap();
    let settings = [("ca", "ca.pem"), ("cert", "server.pem"), ("key", "server.key")].map(|(setting, file)| {
        fs::set_permissions(home.path(file), fs::Permissions::from_mode(0o644)).unwrap();
        format!("ssl-{setting}={}", home.path(file).display())
    });
    let server = Server::mariadb(&settings.each_ref().map(String::as_str)).unwrap();
    let users = "create user secure require ssl; create user client require x509; grant select on t to secure, client";
    let database = server.create(&format!("{TABLE} {users}")).unwrap();
    let cases = [
        ("secure", "", None),
        ("secure", "ssl-mode=DISABLED", Some("TLS")),
        ("secure", "ssl-mode=required", None),
        ("secure", "ssl-ca=other.pem", Some("TLS with the database failed")),
        ("secure", "ssl-mode=VERIFY_IDENTITY&ssl-ca=ca.pem", None),
        ("secure", "ssl-mode=VERIFY_IDENTITY", Some("TLS with the database failed")),
        ("client", "", Some("Access denied")),
        ("client", "ssl-cert=client.pem&ssl-key=client.key", None),
    ];
    check(&home, &database, &cases);
    for kind in ["pem", "key"] {
        home.write(&format!("server.{kind}"), fs::read(home.path(format!("misnamed.{kind}"))).unwrap());
    }
    server.restart().unwrap();
    let cases = [
        ("secure", "ssl-mode=VERIFY_CA&ssl-ca=ca.pem", None),
        ("secure", "ssl-mode=VERIFY_CA&ssl-ca=other.pem", Some("TLS with the database failed")),
        ("secure", "ssl-mode=VERIFY_IDENTITY&ssl-ca=ca.pem", Some("not valid for name")),
    ];
    check(&home, &database, &cases);
}
