//! Zip archives, read from their central directory. Each member can be unpacked on its own.

use std::io::{self, Read};

use flate2::CrcReader;
use flate2::read::DeflateDecoder;
use oem_cp::code_table::DECODING_TABLE_CP437;
use rawzip::{CompressionMethod, ErrorKind, MAX_CENTRAL_DIRECTORY_RECORD_SIZE, RangeReader, ZipLocator};

use super::checked::hash_of;
use super::index::{Draft, Index, Member, Storage, Totals};
use crate::files::blob::Blob;
use crate::files::packing::Packing;

pub const MEMBER_MAGIC: &[u8] = b"PK\x03\x04";
pub const EMPTY_MAGIC: &[u8] = b"PK\x05\x06";

fn damaged(error: rawzip::Error) -> io::Error {
    match error.into_kind() {
        ErrorKind::IO(error) => error,
        ErrorKind::MissingEndOfCentralDirectory => io::Error::other("it is cut short, or is no zip archive"),
        other => io::Error::other(format!("it is a damaged zip archive ({other})")),
    }
}

/// Many programs write UTF-8 and do not say so. Anything else is in the code page that the format began with.
fn decoded_name(bytes: &[u8]) -> String {
    str::from_utf8(bytes)
        .map_or_else(|_| oem_cp::decode_string_complete_table(bytes, &DECODING_TABLE_CP437), Into::into)
}

pub fn index(blob: &Blob) -> io::Result<Index> {
    let mut buffer = vec![0; MAX_CENTRAL_DIRECTORY_RECORD_SIZE];
    let archive =
        ZipLocator::new().locate_in_reader(blob, &mut buffer, blob.len()).map_err(|(_, error)| damaged(error))?;
    Totals::default().add(Totals { members: archive.entries_hint(), plain_bytes: 0 }, blob.len())?;
    let mut draft = Draft::new(blob.len());
    let mut first_offset = archive.directory_offset();
    let mut stored_in_all = 0_u64;
    let mut records = archive.entries(&mut buffer);
    while let Some(record) = records.next_entry().map_err(damaged)? {
        let plain_bytes = record.uncompressed_size_hint();
        let written_name = decoded_name(record.file_path().as_bytes());
        let name = draft.admit(&written_name, plain_bytes)?;
        first_offset = first_offset.min(record.local_header_offset());
        if written_name.ends_with(['/', '\\']) {
            continue;
        }
        let (offset, end) = archive.get_entry(record.wayfinder()).map_err(damaged)?.compressed_data_range();
        let stored_bytes = end - offset;
        stored_in_all = stored_in_all.saturating_add(stored_bytes);
        if stored_in_all > blob.len() {
            return Err(io::Error::other("its members overlap, or are longer than it is"));
        }
        let storage = if record.flags().is_encrypted() {
            Storage::Unsupported("encrypted")
        } else if record.mode().is_symlink() {
            Storage::Unsupported("a link")
        } else {
            Storage::Zip { method: record.compression_method().as_u16(), checksum: record.crc32() }
        };
        let hash = hash_of(RangeReader::new(blob, offset..end), stored_bytes)?;
        draft.insert(name, Member { offset, stored_bytes, plain_bytes, hash, storage });
    }
    let mut start = Vec::new();
    blob.reader().take(MEMBER_MAGIC.len() as u64).read_to_end(&mut start)?;
    // The directory that was found is then that of a zip inside this one, and this one's own has not arrived yet.
    if start == MEMBER_MAGIC && first_offset > 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(draft.finish())
}

/// What a member holds. It gives no more bytes than the directory has announced, which the limits go by.
pub fn unpacked(
    stored: impl Read + 'static,
    method: u16,
    checksum: u32,
    plain_bytes: u64,
) -> io::Result<Box<dyn Read>> {
    let decoder: Box<dyn Read> = match CompressionMethod::new(method) {
        CompressionMethod::STORE => Box::new(stored),
        CompressionMethod::DEFLATE => Box::new(DeflateDecoder::new(stored)),
        CompressionMethod::DEFLATE64 => Box::new(deflate64::Deflate64Decoder::new(stored)),
        CompressionMethod::BZIP2 => Packing::Bzip2.decoder(stored)?,
        CompressionMethod::XZ => Packing::Xz.decoder(stored)?,
        CompressionMethod::ZSTD => Packing::Zstd.decoder(stored)?,
        other => return Err(io::Error::other(format!("it is packed by {other}, which xweir cannot unpack"))),
    };
    Ok(Box::new(Verified { plain: CrcReader::new(decoder), checksum, bytes_left: plain_bytes }))
}

struct Verified {
    plain: CrcReader<Box<dyn Read>>,
    checksum: u32,
    bytes_left: u64,
}

impl Read for Verified {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.plain.read(buffer)?;
        let too_long = || io::Error::other("it unpacks to more than its archive says");
        self.bytes_left = self.bytes_left.checked_sub(read as u64).ok_or_else(too_long)?;
        let has_ended = read == 0 && !buffer.is_empty();
        if has_ended && (self.bytes_left > 0 || self.plain.crc().sum() != self.checksum) {
            return Err(io::Error::other("it is damaged: its checksum is wrong"));
        }
        Ok(read)
    }
}
