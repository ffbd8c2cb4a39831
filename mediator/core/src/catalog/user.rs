//! A user, as the catalog stores one.

use std::collections::BTreeSet;
use std::num::NonZeroU32;

use ring::{digest, hmac, pbkdf2};
use serde::{Deserialize, Serialize};
use xweir_net::token;

/// A user has one token, which is also the password for the PostgreSQL protocol.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct User {
    pub name: String,
    #[serde(rename = "administrator")]
    pub is_administrator: bool,
    /// The sources and views that a reader may read.
    pub grants: BTreeSet<String>,
    pub token_hash: String,
    pub scram: Scram,
}

/// What a server keeps for SCRAM-SHA-256 (RFC 5802 and 7677).
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Scram {
    #[serde(with = "as_base64")]
    pub salt: Vec<u8>,
    #[serde(with = "as_base64")]
    pub stored_key: Vec<u8>,
    #[serde(with = "as_base64")]
    pub server_key: Vec<u8>,
}

mod as_base64 {
    use base64::prelude::{BASE64_STANDARD, Engine};
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        BASE64_STANDARD.decode(String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

impl Scram {
    pub const ITERATIONS: NonZeroU32 = NonZeroU32::new(4096).unwrap();

    /// The salt follows from the name, so that the answer to a stranger does not tell whether a user exists. A token is
    /// random, and needs no salt against tables of guesses.
    pub fn salt_for(name: &str) -> Vec<u8> {
        digest::digest(&digest::SHA256, format!("xweir user {name}").as_bytes()).as_ref()[..16].into()
    }

    fn new(name: &str, token: &str) -> Scram {
        let (salt, mut salted) = (Scram::salt_for(name), [0; digest::SHA256_OUTPUT_LEN]);
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, Scram::ITERATIONS, &salt, token.as_bytes(), &mut salted);
        let key = |label: &str| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &salted), label.as_bytes());
        let stored_key = digest::digest(&digest::SHA256, key("Client Key").as_ref()).as_ref().into();
        Scram { salt, stored_key, server_key: key("Server Key").as_ref().into() }
    }
}

impl User {
    /// The name of the administrator whose token a server is started with.
    pub const BUILT_IN: &str = "admin";

    pub fn new(name: &str, is_administrator: bool, grants: BTreeSet<String>, token: &str) -> User {
        User {
            name: name.into(),
            is_administrator,
            grants,
            token_hash: token::hash(token),
            scram: Scram::new(name, token),
        }
    }
}
