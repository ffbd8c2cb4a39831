//! Collations. Each maps text to a key, and keys compare by code point.

use std::borrow::Cow;
use std::cell::RefCell;
use std::cmp::Ordering;
use std::sync::Arc;

use super::uca::Uca;
use crate::{Error, Result};

pub const CODEPOINT_COLLATION: &str = "http://www.w3.org/2005/xpath-functions/collation/codepoint";
const HTML: &str = "http://www.w3.org/2005/xpath-functions/collation/html-ascii-case-insensitive";
const UCA: &str = "http://www.w3.org/2013/collation/UCA";

thread_local! {
    /// Each row of a call names its collation anew.
    static LAST_UCA: RefCell<Option<Arc<Uca>>> = const { RefCell::new(None) };
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Collation {
    #[default]
    Codepoint,
    AsciiCaseless,
    Uca(Arc<Uca>),
}

impl Collation {
    pub fn named(uri: &str) -> Result<Collation> {
        match uri {
            CODEPOINT_COLLATION => Ok(Collation::Codepoint),
            HTML => Ok(Collation::AsciiCaseless),
            UCA => Collation::uca(""),
            _ => match uri.split_once('?') {
                Some((UCA, parameters)) => Collation::uca(parameters),
                _ => Err(Error::new("FOCH0002", format!("there is no collation {uri:?}"))),
            },
        }
    }

    fn uca(parameters: &str) -> Result<Collation> {
        LAST_UCA.with_borrow_mut(|last| {
            let known = last.take().filter(|uca| uca.parameters == parameters);
            let uca = known.map_or_else(|| Uca::new(parameters).map(Arc::new), Ok)?;
            Ok(Collation::Uca(last.insert(uca).clone()))
        })
    }

    #[inline]
    pub fn compare(&self, a: &str, b: &str) -> Ordering {
        match self {
            Collation::Uca(uca) => uca.compare(a, b),
            _ => self.key(a.into()).cmp(&self.key(b.into())),
        }
    }

    pub fn key<'t>(&self, text: Cow<'t, str>) -> Cow<'t, str> {
        match self {
            Collation::Codepoint => text,
            Collation::AsciiCaseless => text.to_ascii_lowercase().into(),
            Collation::Uca(uca) => uca.key(&text).into_iter().map(char::from).collect(),
        }
    }
}

impl super::Call<'_> {
    /// The one that the argument names. The normalizer supplies a default other than code point order.
    pub fn collation(&self, index: usize) -> Result<Collation> {
        self.item(index).map_or(Ok(Collation::Codepoint), |uri| Collation::named(&uri.text()))
    }
}
