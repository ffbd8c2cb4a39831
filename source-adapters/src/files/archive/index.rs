//! The members of an archive, by name, within the limits on archives.

use std::collections::BTreeMap;
use std::io;

use xweir_xml::chars;

use crate::files::cache::Weighed;
use crate::files::packing;

pub const MOST_MEMBERS: u64 = 500_000;
const MOST_NAME_BYTES: usize = 64 << 20;
const BYTES_PER_MEMBER: usize = 96;

#[derive(Clone, Copy)]
pub struct Member {
    /// Where its bytes lie: in a zip, or in what a tar unpacks to.
    pub offset: u64,
    pub stored_bytes: u64,
    pub plain_bytes: u64,
    /// Of the stored bytes. A zip's own checksum is too short to tell every change.
    pub hash: u128,
    pub storage: Storage,
}

#[derive(Clone, Copy)]
pub enum Storage {
    Zip {
        method: u16,
        checksum: u32,
    },
    Tar,
    /// With what it is that cannot be read.
    Unsupported(&'static str),
}

pub struct Index {
    /// In code point order of their names.
    pub members: Vec<(String, Member)>,
    /// All that the archive has, also what is no file or has been replaced.
    pub totals: Totals,
    /// For a tar that can be unpacked only from its start, where each of its batches begins among the members.
    pub batch_starts: Vec<usize>,
}

#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub members: u64,
    pub plain_bytes: u64,
}

impl Totals {
    /// Adds to them, and fails if they are then more than an archive of this size may have.
    pub fn add(&mut self, more: Totals, archive_bytes: u64) -> io::Result<()> {
        self.members = self.members.saturating_add(more.members);
        self.plain_bytes = self.plain_bytes.saturating_add(more.plain_bytes);
        if self.members > MOST_MEMBERS {
            return Err(io::Error::other(format!("it has over {MOST_MEMBERS} members, which is the limit")));
        } else if self.plain_bytes > packing::allowance(archive_bytes) {
            return Err(packing::past_allowance());
        }
        Ok(())
    }
}

/// An index that is being made.
pub struct Draft {
    archive_bytes: u64,
    members: BTreeMap<String, Member>,
    totals: Totals,
    name_bytes: usize,
}

impl Draft {
    pub fn new(archive_bytes: u64) -> Draft {
        Draft { archive_bytes, members: BTreeMap::new(), totals: Totals::default(), name_bytes: 0 }
    }

    /// To be called for each member before any of its bytes are read. Gives its name as queries write it.
    pub fn admit(&mut self, written_name: &str, plain_bytes: u64) -> io::Result<String> {
        self.totals.add(Totals { members: 1, plain_bytes }, self.archive_bytes)?;
        self.name_bytes += written_name.len();
        if self.name_bytes > MOST_NAME_BYTES {
            let limit = MOST_NAME_BYTES >> 20;
            return Err(io::Error::other(format!("its members' names take over {limit} MiB, which is the limit")));
        }
        let shown = &written_name[..written_name.floor_char_boundary(200)];
        plain_name(written_name).ok_or_else(|| io::Error::other(format!("its member {shown:?} lies outside it")))
    }

    /// Of two members of one name the later counts, as when the archive is unpacked.
    pub fn insert(&mut self, name: String, member: Member) {
        if !name.is_empty() {
            self.members.insert(name, member);
        }
    }

    pub fn get(&self, name: &str) -> Option<Member> {
        self.members.get(name).copied()
    }

    pub fn finish(self) -> Index {
        Index { members: self.members.into_iter().collect(), totals: self.totals, batch_starts: Vec::new() }
    }
}

/// `None` if it leads out of the archive. Windows writes backslashes between the steps.
pub fn plain_name(written: &str) -> Option<String> {
    let steps: Vec<&str> = written.split(['/', '\\']).filter(|step| !matches!(*step, "" | ".")).collect();
    if written.starts_with(['/', '\\']) || steps.contains(&"..") {
        return None;
    }
    let name = steps.join("/");
    if chars::find_illegal(&name).is_none() {
        return Some(name);
    }
    let escaped = |c: char| if chars::is_char(c) { c.to_string() } else { format!("%{:02X}", u32::from(c)) };
    Some(name.chars().map(escaped).collect())
}

impl Index {
    pub fn place_of(&self, name: &str) -> Option<usize> {
        self.members.binary_search_by(|(own, _)| own.as_str().cmp(name)).ok()
    }

    /// The places of the members below a folder, which is empty for all.
    pub fn below(&self, folder: &str) -> std::ops::Range<usize> {
        if folder.is_empty() {
            return 0..self.members.len();
        }
        // `0` follows `/`.
        let [first, past] = ['/', '0'].map(|next| format!("{folder}{next}"));
        let place = |bound: String| self.members.partition_point(|(name, _)| *name < bound);
        place(first)..place(past)
    }
}

impl Weighed for Index {
    fn weight(&self) -> u64 {
        (self.members.iter().map(|(name, _)| name.len() + BYTES_PER_MEMBER).sum::<usize>() + 256) as u64
    }
}
