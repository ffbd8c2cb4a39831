//! Starts `xweir` in a temporary folder, and calls it as a user would.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;
use xweir_test_databases::{S3_ACCESS_KEY, S3_SECRET_KEY};

pub const EAST: &str = r#"<store><book id="1"><title>Seven</title><author>Joe</author><price>12</price></book><book id="2"><title>Tides</title><author>Jane</author><author>Tom</author><price>55</price></book><magazine><title>Orbit</title></magazine></store>"#;
pub const WEST: &str = r#"<store><book id="3"><title>Unpriced</title><author>Ann</author></book><book id="4"><title>Twice</title><price>5</price><price>70</price></book></store>"#;
pub const ADMIN_TOKEN: &str = "a-token-for-the-administrator";
pub const BOOKS: &str = r#"collection("shop")/store/book"#;

/// The flag for the PostgreSQL protocol, in a build that has it.
pub const PG_LISTEN: &str = if cfg!(feature = "sql") { "--pg-listen 127.0.0.1:0" } else { "" };

/// The `xweir` under test.
pub fn program() -> PathBuf {
    std::env::var_os("XWEIR_PROGRAM").unwrap_or(env!("CARGO_BIN_EXE_xweir").into()).into()
}

pub fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    zipped.write_all(bytes).unwrap();
    zipped.finish().unwrap()
}

pub fn wait_until<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(120);
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn signal(name: &str, process: u32) {
    assert!(Command::new("sh").args(["-c", &format!("kill -{name} {process}")]).status().unwrap().success());
}

/// The fields of `/proc/PID/stat` after the name, unless the process has ended.
pub fn process_fields(process: u32) -> Option<Vec<String>> {
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
    Some(stat.rsplit_once(") ")?.1.split(' ').map(String::from).collect::<Vec<_>>()).filter(|fields| fields[0] != "Z")
}

#[derive(Debug)]
pub struct Done {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Done {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{self:?}");
        self.out
    }

    /// It has succeeded, with these words on standard error. Gives all that is there.
    #[track_caller]
    pub fn ok_saying(self, says: &[&str]) -> String {
        self.fails(0, says)
    }

    #[track_caller]
    pub fn fails(self, code: i32, says: &[&str]) -> String {
        assert!(self.code == code && says.iter().all(|word| self.err.contains(word)), "expected {says:?}: {self:?}");
        self.err
    }
}

#[derive(Debug)]
pub struct Answer {
    pub items: Vec<String>,
    pub mode: String,
    pub summary: Value,
}

impl Answer {
    pub fn parse(json: &str) -> Answer {
        let mut answer: Value = serde_json::from_str(json).unwrap();
        let mode = answer["summary"]["mode"].as_str().unwrap().into();
        Answer {
            items: serde_json::from_value(answer["items"].take()).unwrap(),
            mode,
            summary: answer["summary"].take(),
        }
    }

    #[track_caller]
    pub fn is(self, mode: &str, items: &[&str]) -> Answer {
        assert_eq!(
            (self.mode.as_str(), self.items.iter().map(String::as_str).collect::<Vec<_>>()),
            (mode, items.to_vec())
        );
        self
    }

    pub fn warnings(&self) -> Vec<String> {
        serde_json::from_value(self.summary["warnings"].clone()).unwrap()
    }

    /// It has one warning for each of these words, which is in it.
    #[track_caller]
    pub fn warns_of(self, words: &[&str]) -> Answer {
        let warnings = self.warnings();
        let agrees = warnings.len() == words.len() && warnings.iter().zip(words).all(|(it, word)| it.contains(word));
        assert!(agrees, "expected warnings of {words:?}: {warnings:?}");
        self
    }
}

/// A folder to work in, and variables for what is started there.
pub struct Home {
    folder: TempDir,
    variables: Vec<(&'static str, &'static str)>,
}

impl Home {
    pub fn new() -> Home {
        Home { folder: tempfile::tempdir().unwrap(), variables: Vec::new() }
    }

    pub fn with_variable(mut self, name: &'static str, value: &'static str) -> Home {
        self.variables.push((name, value));
        self
    }

    /// Every file counts as large, and is cut into runs of about this size.
    pub fn with_runs_of(self, bytes: &'static str) -> Home {
        self.with_variable("XWEIR_LARGE_FILE", "0").with_variable("XWEIR_RUN_SIZE", bytes)
    }

    pub fn with_shop() -> Home {
        let home = Home::new();
        home.write("shop/east.xml", EAST);
        home.write("shop/west.xml", WEST);
        home
    }

    pub fn path(&self, inside: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(inside)
    }

