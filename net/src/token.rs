//! Bearer tokens. Whoever checks one holds only its hash.

use std::fmt::Write;
use std::path::Path;

use ring::digest::{SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};
use tonic::metadata::{AsciiMetadataValue, MetadataMap};
use tonic::service::Interceptor;
use tonic::{Request, Status};

use crate::{Result, Unusable};

/// A fast hash protects only what is too long to guess.
const SHORTEST: usize = 16;

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        write!(text, "{byte:02x}").ok();
        text
    })
}

/// It panics on a system that gives no random numbers, where TLS and the standard library's hash maps fail too.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the system gives random numbers");
    bytes
}

pub fn generate() -> String {
    format!("xweir_{}", hex(&random::<32>()))
}

/// Hashes may be compared in variable time: how much of one matches says nothing of the token.
pub fn hash(token: &str) -> String {
    hex(digest(&SHA256, token.as_bytes()).as_ref())
}

/// `origin` says where the text comes from.
pub fn checked(text: &str, origin: &str) -> Result<String> {
    let token = text.trim_start_matches('\u{FEFF}').trim();
    match token.len() >= SHORTEST && token.bytes().all(|byte| byte.is_ascii_graphic()) {
        true => Ok(token.into()),
        false => Err(Unusable(format!(
            "{origin} holds no token; one has {SHORTEST} or more ASCII characters, and no spaces"
        ))),
    }
}

pub fn read(path: &Path) -> Result<String> {
    let unreadable = |error| Unusable(format!("cannot read the token in {}: {error}", path.display()));
    checked(&String::from_utf8_lossy(&std::fs::read(path).map_err(unreadable)?), &path.display().to_string())
}

/// The hash of the token in the value of an `authorization` header. Any other value gives a hash that no token has.
pub fn presented(authorization: &[u8]) -> String {
    let parts = str::from_utf8(authorization).ok().and_then(|value| value.split_once(' '));
    parts
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map_or(String::new(), |parts| hash(parts.1.trim()))
}

/// Adds its token, if it has one, to each call.
#[derive(Clone, Default)]
pub struct Bearer(Option<AsciiMetadataValue>);

impl Bearer {
    pub fn new(token: Option<&str>) -> Bearer {
        let mut value: Option<AsciiMetadataValue> = token.and_then(|token| format!("Bearer {token}").parse().ok());
        value.iter_mut().for_each(|value| value.set_sensitive(true));
        Bearer(value)
    }

    pub fn add_to(&self, metadata: &mut MetadataMap) {
        self.0.iter().for_each(|value| drop(metadata.insert("authorization", value.clone())));
    }
}

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        self.add_to(request.metadata_mut());
        Ok(request)
    }
}
