//! The URL of a database server: `SCHEME://USER:PASSWORD@HOST:PORT/DATABASE?NAME=VALUE&..`.
//!
//! No error repeats a value from the URL, since a password may have slipped into any part.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use xweir_query::{Error, ErrorKind, Result, nearest};

use super::failure;
use super::tls::Tls;

const IN_NAMES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_VALUES: &AsciiSet = &IN_NAMES.remove(b'/');

const COMMON_PARAMETERS: [&str; 7] =
    ["changes", "connect_timeout", "max_connections", "password", "password_env", "password_file", "user"];
const POSTGRES_PARAMETERS: [&str; 10] = [
    "application_name",
    "channel_binding",
    "dbname",
    "host",
    "options",
    "port",
    "sslcert",
    "sslkey",
    "sslmode",
    "sslrootcert",
];
const MYSQL_PARAMETERS: [&str; 5] = ["socket", "ssl-ca", "ssl-cert", "ssl-key", "ssl-mode"];
const FILE_PARAMETERS: [&str; 8] =
    ["password_file", "socket", "ssl-ca", "ssl-cert", "ssl-key", "sslcert", "sslkey", "sslrootcert"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Postgres,
    Mysql,
}

pub type Parameters = BTreeMap<&'static str, String>;

/// It displays with its password, for the way to the adapter. `Debug` hides it.
#[derive(Clone, PartialEq, Eq)]
pub struct ServerUrl {
    pub(crate) protocol: Protocol,
    scheme: String,
    pub(crate) user: Option<String>,
    password: Option<String>,
    /// For PostgreSQL, also the folder of a socket.
    pub(crate) host: String,
    pub(crate) port: u16,
    pub(crate) database: Option<String>,
    pub(crate) tls: Tls,
    pub(crate) connect_timeout: Duration,
    pub(crate) max_connections: usize,
    /// Whether it asks for the server's change feed.
    pub(crate) has_feed: bool,
    /// Those that have no place of their own in a URL.
    parameters: Parameters,
}

pub fn bad_url(message: impl Display) -> Error {
    Error::new(ErrorKind::BadDefinition, message.to_string())
}

fn decode(part: &str) -> Result<String> {
    let text = percent_decode_str(part).decode_utf8().ok().filter(|text| !text.contains('\0'));
    text.map(Into::into).ok_or_else(|| bad_url("a %-escape in the URL is not UTF-8 text; write a % itself as %25"))
}

fn read_parameters(protocol: Protocol, query: &str) -> Result<Parameters> {
    let own: &[&str] = if protocol == Protocol::Postgres { &POSTGRES_PARAMETERS } else { &MYSQL_PARAMETERS };
    let (known, mut parameters) = (COMMON_PARAMETERS.iter().chain(own), Parameters::new());
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let Some(&name) = known.clone().find(|known| **known == name) else {
            let is_name = name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
            return Err(if parameters.contains_key("password") {
                bad_url("a parameter after `password` is unknown; write an & in a password as %26")
            } else if is_name {
                bad_url(format!("the URL's parameter `{name}` is unknown{}", nearest(name, known)))
            } else {
                // It may have its value in it, as `password:VALUE` has.
                bad_url("a parameter of the URL is malformed; write each as NAME=VALUE, with & between them")
            });
        };
        let mut value = decode(value)?;
        if value.is_empty() && name != "password" {
            return Err(bad_url(format!("the URL's parameter `{name}` has no value; write {name}=VALUE")));
        }
        if FILE_PARAMETERS.contains(&name) && (name, value.as_str()) != ("sslrootcert", "system") {
            let path =
                std::path::absolute(&value).map_err(|error| bad_url(format!("`{name}` is unusable: {error}")))?;
            let not_utf8 =
                |path| bad_url(format!("`{name}` is {path:?}, which is not UTF-8; give the path of a link to it"));
            value = path.into_os_string().into_string().map_err(not_utf8)?;
        }
        if parameters.insert(name, value).is_some() {
            return Err(bad_url(format!("the URL has the parameter `{name}` twice; keep one")));
        }
    }
    Ok(parameters)
}

fn number(text: Option<&String>, what: &str, default: u16) -> Result<u16> {
    let number = text.map_or(Some(default), |text| text.parse().ok().filter(|&number| number > 0));
    number.ok_or_else(|| bad_url(format!("the URL's {what} must be a number from 1 to 65535")))
}

