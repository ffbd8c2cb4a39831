//! A summary as bytes. Segments of one shape share the summary that those decode to.
//!
//! ```text
//! "XWS" 1
//! names      count, then three strings each: prefix, local name, namespace
//! paths      array of (parent, kind + 256 * role, name), in pre-order
//! ```

use std::sync::{Arc, LazyLock, Mutex, PoisonError, Weak};

use foldhash::HashMap;

use super::bytes::{Input, put_array, put_number, put_string, require};
use super::{Damaged, Format};
use crate::summary::NONE;
use crate::{Kind, Name, Role, Summary};

/// A larger summary is unlikely to come again.
const MOST_SHARED_BYTES: usize = 4 << 10;

#[derive(Default)]
struct Shared {
    by_encoding: HashMap<Box<[u8]>, Weak<Summary>>,
    /// How many entries were left when those of dropped summaries were last removed.
    after_cleaning: usize,
}

static SHARED: LazyLock<Mutex<Shared>> = LazyLock::new(Mutex::default);

impl Summary {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Format::Markup.header().to_vec();
        put_number(&mut out, self.names.len());
        for text in self.names.iter().flat_map(|name| [&name.prefix, &name.local, &name.uri]) {
            put_string(&mut out, text.as_bytes());
        }
        let role = |name: u32| self.names[name as usize].role as u32;
        let paths =
            Vec::from_iter(self.paths.iter().map(|it| [it.parent, it.kind as u32 | role(it.name) << 8, it.name]));
        put_array(&mut out, &paths);
        out
    }

    /// An equal summary, which others of its shape may have too.
    pub fn shared(self: &Arc<Summary>) -> Arc<Summary> {
        Summary::decode(&self.encode()).unwrap_or_else(|_| self.clone())
    }

    pub fn decode(bytes: &[u8]) -> Result<Arc<Summary>, Damaged> {
        let decode = || decode_summary(&mut Input(bytes)).map(Arc::new);
        if bytes.len() > MOST_SHARED_BYTES {
            return decode();
        }
        let lock = || SHARED.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = lock().by_encoding.get(bytes).and_then(Weak::upgrade) {
            return Ok(known);
        }
        let summary = decode()?;
        let mut shared = lock();
        if shared.by_encoding.len() > 2 * shared.after_cleaning + 64 {
            shared.by_encoding.retain(|_, summary| summary.strong_count() > 0);
            shared.after_cleaning = shared.by_encoding.len();
        }
        shared.by_encoding.insert(bytes.into(), Arc::downgrade(&summary));
        Ok(summary)
    }
}

pub(super) fn decode_summary(input: &mut Input) -> Result<Summary, Damaged> {
    input.0 = input.0.strip_prefix(Format::Markup.header()).ok_or(Damaged("its format is unknown"))?;
    let mut names = input.list(|input| Ok(Name::new(input.text()?, input.text()?, input.text()?)))?;
    let stored: Vec<[u32; 3]> = input.array()?;
    let mut paths = Vec::with_capacity(stored.len());
    for [parent, kind, name] in stored {
        let role = [Role::Plain, Role::Id, Role::Reference].get(kind as usize >> 8).copied();
        let kind = *Kind::ALL.get(kind as usize & 0xFF).ok_or(Damaged("a path has no kind"))?;
        let holds_it = |above: &(u32, Kind, u32)| above.1.has_children() && kind != Kind::Document;
        let placed = parent == NONE || paths.get(parent as usize).is_some_and(holds_it);
        require(placed && (name as usize) < names.len(), "a path is wrong")?;
        names[name as usize].role = role.ok_or(Damaged("a path has no role"))?;
        paths.push((parent, kind, name));
    }
    let mut texts = Vec::from_iter(paths.iter().filter(|path| path.1 == Kind::Text).map(|path| path.0));
    texts.sort_unstable();
    require(texts.is_sorted_by(|a, b| a < b), "a path has two paths of text")?;
    let (summary, numbers) = Summary::new(&paths, names);
    require(numbers.is_sorted(), "its paths are out of order")?;
    Ok(summary)
}
