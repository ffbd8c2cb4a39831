//! What sources say that an answer leaves out.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use prost::Message;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Message)]
pub struct Warning {
    #[prost(string, tag = "1")]
    pub source: String,
    #[prost(string, tag = "2")]
    pub text: String,
}

impl Warning {
    pub fn all_of(source: &str, texts: Vec<String>) -> Vec<Warning> {
        texts.into_iter().map(|text| Warning { source: source.into(), text }).collect()
    }
}

/// Those of one query, each once and in the order in which they came.
#[derive(Default)]
pub struct Warnings(Mutex<(Vec<Warning>, BTreeSet<Warning>)>);

impl Warnings {
    pub fn add(&self, more: &[Warning]) {
        for warning in more {
            let (in_order, seen) = &mut *self.0.lock();
            if seen.insert(warning.clone()) {
                in_order.push(warning.clone());
            }
        }
    }

    pub fn all(&self) -> Vec<Warning> {
        self.0.lock().0.clone()
    }
}
