//! Users, and what each may read.

use std::collections::BTreeSet;
use std::num::NonZeroU32;
use std::sync::Arc;

use ring::{digest, hmac, pbkdf2};
use serde::{Deserialize, Serialize};
use xweir_proto::{code, token, v1};
use xweir_query::{Error, Result};

use crate::catalog::Entries;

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

    pub fn info(&self) -> v1::UserInfo {
        let grants = self.grants.iter().cloned().collect();
        v1::UserInfo { name: self.name.clone(), administrator: self.is_administrator, grants }
    }
}

/// What a client has shown.
#[derive(Clone)]
pub enum Credential {
    None { is_local: bool },
    TokenHash(String),
}

/// For whom work is done. The default is xweir itself, or an administrator who needed no token.
#[derive(Clone, Default, PartialEq)]
pub struct Caller(pub(crate) Option<Arc<User>>);

impl Caller {
    pub fn name(&self) -> Option<&str> {
        self.0.as_ref().map(|user| &*user.name)
    }

    pub fn is_administrator(&self) -> bool {
        self.0.as_ref().is_none_or(|user| user.is_administrator)
    }

    pub fn may_read(&self, name: &str) -> bool {
        self.0.as_ref().is_none_or(|user| user.is_administrator || user.grants.contains(name))
    }

    /// The error is the same whether or not there is such a source or view.
    pub fn check_read(&self, name: &str) -> Result<()> {
        let denied = || Error::new(code::DENIED, format!("there is no grant on `{name}`; ask an administrator"));
        self.may_read(name).then_some(()).ok_or_else(denied)
    }

    pub fn check_administrator(&self) -> Result<()> {
        self.is_administrator()
            .then_some(())
            .ok_or_else(|| Error::new(code::DENIED, "only an administrator may do that"))
    }

    /// Whether the caller could read for itself all that the view is made from. If not, it may learn only its result.
    pub(crate) fn sees_through(&self, name: &str, entries: &Entries) -> bool {
        let is_open = |needed: &str| self.may_read(needed) && self.sees_through(needed, entries);
        match (entries.views.get(name), entries.sql_views.get(name)) {
            _ if self.is_administrator() => true,
            (Some(view), _) => {
                view.plan.as_ref().is_ok_and(|plan| !plan.has_computed_names()) && view.needs().all(is_open)
            }
            (_, Some(view)) => !view.computes_names && view.needs.iter().all(|needed| is_open(needed)),
            _ => true,
        }
    }

    /// Why a source failed is for administrators, since the cause may show its URL.
    pub(crate) fn without_source_cause(&self, error: Error) -> Error {
        let reader = self.0.as_ref().filter(|user| !user.is_administrator);
        let Some(reader) = reader.filter(|_| error.code() == code::SOURCE) else { return error };
        tracing::info!(user = self.name(), "a source failed: {}", error.to_string().escape_debug());
        let mut granted = reader.grants.iter().map(|name| format!("source `{name}`"));
        let source = granted.find(|source| error.message().contains(source)).unwrap_or("a source".into());
        Error::new(code::SOURCE, format!("{source} failed; the server's log has the cause"))
    }

    /// Takes out of an error what could tell of the data or the definition behind the view.
    pub fn veiled(&self, error: Error, view: &str) -> Error {
        let tells_nothing = [code::CANCELLED, code::TIMEOUT, code::DENIED, code::OVER_LIMIT].contains(&error.code());
        if tells_nothing {
            return error;
        }
        tracing::info!(user = self.name(), "a query on the view `{view}` failed: {}", error.to_string().escape_debug());
        match error.is_out_of_memory() {
            true => Error::out_of_memory("the query needs more memory than --query-memory allows".into()),
            false => {
                Error::new(error.code(), format!("a query on the view `{view}` failed; the server's log has the cause"))
            }
        }
    }
}
