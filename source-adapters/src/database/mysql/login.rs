//! Reaching a MySQL server and logging in.

use mysql_async::{ClientIdentity, Conn, DriverError, Error as Fault, IoError, OptsBuilder, SslOpts};
use xweir_net::transport::root_cause;
use xweir_query::{Error, Result};

use crate::database::network::tls::{Mode, Tls};
use crate::database::network::url::ServerUrl;
use crate::database::network::{KEEPALIVE, failure};

/// The driver excuses a wrong name only if rustls's message has this word. rustls no longer words it so, but does
/// repeat the name that it expected.
const ANY_NAME: &str = "NotValidForName";

/// The limit of the protocol.
const LARGEST_PACKET: usize = 1 << 30;

fn tls_options(tls: &Tls) -> Result<SslOpts> {
    // For its errors, which name the file.
    tls.client_config()?;
    let identity = tls.identity.clone().map(|(certificate, key)| ClientIdentity::new(certificate.into(), key.into()));
    Ok(SslOpts::default()
        .with_client_identity(identity)
        .with_root_certs(tls.authorities()?.iter().map(|certificate| certificate.to_vec().into()).collect())
        .with_disable_built_in_roots(tls.mode >= Mode::VerifyAuthority)
        .with_danger_accept_invalid_certs(tls.mode < Mode::VerifyAuthority)
        .with_danger_skip_domain_validation(tls.mode < Mode::VerifyName)
        .with_danger_tls_hostname_override((tls.mode == Mode::VerifyAuthority).then_some(ANY_NAME)))
}

pub async fn connect(url: &ServerUrl) -> Result<Conn> {
    let plain = OptsBuilder::default()
        .ip_or_hostname(&url.host)
        .tcp_port(url.port)
        .socket(url.parameter("socket"))
        .prefer_socket(false)
        .tcp_keepalive(Some(KEEPALIVE))
        .user(url.user.clone().or_else(|| std::env::var("USER").ok()))
        .pass(url.password()?)
        .db_name(url.database.as_ref())
        // The server sends rows of any size, whatever its own limit for what it receives.
        .max_allowed_packet(Some(LARGEST_PACKET))
        // A statement is planned for its values, and is closed after one use.
        .stmt_cache_size(0);
    let wants_tls = url.tls.mode != Mode::Disable && url.socket().is_none();
    let options = plain.clone().ssl_opts(wants_tls.then(|| tls_options(&url.tls)).transpose()?);
    let connected = match Conn::new(options).await {
        Err(Fault::Driver(DriverError::NoClientSslFlagFromServer)) if url.tls.mode == Mode::Prefer => {
            Conn::new(plain).await
        }
        outcome => outcome,
    };
    connected.map_err(|fault| refusal(url, &fault))
}

fn refusal(url: &ServerUrl, fault: &Fault) -> Error {
    match fault {
        Fault::Server(refusal) => {
            let advice = match refusal.code {
                1045 | 1698 => {
                    "check the user and whether it needs TLS, and give the right password in the URL, or by \
                     password_env or password_file"
                }
                1044 => "check the database's name in the URL, and GRANT SELECT on it to the user",
                1049 => "check the database's name in the URL",
                1040 | 1203 | 1226 => "ask again, or lower max_connections in the URL",
                3159 => "add ssl-mode=REQUIRED to the URL",
                _ => "check the user's account",
            };
            failure(format!("MySQL refuses the connection: {}; {advice}", refusal.message))
        }
        Fault::Driver(DriverError::NoClientSslFlagFromServer) => url.tls.refusal("the server does not support TLS"),
        Fault::Io(IoError::Tls(cause)) => url.tls.refusal(cause),
        Fault::Io(IoError::Io(cause)) if cause.get_ref().is_some_and(|cause| cause.is::<rustls::Error>()) => {
            url.tls.refusal(cause)
        }
        Fault::Io(_) => url.unreachable(root_cause(fault)),
        _ => failure(format!("cannot log in to MySQL: {}", root_cause(fault))),
    }
}
