//! Collations. Each maps text to a key, and keys compare by code point.

use std::borrow::Cow;

use crate::{Error, Result};

pub const CODEPOINT_COLLATION: &str = "http://www.w3.org/2005/xpath-functions/collation/codepoint";
const HTML: &str = "http://www.w3.org/2005/xpath-functions/collation/html-ascii-case-insensitive";

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Collation {
    #[default]
    Codepoint,
    AsciiCaseless,
}

impl Collation {
    pub fn named(uri: &str) -> Result<Collation> {
        match uri {
            CODEPOINT_COLLATION => Ok(Collation::Codepoint),
            HTML => Ok(Collation::AsciiCaseless),
            _ => Err(Error::new("FOCH0002", format!("there is no collation {uri:?}"))),
        }
    }

    pub fn key<'t>(&self, text: Cow<'t, str>) -> Cow<'t, str> {
        match self {
            Collation::Codepoint => text,
            Collation::AsciiCaseless => text.to_ascii_lowercase().into(),
        }
    }
}

impl super::Call<'_> {
    /// The one that the argument names. The normalizer supplies a default other than code point order.
    pub fn collation(&self, index: usize) -> Result<Collation> {
        self.item(index).map_or(Ok(Collation::Codepoint), |uri| Collation::named(&uri.text()))
    }
}