    pub fn write(&self, inside: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(inside).parent().unwrap()).unwrap();
        fs::write(self.path(inside), content).unwrap();
    }

    pub fn sql(&self, file: &str, script: &str) {
        let connection = rusqlite::Connection::open(self.path(file)).unwrap();
        connection.execute_batch(&format!("pragma synchronous = off; {script}")).unwrap();
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(program());
        command
            .args(args)
            .current_dir(self.path(""))
            .env_remove("XWEIR_SERVER")
            .env_remove("XWEIR_LOG")
            .env_remove("XWEIR_TOKEN")
            .env_remove("PGPASSWORD")
            .env_remove("MYSQL_PWD")
            .env_remove("AWS_ENDPOINT_URL")
            .env_remove("AWS_SESSION_TOKEN")
            .env("AWS_ACCESS_KEY_ID", S3_ACCESS_KEY)
            .env("AWS_SECRET_ACCESS_KEY", S3_SECRET_KEY)
            .envs(self.variables.iter().copied())
            .stdin(Stdio::null());
        command
    }

    pub fn run(&self, args: &[&str]) -> Done {
        let output = self.command(args).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Done { code: output.status.code().unwrap(), out: text(output.stdout), err: text(output.stderr) }
    }

    /// Starts `xweir serve` or `xweir adapter`, on a free port unless `args` name one.
    pub fn start(&self, args: &[&str]) -> Server<'_> {
        let (file, log) = tempfile::Builder::new().suffix(".log").tempfile_in(self.path("")).unwrap().keep().unwrap();
        let listen = if args.contains(&"--listen") { &[][..] } else { &["--listen", "127.0.0.1:0"] };
        let process = self.command(args).args(listen).stderr(file).spawn().unwrap();
        let mut server = Server { home: self, process, log, address: String::new() };
        server.address = wait_until("it listens", || {
            assert!(server.process.try_wait().unwrap().is_none(), "it ended: {}", server.log());
            server.logged_address("listens on ")
        });
        server
    }

    /// A server with automatic views off, and each `NAME=URL` as a source.
    pub fn serve(&self, sources: &[&str]) -> Server<'_> {
        let sources = sources.iter().flat_map(|source| ["--source", source]);
        self.start(&["serve", "--auto-views", "off"].into_iter().chain(sources).collect::<Vec<_>>())
    }
}

pub struct Server<'a> {
    home: &'a Home,
    pub process: Child,
    log: PathBuf,
    pub address: String,
}

impl Server<'_> {
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    fn logged_address(&self, after: &str) -> Option<String> {
        Some(self.log().split_once(after)?.1.split_once(['\n', ',', '"'])?.0.into())
    }

    #[cfg(feature = "sql")]
    pub fn sql_address(&self) -> String {
        self.logged_address("takes SQL on ").unwrap()
    }

    pub fn http_address(&self) -> String {
        self.logged_address("serves HTTP on ").unwrap()
    }

    /// The status and the body.
    pub fn get(&self, path: &str, token: Option<&str>) -> (u16, String) {
        self.http("GET", path, &token.map(|token| format!("Authorization: Bearer {token}\r\n")).unwrap_or_default(), "")
    }

    /// Each of the `headers` ends its line. In HTTP/1.0, a body that streams comes as it is.
    pub fn http(&self, method: &str, path: &str, headers: &str, body: &str) -> (u16, String) {
        let (mut socket, mut reply) = (TcpStream::connect(self.http_address()).unwrap(), String::new());
        let host = if headers.contains("Host:") { "" } else { "Host: localhost\r\n" };
        let request =
            format!("{method} {path} HTTP/1.0\r\n{host}Content-Length: {}\r\n{headers}\r\n{body}", body.len());
        socket.write_all(request.as_bytes()).and_then(|()| socket.read_to_string(&mut reply)).unwrap();
        (reply[9..12].parse().unwrap(), reply.split_once("\r\n\r\n").unwrap().1.into())
    }

    /// The value of a line of `/metrics`.
    pub fn metric(&self, name: &str) -> Option<f64> {
        self.get("/metrics", None).1.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok())
    }

    pub fn call_as(&self, token: &str, args: &[&str]) -> Done {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, token).unwrap();
        self.call(&[args, &["--token-file", file.path().to_str().unwrap()]].concat())
    }

    pub fn call(&self, args: &[&str]) -> Done {
        self.home.run(&[args, &["--server", &self.address]].concat())
    }

    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.call(&[args, &["--format", "json"]].concat()).ok()).unwrap()
    }

    #[track_caller]
    pub fn view(&self, name: &str, definition: &str) {
        self.call(&["view", "create", name, definition]).ok();
    }

    #[track_caller]
    pub fn ask_with(&self, cache: &str, query: &str) -> Answer {
        Answer::parse(&self.call(&["query", "--format", "json", "--cache", cache, query]).ok())
    }

    /// Asks with the cache, and checks that the answer is the same without it.
    #[track_caller]
    pub fn ask(&self, query: &str) -> Answer {
        let answer = self.ask_with("prefer", query);
        assert_eq!(answer.items, self.ask_with("off", query).items, "{query}");
        answer
    }

    /// `None` while the source's adapter is being started again.
    pub fn adapter(&self, source: &str) -> Option<u32> {
        let sources = self.json(&["source", "list"]);
        sources.as_array()?.iter().find(|listed| listed["name"] == source)?["process_id"].as_u64().map(|id| id as u32)
    }

    pub fn stop(mut self) {
        signal("TERM", self.process.id());
        assert!(self.process.wait().unwrap().success(), "{}", self.log());
    }
}

/// Ends the server as a crash would.
impl Drop for Server<'_> {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
        assert!(std::thread::panicking() || !self.log().contains("panicked"), "{}", self.log());
    }
}
