//! What both ends of a connection need: TLS, listeners, failover, tokens and the URLs of sources.
//!
//! This crate is a part of xweir's insides, and may change in any release.

pub mod header;
pub mod token;
pub mod transport;
pub mod url;

/// Why an address, a token or a certificate cannot be used.
#[derive(Clone, Debug)]
pub struct Unusable(pub String);

impl std::fmt::Display for Unusable {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Unusable {}

type Result<T, E = Unusable> = std::result::Result<T, E>;