impl ServerUrl {
    /// The scheme is one of a database server. Relative paths are taken from the current folder.
    pub(crate) fn parse(url: &str) -> Result<ServerUrl> {
        let split = url.split_once(':').and_then(|(scheme, rest)| Some((scheme, rest.strip_prefix("//")?)));
        let (scheme, rest) = split.ok_or_else(|| bad_url("write a database as SCHEME://USER@HOST:PORT/DATABASE"))?;
        let scheme = scheme.to_ascii_lowercase();
        let protocol = if scheme.starts_with("postgres") { Protocol::Postgres } else { Protocol::Mysql };
        let (authority, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        if rest.contains('@') {
            return Err(bad_url(
                "the URL has an @ after its host; write it as %40, and / or ? in a password as %2F or %3F",
            ));
        }
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (login, address) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (host, port) = address.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).unwrap_or((address, ""));
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);

        let mut parameters = read_parameters(protocol, query)?;
        let mut part = |name: &str, written: &str| -> Result<Option<String>> {
            Ok(Some(parameters.remove(name).map_or_else(|| decode(written), Ok)?).filter(|part| !part.is_empty()))
        };
        let (user, password) = (part("user", user)?, part("password", password)?);
        let (host, port) = (part("host", host)?, part("port", port)?);
        let database = part("dbname", path.strip_prefix('/').unwrap_or(path))?;
        let url = ServerUrl {
            port: number(port.as_ref(), "port", if protocol == Protocol::Postgres { 5432 } else { 3306 })?,
            host: host.unwrap_or_else(|| "localhost".into()),
            tls: Tls::from_parameters(protocol, &parameters)?,
            connect_timeout: Duration::from_secs(
                number(parameters.get("connect_timeout"), "connect_timeout", 10)?.into(),
            ),
            max_connections: number(parameters.get("max_connections"), "max_connections", 16)?.into(),
            has_feed: parameters.contains_key("changes"),
            protocol,
            scheme,
            user,
            password,
            database,
            parameters,
        };
        url.validate().map(|()| url)
    }

    fn validate(&self) -> Result<()> {
        let passwords = [self.password.as_deref(), self.parameter("password_env"), self.parameter("password_file")];
        let problem = match self.parameter("changes") {
            Some(changes) if changes != "feed" => "the only value of `changes` is feed",
            _ if passwords.iter().flatten().count() > 1 => {
                "give only one of a password, password_env and password_file"
            }
            _ if self.host.contains(',') => "the URL names several hosts; give one",
            _ if self.protocol == Protocol::Mysql && self.database.is_none() => {
                "the URL names no database; write mysql://USER@HOST/DATABASE"
            }
            _ if !matches!(self.parameter("channel_binding"), None | Some("disable" | "prefer" | "require")) => {
                "channel_binding is disable, prefer or require"
            }
            _ => return Ok(()),
        };
        Err(bad_url(problem))
    }

    pub(crate) fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.get(name).map(String::as_str)
    }

    /// The Unix socket to use in place of TCP.
    pub(crate) fn socket(&self) -> Option<PathBuf> {
        match self.protocol {
            Protocol::Postgres => {
                self.host.starts_with('/').then(|| format!("{}/.s.PGSQL.{}", self.host, self.port).into())
            }
            Protocol::Mysql => self.parameter("socket").map(Into::into),
        }
    }

    /// Read for each connection, so that it can change.
    pub(crate) fn password(&self) -> Result<Option<String>> {
        if let Some(variable) = self.parameter("password_env") {
            let unset =
                |_| failure(format!("the variable {variable} of password_env is not set; set it where xweir starts"));
            return std::env::var(variable).map(Some).map_err(unset);
        }
        if let Some(path) = self.parameter("password_file") {
            let text = std::fs::read_to_string(path);
            let text = text.map_err(|error| failure(format!("cannot read the password_file {path}: {error}")))?;
            return Ok(Some(text.trim_end_matches(['\r', '\n']).into()));
        }
        let usual = if self.protocol == Protocol::Postgres { "PGPASSWORD" } else { "MYSQL_PWD" };
        Ok(self.password.clone().or_else(|| std::env::var(usual).ok()))
    }

    fn address(&self) -> String {
        match self.host.parse::<std::net::Ipv6Addr>() {
            Ok(_) => format!("[{}]:{}", self.host, self.port),
            Err(_) => format!("{}:{}", utf8_percent_encode(&self.host, IN_NAMES), self.port),
        }
    }

    pub(crate) fn unreachable(&self, cause: impl Display) -> Error {
        let place = self.socket().map_or_else(|| self.address(), |socket| socket.display().to_string());
        failure(format!(
            "cannot reach the database at {place} ({cause}); check that it runs, and the URL's host and port"
        ))
    }

    /// Runs an attempt to connect, for no longer than the URL allows.
    pub(crate) async fn in_time<T>(&self, attempt: impl Future<Output = Result<T>>) -> Result<T> {
        let late = |_| Err(self.unreachable(format_args!("no answer in {} s", self.connect_timeout.as_secs())));
        tokio::time::timeout(self.connect_timeout, attempt).await.unwrap_or_else(late)
    }
}

