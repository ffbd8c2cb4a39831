//! A web server on loopback that answers as a test tells it to, and a relay that counts the requests to another.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

pub struct Request {
    /// Such as `GET /feed.xml`.
    pub line: String,
    headers: Vec<(String, String)>,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| &**value)
    }
}

pub enum Reply {
    /// With a status, further header lines and a body.
    Whole(u16, String, Vec<u8>),
    /// These bytes, and then the connection closes.
    Raw(&'static str),
    /// These bytes, and then silence.
    Hang(&'static str),
}

pub type Fault = fn() -> Reply;

pub fn ok(headers: &str, body: impl AsRef<[u8]>) -> Reply {
    Reply::Whole(200, headers.into(), body.as_ref().into())
}

pub fn status(status: u16, headers: &str) -> Reply {
    Reply::Whole(status, headers.into(), Vec::new())
}

type Handler = Arc<dyn Fn(&Request) -> Reply + Send + Sync>;

#[derive(Clone)]
pub struct Origin {
    pub address: String,
    handler: Arc<Mutex<Handler>>,
    /// The first line of each request, with the status of its answer if this server gave that.
    log: Arc<Mutex<Vec<String>>>,
}

/// The request, and its bytes.
fn read_request(socket: &mut impl BufRead) -> Option<(Request, String)> {
    let mut text = String::new();
    while !text.ends_with("\r\n\r\n") {
        socket.read_line(&mut text).ok().filter(|&read| read > 0)?;
    }
    let line = text.lines().next()?.trim_end_matches(" HTTP/1.1").into();
    let headers =
        text.lines().filter_map(|line| line.split_once(": ")).map(|(name, value)| (name.into(), value.into()));
    Some((Request { line, headers: headers.collect() }, text))
}

impl Origin {
    fn listen(serve: impl Fn(&Origin, TcpStream) -> Option<()> + Send + Sync + 'static) -> Origin {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let handler: Handler = Arc::new(|_| status(404, ""));
        let address = listener.local_addr().unwrap().to_string();
        let origin = Origin { address, handler: Arc::new(Mutex::new(handler)), log: Arc::default() };
        let shared = Arc::new((origin.clone(), serve));
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let shared = shared.clone();
                std::thread::spawn(move || (shared.1)(&shared.0, socket));
            }
        });
        origin
    }

    pub fn start() -> Origin {
        Origin::listen(Origin::answer)
    }

    pub fn start_with_tls(config: rustls::ServerConfig) -> Origin {
        let config = Arc::new(config);
        let session = move || rustls::ServerConnection::new(config.clone()).unwrap();
        Origin::listen(move |origin, socket| origin.answer(rustls::StreamOwned::new(session(), socket)))
    }

    /// It passes on requests that have no body.
    pub fn relay_to(address: &str) -> Origin {
        let address = address.to_string();
        Origin::listen(move |origin, mut near| {
            let mut far = TcpStream::connect(&address).ok()?;
            let (mut requests, mut answers) = (BufReader::new(near.try_clone().ok()?), far.try_clone().ok()?);
            std::thread::spawn(move || (std::io::copy(&mut answers, &mut near).ok(), near.shutdown(Shutdown::Both)));
            while let Some((request, text)) = read_request(&mut requests) {
                origin.log.lock().unwrap().push(request.line);
                far.write_all(text.as_bytes()).ok()?;
            }
            far.shutdown(Shutdown::Both).ok()
        })
    }

    pub fn answers(&self, handler: impl Fn(&Request) -> Reply + Send + Sync + 'static) {
        *self.handler.lock().unwrap() = Arc::new(handler);
    }

    fn answer(&self, mut socket: impl Read + Write) -> Option<()> {
        let (request, _) = read_request(&mut BufReader::new(&mut socket))?;
        let handler = self.handler.lock().unwrap().clone();
        match handler(&request) {
            Reply::Whole(status, headers, body) => {
                self.log.lock().unwrap().push(format!("{} {status}", request.line));
                let headers: String = headers.lines().map(|line| format!("{line}\r\n")).collect();
                let head = format!(
                    "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {}\r\n{headers}\r\n",
                    body.len()
                );
                socket.write_all(&[head.as_bytes(), &body].concat()).ok()
            }
            Reply::Raw(text) => socket.write_all(text.as_bytes()).ok(),
            Reply::Hang(text) => socket.write_all(text.as_bytes()).and_then(|()| socket.read(&mut [0])).ok().map(drop),
        }
    }

    /// Those since the last call.
    pub fn requests(&self) -> Vec<String> {
        std::mem::take(&mut self.log.lock().unwrap())
    }
}
