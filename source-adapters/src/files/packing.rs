//! Unpacking gzip, bzip2, xz and Zstandard, up to a limit. A file's first bytes tell its packing, whatever its name.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::rc::Rc;

use bytes::Bytes;
use flate2::bufread::GzDecoder;

/// What is packed may grow this many times over, or to the floor if that is more.
const MAX_RATIO: u64 = 200;
const FLOOR: u64 = 64 << 20;
/// A header of xz can ask for gigabytes. `xz -9` needs 65 MiB.
const XZ_MEMORY_KIB: u32 = 160 << 10;
const GZIP_MAGIC: &[u8] = &[0x1F, 0x8B];
const LONGEST_MAGIC: u64 = 6;

#[derive(Clone, Copy)]
pub enum Packing {
    Gzip,
    Bzip2,
    Xz,
    Zstd,
}

impl Packing {
    pub const ENDINGS: [&str; 4] = ["gz", "bz2", "xz", "zst"];

    pub fn of(start: &[u8]) -> Option<Packing> {
        match start {
            _ if start.starts_with(GZIP_MAGIC) => Some(Packing::Gzip),
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Some(Packing::Bzip2),
            [0xFD, b'7', b'z', b'X', b'Z', 0, ..] => Some(Packing::Xz),
            // pzstd begins with a frame that readers skip.
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => Some(Packing::Zstd),
            _ => None,
        }
    }

    /// It has no limit of its own.
    pub fn decoder<'a>(self, packed: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
        let packed = BufReader::with_capacity(32 << 10, packed);
        Ok(match self {
            Packing::Gzip => Box::new(GzipStreams(Some(GzDecoder::new(packed)))),
            Packing::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(packed)),
            Packing::Xz => Box::new(lzma_rust2::XzReader::new_mem_limit(packed, true, XZ_MEMORY_KIB)),
            Packing::Zstd => Box::new(zstd::Decoder::with_buffer(packed)?),
        })
    }
}

/// The most that so many packed bytes may unpack to.
pub fn allowance(packed_bytes: u64) -> u64 {
    FLOOR.max(packed_bytes.saturating_mul(MAX_RATIO))
}

pub fn past_allowance() -> io::Error {
    io::Error::other(format!("it unpacks to over {MAX_RATIO} times its size, which is the limit"))
}

/// What a file holds, and whether it was packed. `bytes` is its size, or 0 if that is not known.
pub fn unpacked<'a>(mut file: impl Read + 'a, bytes: u64) -> io::Result<(Box<dyn Read + 'a>, bool)> {
    let mut start = Vec::new();
    file.by_ref().take(LONGEST_MAGIC).read_to_end(&mut start)?;
    let packing = Packing::of(&start);
    let file = Cursor::new(start).chain(file);
    let Some(packing) = packing else { return Ok((Box::new(file), false)) };
    let packed_bytes_read = Rc::new(Cell::new(0));
    let decoder = packing.decoder(Counted(file, packed_bytes_read.clone()))?;
    Ok((Box::new(Limited { decoder, file_bytes: bytes, packed_bytes_read, plain_bytes: 0 }), true))
}

/// What a file holds, whether it is packed or not. `None` if it unpacks to `bound` bytes or more.
pub fn unpack_below(bound: u64, file: Bytes) -> io::Result<Option<Bytes>> {
    if Packing::of(&file).is_none() {
        return Ok(Some(file));
    }
    let mut plain = Vec::new();
    let read = unpacked(&file[..], file.len() as u64)?.0.take(bound).read_to_end(&mut plain)?;
    Ok(((read as u64) < bound).then(|| plain.into()))
}

struct Counted<R>(R, Rc<Cell<u64>>);

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&read| self.1.update(|before| before + read as u64))
    }
}

struct Limited<R> {
    decoder: R,
    file_bytes: u64,
    packed_bytes_read: Rc<Cell<u64>>,
    plain_bytes: u64,
}

impl<R: Read> Read for Limited<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.decoder.read(buffer)?;
        self.plain_bytes += read as u64;
        if self.plain_bytes > allowance(self.file_bytes.max(self.packed_bytes_read.get())) {
            return Err(past_allowance());
        }
        Ok(read)
    }
}

/// The gzip streams of a file, one after another. As in `gzip -d`, other bytes after one end the file.
struct GzipStreams<R>(Option<GzDecoder<R>>);

impl<R: BufRead> Read for GzipStreams<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(stream) = &mut self.0 {
            let read = stream.read(buffer)?;
            if read > 0 || buffer.is_empty() {
                return Ok(read);
            }
            let rest = stream.get_mut().fill_buf()?;
            // The buffer may end inside the next stream's magic number.
            let has_another = rest.starts_with(GZIP_MAGIC) || rest == &GZIP_MAGIC[..1];
            self.0 = self.0.take().filter(|_| has_another).map(|ended| GzDecoder::new(ended.into_inner()));
        }
        Ok(0)
    }
}
