//! Unpacking gzip files, up to a limit.

use std::io::{self, Read};

use bytes::Bytes;
use flate2::read::MultiGzDecoder;

/// A gzip file may grow this many times over, or to the floor if that is more.
const MAX_RATIO: u64 = 200;
const FLOOR: u64 = 64 << 20;
const MAGIC: &[u8] = &[0x1F, 0x8B];

/// What a file of so many bytes holds, and whether it was packed.
pub fn unpacked<'a>(mut file: impl Read + 'a, bytes: u64) -> io::Result<(Box<dyn Read + 'a>, bool)> {
    let mut start = Vec::new();
    file.by_ref().take(2).read_to_end(&mut start)?;
    let (is_packed, file) = (start == MAGIC, io::Cursor::new(start).chain(file));
    let allowance = FLOOR.max(bytes.saturating_mul(MAX_RATIO));
    Ok((
        if is_packed { Box::new(Unpacked { decoder: MultiGzDecoder::new(file), allowance }) } else { Box::new(file) },
        is_packed,
    ))
}

struct Unpacked<R> {
    decoder: MultiGzDecoder<R>,
    allowance: u64,
}

impl<R: Read> Read for Unpacked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.decoder.read(buffer)?;
        let refusal = || io::Error::other(format!("it unpacks to over {MAX_RATIO} times its size, which is the limit"));
        self.allowance = self.allowance.checked_sub(read as u64).ok_or_else(refusal)?;
        Ok(read)
    }
}

/// What a file holds, whether it is packed or not. `None` if it unpacks to `bound` bytes or more.
pub fn unpack_below(bound: u64, file: Bytes) -> io::Result<Option<Bytes>> {
    if !file.starts_with(MAGIC) {
        return Ok(Some(file));
    }
    let mut plain = Vec::new();
    let read = unpacked(&file[..], file.len() as u64)?.0.take(bound).read_to_end(&mut plain)?;
    Ok(((read as u64) < bound).then(|| plain.into()))
}