impl Display for ServerUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let encode = |part: &Option<String>| utf8_percent_encode(part.as_deref().unwrap_or(""), IN_NAMES).to_string();
        let login = match (&self.user, &self.password) {
            (None, None) => String::new(),
            (user, None) => format!("{}@", encode(user)),
            (user, password) => format!("{}:{}@", encode(user), encode(password)),
        };
        write!(f, "{}://{login}{}/{}", self.scheme, self.address(), encode(&self.database))?;
        self.parameters.iter().enumerate().try_for_each(|(at, (name, value))| {
            write!(f, "{}{name}={}", if at == 0 { '?' } else { '&' }, utf8_percent_encode(value, IN_VALUES))
        })
    }
}

impl fmt::Debug for ServerUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&xweir_net::url::hide_password(&self.to_string()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_text_form_reads_back_the_same() {
        let here = std::env::current_dir().unwrap();
        let file = format!(
            "mysql://localhost:3306/d?password_file={}/pw",
            utf8_percent_encode(here.to_str().unwrap(), IN_VALUES)
        );
        for (written, canonical) in [
            ("postgres://me:p@ss%2F:x@[::1]/a%20b", "postgres://me:p%40ss%2F%3Ax@[::1]:5432/a%20b"),
            ("PostgreSQL:///d?host=/run/pg&port=1&user=a%40b&password=c", "postgresql://a%40b:c@%2Frun%2Fpg:1/d"),
            ("postgres://h?sslrootcert=system", "postgres://h:5432/?sslrootcert=system"),
            ("mariadb://me@h:7/d?ssl-mode=required", "mariadb://me@h:7/d?ssl-mode=required"),
            ("mysql:///d?password_file=pw", &file),
            ("mysql://h/d?changes=feed", "mysql://h:3306/d?changes=feed"),
        ] {
            let url = ServerUrl::parse(written).unwrap();
            assert_eq!((url.to_string().as_str(), &url), (canonical, &ServerUrl::parse(canonical).unwrap()));
        }
        assert_eq!(format!("{:?}", ServerUrl::parse("mysql://a:b@c/d").unwrap()), "mysql://a:***@c:3306/d");
    }

    #[test]
    fn errors_say_what_is_wrong_and_keep_the_password() {
        for (url, says) in [
            ("postgres://me:secret@h/d?ssl-mode=require", "`ssl-mode` is unknown; the nearest is `sslmode`"),
            ("postgres://me:1/secret@h/d", "%2F"),
            ("postgres://me:x?secret=1@h/d", "%3F"),
            ("postgres://me:secret/d", "port"),
            ("postgres://h/d?password=a&secret", "%26"),
            ("postgres://h/d?password:secret", "NAME=VALUE"),
            ("mysql://h/d?user=me&password%3Dsecret", "NAME=VALUE"),
            ("postgres://me:secret%ff@h/d", "%25"),
            ("postgres:me:secret@h", "SCHEME://"),
            ("postgres://me:secret@h/d?password_env=A", "only one"),
            ("postgres://h/d?sslmode=secret", "verify-full"),
            ("postgres://h/d?sslmode=verify-ca", "sslrootcert"),
            ("postgres://h/d?sslcert=a", "sslkey"),
            ("postgres://h/d?changes=secret", "`changes` is feed"),
            ("mysql://me:secret@h", "no database"),
            ("mysql://h/d?max_connections=0", "max_connections"),
        ] {
            let error = ServerUrl::parse(url).unwrap_err();
            assert!(error.message().contains(says) && !error.message().contains("secret"), "{url}: {error:?}");
        }
    }
}
