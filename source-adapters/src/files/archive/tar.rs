//! Tar archives, plain or packed.
//!
//! A packed one can be unpacked only from its start, and its members need not be in the order of their names. So they are
//! fetched in batches: one pass takes all members of a batch, and keeps each in memory, packed on its own.

use std::cell::Cell;
use std::io::{self, BufReader, Cursor, Read};

use ::tar::{Archive, EntryType};
use bytes::Bytes;

use super::checked::{Unchanged, hash_of};
use super::index::{Draft, Index, Member, Storage, plain_name};
use crate::files::blob::{Blob, IN_MEMORY_BYTES};
use crate::files::cache::Weighed;
use crate::files::{neighbours, packing};

/// How much the members of one batch hold, unpacked.
pub const BATCH_BYTES: u64 = 256 << 20;
/// The tar crate reads a member's long name and its extensions into memory.
const MOST_HEADER_BYTES: u64 = 1 << 20;

/// Counts what the tar crate reads, which would take a file that ends between two members for a whole one.
struct Watched<'a, R> {
    plain: R,
    bytes_allowed: &'a Cell<u64>,
    has_ended: &'a Cell<bool>,
}

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.plain.read(buffer)?;
        self.has_ended.set(read == 0 && !buffer.is_empty());
        let too_long = || io::Error::other("a member's header is over 1 MiB, which is the limit");
        self.bytes_allowed.set(self.bytes_allowed.get().checked_sub(read as u64).ok_or_else(too_long)?);
        Ok(read)
    }
}

fn decoded_name(bytes: &[u8]) -> String {
    crate::files::container::folder::spelled(std::os::unix::ffi::OsStrExt::from_bytes(bytes)).into()
}

pub fn index(blob: &Blob) -> io::Result<Index> {
    let (plain, is_packed) = packing::unpacked(blob.reader(), blob.len())?;
    let (bytes_allowed, has_ended) = (Cell::new(MOST_HEADER_BYTES), Cell::new(false));
    let mut archive =
        Archive::new(Watched { plain: BufReader::new(plain), bytes_allowed: &bytes_allowed, has_ended: &has_ended });
    let mut draft = Draft::new(blob.len());
    let added = add_members(&mut archive, &bytes_allowed, &mut draft);
    if has_ended.get() {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    added?;
    // The checksum of a packed file is at its end.
    io::copy(&mut archive.into_inner().plain, &mut io::sink())?;
    let mut index = draft.finish();
    if is_packed {
        index.batch_starts = batch_starts(&index.members);
    }
    Ok(index)
}

fn add_members(archive: &mut Archive<impl Read>, bytes_allowed: &Cell<u64>, draft: &mut Draft) -> io::Result<()> {
    let mut links = Vec::new();
    for entry in archive.entries()? {
        let mut entry = entry.map_err(damaged)?;
        let (size, offset) = (entry.size(), entry.raw_file_position());
        let name = draft.admit(&decoded_name(&entry.path_bytes()), size)?;
        bytes_allowed.set(size + MOST_HEADER_BYTES);
        let hash = hash_of(&mut entry, size)?;
        bytes_allowed.set(MOST_HEADER_BYTES);
        let member = |storage| Member { offset, stored_bytes: size, plain_bytes: size, hash, storage };
        let target = || entry.link_name_bytes().map(|target| decoded_name(&target)).unwrap_or_default();
        match entry.header().entry_type() {
            EntryType::Regular | EntryType::Continuous => draft.insert(name, member(Storage::Tar)),
            EntryType::GNUSparse => draft.insert(name, member(Storage::Unsupported("a sparse file"))),
            EntryType::Link => {
                if let Some(earlier) = plain_name(&target()).and_then(|target| draft.get(&target)) {
                    draft.insert(name, earlier);
                }
            }
            EntryType::Symlink => {
                let folder = neighbours::folder_of(&name).into();
                let inside = neighbours::resolve(folder, &target().replace('%', "%25"), None);
                if let Some(inside) = inside.ok().and_then(|path| path.into_os_string().into_string().ok()) {
                    links.push((name, draft.admit(&inside, 0)?));
                }
            }
            _ => {}
        }
    }
    // As in a folder, a link counts if it leads to a file inside.
    for (name, target) in links {
        draft.get(&target).into_iter().for_each(|member| draft.insert(name.clone(), member));
    }
    Ok(())
}

/// The crate's own messages repeat the bytes that it took for a header.
fn damaged(error: io::Error) -> io::Error {
    let is_of_header = ["numeric field", "checksum"].iter().any(|words| error.to_string().contains(words));
    if is_of_header { io::Error::other("it is damaged, or is no tar archive") } else { error }
}

/// A larger member is in no batch, and gets a pass of its own.
pub fn is_batched(member: &Member) -> bool {
    member.plain_bytes < IN_MEMORY_BYTES && matches!(member.storage, Storage::Tar)
}

fn batch_starts(members: &[(String, Member)]) -> Vec<usize> {
    let mut starts = vec![0];
    let mut bytes = 0;
    for (place, (_, member)) in members.iter().enumerate().filter(|(_, (_, member))| is_batched(member)) {
        if bytes + member.plain_bytes > BATCH_BYTES {
            starts.push(place);
            bytes = 0;
        }
        bytes += member.plain_bytes;
    }
    starts
}

fn skip(plain: &mut dyn Read, bytes: u64) -> io::Result<()> {
    io::copy(&mut plain.take(bytes), &mut io::sink()).map(drop)
}

/// What a packed archive unpacks to, from `offset` on.
pub fn unpacked_from(blob: &Blob, offset: u64) -> io::Result<Box<dyn Read>> {
    let (mut plain, _) = packing::unpacked(blob.reader(), blob.len())?;
    skip(&mut plain, offset).map(|()| plain)
}

/// Members by their offsets, in order, each packed with LZ4.
pub struct Batch(Vec<(u64, Bytes)>);

impl Batch {
    pub fn take(blob: &Blob, archive_name: &str, members: &[(String, Member)]) -> io::Result<Batch> {
        let mut wanted: Vec<&Member> = members.iter().map(|(_, member)| member).filter(|it| is_batched(it)).collect();
        wanted.sort_by_key(|member| member.offset);
        wanted.dedup_by_key(|member| member.offset);
        let mut plain = BufReader::new(unpacked_from(blob, 0)?);
        let mut batch = Vec::new();
        let mut position = 0;
        let mut content = Vec::new();
        for member in wanted {
            skip(&mut plain, member.offset - position)?;
            content.clear();
            Unchanged::new(&mut plain, archive_name, member).read_to_end(&mut content)?;
            position = member.offset + member.stored_bytes;
            batch.push((member.offset, Bytes::copy_from_slice(&lz4_flex::compress(&content))));
        }
        Ok(Batch(batch))
    }

    pub fn open(&self, member: &Member) -> io::Result<Box<dyn Read>> {
        let place = self.0.partition_point(|(offset, _)| *offset < member.offset);
        let plain = lz4_flex::decompress(&self.0[place].1, member.plain_bytes as usize).map_err(io::Error::other)?;
        Ok(Box::new(Cursor::new(plain)))
    }
}

impl Weighed for Batch {
    fn weight(&self) -> u64 {
        self.0.iter().map(|(_, packed)| packed.len() as u64 + 64).sum()
    }
}
