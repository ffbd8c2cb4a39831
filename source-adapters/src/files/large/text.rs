//! A large file as a stream of UTF-8, whatever its packing and encoding.

use std::io::{self, BufRead, Cursor, ErrorKind, Read};

use bytes::Bytes;
use rawzip::RangeReader;
use xweir_xml::{Malformed, decode};

use super::cutter::lines;
use crate::files::blob::Blob;
use crate::files::entry::{Entry, Opened};
use crate::files::packing;

const BLOCK_BYTES: u64 = 64 << 10;
const ESCAPE: u8 = 0x1B;

/// The text of `file`, and whether that is just its bytes. A byte that its encoding lacks gives a [`Malformed`],
/// whose line counts from the end of the text so far.
pub fn decoded<'a>(file: impl Read + 'a, file_bytes: u64) -> io::Result<(Box<dyn Read + 'a>, bool)> {
    let ((mut plain, is_packed), mut start) = (packing::unpacked(file, file_bytes)?, Vec::new());
    plain.by_ref().take(4096).read_to_end(&mut start)?;
    let (head, plain) = (head_unless_utf8(&start), Cursor::new(start).chain(plain));
    Ok(match head {
        None => (Box::new(plain), !is_packed),
        Some(head) => {
            let (waiting, shift, ready) = (Vec::new(), Vec::new(), Cursor::default());
            (Box::new(Transcoded { bytes: plain, head, is_first: true, waiting, shift, ready }), false)
        }
    })
}

/// Whether a file that starts so is in UTF-16 or UTF-32.
fn is_wide(start: &[u8]) -> bool {
    matches!(start, [0 | 0xFE | 0xFF, ..] | [_, 0, ..])
}

/// The bytes that tell the encoding. `None` also for one that is unknown, which the XML reader reports.
fn head_unless_utf8(start: &[u8]) -> Option<Vec<u8>> {
    let head = if is_wide(start) { start.get(..4)? } else { &start[..=memchr::memchr(b'>', start)?] };
    let is_utf8 = decode(&[head, "é".as_bytes()].concat()).is_ok_and(|text| text.ends_with('é'));
    (decode(head).is_ok() && !is_utf8).then(|| head.to_vec())
}

/// Makes the XML declaration, if `text` has one, true of UTF-8.
fn relabel(text: &mut String) -> Option<()> {
    let declaration = text[..text.find('>')?].trim_start().strip_prefix("<?xml")?.strip_prefix(char::is_whitespace)?;
    let label = declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    let offset = label.as_ptr().addr() - text.as_ptr().addr();
    text.replace_range(offset..offset + label.len(), "UTF-8");
    Some(())
}

/// Decodes each block as a file of its own, with the head of the real one before it.
struct Transcoded<R> {
    bytes: R,
    head: Vec<u8>,
    is_first: bool,
    /// What has been read and not decoded.
    waiting: Vec<u8>,
    /// The last escape sequence of ISO-2022-JP, the one encoding with a state. In no other can XML have such a byte.
    shift: Vec<u8>,
    ready: Cursor<String>,
}

impl<R: Read> Transcoded<R> {
    fn next_block(&mut self) -> io::Result<String> {
        let is_last = self.bytes.by_ref().take(BLOCK_BYTES).read_to_end(&mut self.waiting)? == 0;
        let head = if std::mem::take(&mut self.is_first) { &[] } else { &self.head[..] };
        let shift = if self.waiting.first() == Some(&ESCAPE) { &[] } else { &self.shift[..] };
        let (block, head) = ([head, shift, &self.waiting].concat(), decode(head).unwrap_or_default());
        // The block may end inside a character, or inside CRLF, which must count as one line.
        let spare = 0..if is_last { 1 } else { self.waiting.len().min(8) };
        let mut ends = spare.filter_map(|left| Some((left, decode(&block[..block.len() - left]).ok()?)));
        let Some((left, text)) = ends.clone().find(|end| !end.1.ends_with('\r')).or_else(|| ends.next()) else {
            let Err(Malformed { line, cause }) = decode(&block) else { return Err(ErrorKind::InvalidData.into()) };
            let line = line.saturating_sub(lines(head.as_bytes()));
            return Err(io::Error::new(ErrorKind::InvalidData, Malformed { line, cause }));
        };
        let mut text = text.get(head.len()..).unwrap_or_default().to_string();
        if block.len() == self.waiting.len() {
            relabel(&mut text);
        }
        let done: Vec<u8> = self.waiting.drain(..self.waiting.len() - left).collect();
        if let Some(at) = memchr::memrchr(ESCAPE, &done).filter(|_| !is_wide(&self.head)) {
            self.shift = done[at..].iter().copied().take(3).collect();
        }
        if text.is_empty() && !is_last { self.next_block() } else { Ok(text) }
    }
}

impl<R: Read> Read for Transcoded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.ready.fill_buf()?.is_empty() {
            self.ready = Cursor::new(self.next_block()?);
        }
        self.ready.read(buffer)
    }
}

/// Gives parts of a file's text, from front to back.
pub enum Excerpts {
    Direct(Blob),
    /// With the number of bytes that have passed.
    Decoded(Box<dyn Read>, u64),
}

impl Excerpts {
    /// `held` are the file's bytes, if those are in memory.
    pub fn open(entry: &Entry, held: Option<Bytes>, is_direct: bool) -> io::Result<Excerpts> {
        let (opened, size) = match held {
            Some(bytes) => (Opened::Blob(Blob::Memory(bytes)), 0),
            None => entry.open().map(|(opened, size, _)| (opened, size))?,
        };
        Ok(match opened {
            Opened::Local(file) if is_direct => Excerpts::Direct(Blob::File(file.into(), size)),
            Opened::Blob(blob) if is_direct => Excerpts::Direct(blob),
            other => Excerpts::Decoded(decoded(other.into_reader(), size)?.0, 0),
        })
    }

    /// Appends what the text has of this range.
    pub fn read(&mut self, range: std::ops::Range<u64>, out: &mut Vec<u8>) -> io::Result<()> {
        match self {
            Excerpts::Direct(blob) => RangeReader::new(&*blob, range).read_to_end(out),
            Excerpts::Decoded(text, passed) => {
                let gap = range.start - std::mem::replace(passed, range.end);
                io::copy(&mut text.take(gap), &mut io::sink())?;
                text.take(range.end - range.start).read_to_end(out)
            }
        }
        .map(drop)
    }
}
