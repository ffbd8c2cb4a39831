//! A BaseX server with a home of its own, asked through its client protocol.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::{Peer, Process};
use crate::measure::{Budget, time};
use crate::workload::Query;

const STARTUP: Duration = Duration::from_secs(60);

pub struct BaseX {
    connection: BufReader<TcpStream>,
    _process: Process,
    _home: TempDir,
}

impl BaseX {
    pub fn start() -> Result<BaseX> {
        let home = TempDir::new()?;
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        let password = format!("{:x}", fastrand::u128(..));
        // Debian's launcher reads JAVA_ARGS, and BaseX's own reads BASEX_JVM.
        let home_option = format!("-Dorg.basex.path={}/", home.path().display());
        let mut process = Process::start(
            Command::new("basexserver")
                .args(["-z", "-n127.0.0.1", &format!("-p{port}"), &format!("-cPASSWORD {password}")])
                .envs([("JAVA_ARGS", &home_option), ("BASEX_JVM", &home_option)])
                .current_dir(&home)
                .stdout(Stdio::null())
                .stderr(Stdio::null()),
        )?;
        let start = Instant::now();
        let connection = loop {
            std::thread::sleep(Duration::from_millis(200));
            ensure!(process.0.try_wait()?.is_none(), "basexserver stopped as it started");
            let attempt = log_in(port, &password);
            if attempt.is_ok() || start.elapsed() > STARTUP {
                break attempt.context("cannot reach basexserver")?;
            }
        };
        let mut basex = BaseX { connection, _process: process, _home: home };
        // Version 10 renamed the option.
        basex.execute("SET CHOP false").or_else(|_| basex.execute("SET STRIPWS false"))?;
        basex.execute("SET SERIALIZER indent=no")?;
        Ok(basex)
    }

    /// The database stays open, which makes its documents the context.
    pub fn load(&mut self, folder: &Path) -> Result<Duration> {
        time(|| self.execute(&format!("CREATE DB d {}", folder.display())))
    }

    fn execute(&mut self, command: &str) -> Result<Vec<u8>> {
        self.connection.get_mut().write_all(format!("{command}\0").as_bytes())?;
        let result = read_field(&mut self.connection)?;
        let information = read_field(&mut self.connection)?;
        ensure!(succeeded(&mut self.connection)?, "{}", String::from_utf8_lossy(&information));
        Ok(result)
    }
}

fn log_in(port: u16, password: &str) -> Result<BufReader<TcpStream>> {
    let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_nodelay(true)?;
    let mut connection = BufReader::with_capacity(1 << 16, stream);
    let greeting = String::from_utf8(read_field(&mut connection)?)?;
    let (realm, nonce) = greeting.split_once(':').context("the greeting is not BaseX's")?;
    let secret = md5::compute(format!("admin:{realm}:{password}"));
    let digest = md5::compute(format!("{secret:x}{nonce}"));
    connection.get_mut().write_all(format!("admin\0{digest:x}\0").as_bytes())?;
    ensure!(succeeded(&mut connection)?, "the password was refused");
    Ok(connection)
}

/// The protocol escapes the bytes 0x00 and 0xFF, but XML in UTF-8 holds neither.
fn read_field(connection: &mut impl BufRead) -> Result<Vec<u8>> {
    let mut field = Vec::new();
    connection.read_until(0, &mut field)?;
    ensure!(field.pop() == Some(0), "BaseX closed the connection");
    Ok(field)
}

fn succeeded(connection: &mut impl Read) -> Result<bool> {
    let mut status = [0];
    connection.read_exact(&mut status)?;
    Ok(status == [0])
}

impl Peer for BaseX {
    fn measure(&mut self, query: &Query, budget: Budget) -> Result<f64> {
        let command = format!("XQUERY {}", query.text);
        budget.measure(|| time(|| self.execute(&command)))
    }

    fn string(&mut self, prolog: &str, expression: &str) -> Result<String> {
        Ok(String::from_utf8(self.execute(&format!("XQUERY {prolog} {expression}"))?)?)
    }
}
