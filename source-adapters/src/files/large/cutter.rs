//! Cuts a stream of XML into runs. It only finds the tags; whatever is malformed ends up in a run, whose reader says so.
//!
//! The text itself says where a run is full: at a start tag where the hash of the bytes before it is low. So the cuts
//! after an edit fall where they fell before. The run ends before the outermost open element that is not yet half as
//! long as a mean run. So only long elements are ever cut, and a record stays whole.
//!
//! A run of the file's last version that comes again is recognized by its hash, and its tags are not looked at.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use memchr::{memchr, memchr_iter, memchr3, memmem};
use xweir_xml::Malformed;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::Sizes;

/// Every run repeats the open elements, so a cut lies no deeper.
const MAX_SPINE: usize = 32;
/// What a run repeats is at most so many times its own size.
const MAX_OVERHEAD: usize = 16;
const BLOCK_BYTES: usize = 256 << 10;
/// So many bytes before a tag decide whether a run is full there.
const WINDOW_BYTES: usize = 64;
/// Earlier runs are looked up by so many bytes at their start. Of those that begin alike, only a few are tried.
const HEAD_BYTES: usize = 256;
const MOST_NAMESAKES: usize = 4;

/// A place before a start tag, or an end of the file, where nothing is open.
#[derive(Clone, Default)]
pub struct Cut {
    /// The XML declaration and the DOCTYPE.
    prolog: Arc<[u8]>,
    /// The start tags of the open elements.
    tags: Vec<Arc<[u8]>>,
}

impl Cut {
    pub fn depth(&self) -> usize {
        self.tags.len()
    }

    /// What makes the text after the cut the start of a document.
    pub fn opening(&self) -> Vec<u8> {
        self.prolog.iter().chain(self.tags.iter().flat_map(|tag| tag.iter())).copied().collect()
    }

    /// Makes the text before the cut the end of a document.
    pub fn close(&self, text: &mut Vec<u8>) {
        for tag in self.tags.iter().rev() {
            let name = tag[1..].iter().take_while(|&&byte| byte != b'>' && !byte.is_ascii_whitespace());
            text.extend(b"</".iter().chain(name).chain(b">"));
        }
    }
}

#[derive(Clone)]
pub struct Run {
    pub start: Cut,
    pub end: Cut,
    /// In the file's text.
    pub range: Range<u64>,
    pub hash: u64,
    /// A hash of what is open at its start, and of its first bytes.
    head: u64,
    pub lines_before: usize,
    lines: usize,
}

impl Run {
    fn len(&self) -> usize {
        (self.range.end - self.range.start) as usize
    }
}

pub enum Found {
    /// With its text as a document.
    New(Run, Vec<u8>),
    /// It has the text of the earlier run with this number, and the same elements open around it.
    Known(Run, usize),
}

pub enum Failure {
    Unreadable(io::Error),
    Malformed(Malformed),
    /// No cut follows this line within the limit.
    TooLong(usize),
}

/// How many lines end in `text`.
pub fn lines(text: &[u8]) -> usize {
    memchr_iter(b'\n', text).count() + memchr_iter(b'\r', text).filter(|at| text.get(at + 1) != Some(&b'\n')).count()
}

enum Markup {
    Start,
    Empty,
    End,
    /// A comment or a processing instruction.
    Aside,
    Other,
}

/// The kind and the length of the markup that begins `text`, if it ends there too.
///
/// A DOCTYPE ends where its internal subset begins. The declarations in that are markup of their own.
fn markup(text: &[u8]) -> Option<(Markup, usize)> {
    let up_to = |from: usize, end: &[u8]| Some(from + memmem::find(text.get(from..)?, end)? + end.len());
    match text.get(1)? {
        b'/' => Some((Markup::End, memchr(b'>', text)? + 1)),
        b'?' => Some((Markup::Aside, up_to(2, b"?>")?)),
        b'!' if text.starts_with(b"<!--") => Some((Markup::Aside, up_to(4, b"-->")?)),
        b'!' if text.starts_with(b"<![") => Some((Markup::Other, up_to(3, b"]]>")?)),
        b'!' => {
            let find = |rest: &[u8]| rest.iter().position(|byte| b">[\"'".contains(byte));
            Some((Markup::Other, past_quotes(text, find)?))
        }
        _ => {
            let length = past_quotes(text, |rest| memchr3(b'>', b'"', b'\'', rest))?;
            Some((if text[length - 2] == b'/' { Markup::Empty } else { Markup::Start }, length))
        }
    }
}

/// The length up to the first byte that `find` finds outside quotes. It must find quotes too.
fn past_quotes(text: &[u8], find: impl Fn(&[u8]) -> Option<usize>) -> Option<usize> {
    let mut length = 0;
    loop {
        length += find(&text[length..])? + 1;
        match text[length - 1] {
            quote @ (b'"' | b'\'') => length += memchr(quote, &text[length..])? + 1,
            _ => return Some(length),
        }
    }
}

pub struct Cutter<'a, R> {
    input: R,
    sizes: Sizes,
    /// The runs of the file's last version, each with its number, by their heads.
    earlier: HashMap<u64, Vec<(usize, &'a Run)>>,
    /// The text from the last cut on, and how much of it has been looked at.
    text: Vec<u8>,
    scanned: usize,
    /// Where in `text` the last start tag began.
    last_tag: usize,
    /// `None` after the last run.
    last: Option<Cut>,
    offset: u64,
    lines_before: usize,
    /// So far, and whether the root element has ended it.
    prolog: Vec<u8>,
    has_root: bool,
    /// The start tags of the open elements: those before the last cut, and where in `text` the others are.
    spine: Vec<Arc<[u8]>>,
    open: Vec<Range<usize>>,
}

impl<'a, R: Read> Cutter<'a, R> {
    pub fn new(input: R, sizes: Sizes, earlier_runs: impl Iterator<Item = &'a Run>) -> Cutter<'a, R> {
        let mut earlier: HashMap<u64, Vec<_>> = HashMap::default();
        earlier_runs.enumerate().for_each(|(number, run)| earlier.entry(run.head).or_default().push((number, run)));
        Cutter {
            input,
            sizes,
            earlier,
            last_tag: 0,
            text: Vec::new(),
            scanned: 0,
            last: Some(Cut::default()),
            offset: 0,
            lines_before: 0,
            prolog: Vec::new(),
            has_root: false,
            spine: Vec::new(),
            open: Vec::new(),
        }
    }

    /// Reads on to where the run ends, and says how many of `open` begin before that. `None` if it is the last.
    fn scan(&mut self) -> Result<Option<(usize, usize)>, Failure> {
        loop {
            let at = memchr(b'<', &self.text[self.scanned..]).map_or(self.text.len(), |gap| self.scanned + gap);
            self.pass(at, true);
            let Some((kind, length)) = markup(&self.text[at..]) else {
                if self.is_lost() || !self.read_more()? {
                    return Ok(None);
                }
                continue;
            };
            if matches!(kind, Markup::Start | Markup::Empty) {
                if let Some(end) = self.end_of_run(at) {
                    return Ok(Some(end));
                }
                self.has_root = true;
                self.last_tag = at;
            }
            match kind {
                Markup::Start => self.open.push(at..at + length),
                Markup::End if self.open.pop().is_none() => drop(self.spine.pop()),
                _ => {}
            }
            // Comments and processing instructions are nodes, which no later run may repeat.
            let is_declaration = || {
                self.prolog.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&self.prolog).trim_ascii().is_empty()
                    && self.text[at..].starts_with(b"<?xml")
                    && self.text[at + 5].is_ascii_whitespace()
            };
            self.pass(at + length, !matches!(kind, Markup::Aside) || is_declaration());
        }
    }

    fn pass(&mut self, end: usize, may_be_prolog: bool) {
        if may_be_prolog && !self.has_root {
            self.prolog.extend_from_slice(&self.text[self.scanned..end]);
        }
        self.scanned = end;
    }

    /// Whether the unfinished tag has a `<` in it. An odd quote would otherwise swallow the rest of the file.
    fn is_lost(&self) -> bool {
        matches!(&self.text[self.scanned..], [_, first, rest @ ..] if !b"!?".contains(first) && rest.contains(&b'<'))
    }

    fn read_more(&mut self) -> Result<bool, Failure> {
        if self.text.len() as u64 > self.sizes.limit {
            return Err(Failure::TooLong(self.lines_before + 1));
        }
        // Unfinished markup is searched from its start again, so the steps grow with it.
        let more = BLOCK_BYTES.min(self.sizes.run).max(self.text.len() - self.scanned);
        self.text.reserve(more);
        match self.input.by_ref().take(more as u64).read_to_end(&mut self.text).map_err(io::Error::downcast) {
            Ok(read) => Ok(read > 0),
            Err(Ok(Malformed { line, cause })) => {
                Err(Failure::Malformed(Malformed { line: self.lines_before + lines(&self.text) + line, cause }))
            }
            Err(Err(error)) => Err(Failure::Unreadable(error)),
        }
    }

    /// A start tag begins at `at`.
    fn end_of_run(&self, at: usize) -> Option<(usize, usize)> {
        let half = (self.sizes.run / 2).max(1);
        // The chance grows with the bytes since the last tag, so that runs have the same mean size in any file.
        let is_low = || {
            let hash = xxh3_64(&self.text[at.saturating_sub(WINDOW_BYTES)..at]);
            ((u128::from(hash) * half as u128) >> u64::BITS) < (at - self.last_tag) as u128
        };
        if at < half || (at < 2 * self.sizes.run && !is_low()) {
            return None;
        }
        let long = self.open.partition_point(|tag| at - tag.start > half);
        let long = long.min(MAX_SPINE - self.spine.len());
        let end = self.open.get(long).map_or(at, |tag| tag.start);
        let repeated = self.prolog.len() + self.spine.iter().map(|tag| tag.len()).sum::<usize>();
        (self.spine.len() + long > 0 && end > half / 2 && end * MAX_OVERHEAD >= repeated).then_some((end, long))
    }

    /// Reads until there are so many bytes of text, or no more.
    fn read_up_to(&mut self, bytes: usize) -> Result<(), Failure> {
        while self.text.len() < bytes && self.read_more()? {}
        Ok(())
    }

    /// The earlier run with which the text begins.
    fn recognize(&mut self, head: u64) -> Result<Option<(usize, &'a Run)>, Failure> {
        let namesakes = Vec::from_iter(self.earlier.get(&head).into_iter().flatten().take(MOST_NAMESAKES).copied());
        for (number, run) in namesakes {
            self.read_up_to(run.len() + 2)?;
            let Some((own, rest)) = self.text.split_at_checked(run.len()) else { continue };
            let ends_alike = match rest {
                [b'<', second, ..] => run.end.depth() > 0 && !b"/!?".contains(second),
                _ => run.end.depth() == 0 && rest.is_empty(),
            };
            if ends_alike && xxh3_64(own) == run.hash {
                return Ok(Some((number, run)));
            }
        }
        Ok(None)
    }

    fn next_run(&mut self, start: Cut) -> Result<Found, Failure> {
        let mut document = start.opening();
        let head_bytes = HEAD_BYTES.min(self.sizes.run / 4);
        self.read_up_to(head_bytes)?;
        let head = xxh3_64_with_seed(&self.text[..head_bytes.min(self.text.len())], xxh3_64(&document));
        let (offset, lines_before) = (self.offset, self.lines_before);
        if let Some((number, known)) = self.recognize(head)? {
            let run = Run { range: offset..offset + known.len() as u64, lines_before, ..known.clone() };
            self.last = Some(run.end.clone()).filter(|end| end.depth() > 0);
            self.prolog = run.end.prolog.to_vec();
            self.spine = run.end.tags.clone();
            self.has_root = true;
            self.pass_run(&run);
            return Ok(Found::Known(run, number));
        }
        let mut length = None;
        if let Some((end, long)) = self.scan()? {
            self.spine.extend(self.open.drain(..long).map(|tag| Arc::from(&self.text[tag])));
            let prolog = if start.depth() == 0 { self.prolog.as_slice().into() } else { start.prolog.clone() };
            self.last = Some(Cut { prolog, tags: self.spine.clone() });
            length = Some(end);
        }
        let own = &self.text[..length.unwrap_or(self.text.len())];
        let end = self.last.clone().unwrap_or_default();
        document.extend_from_slice(own);
        end.close(&mut document);
        let range = offset..offset + own.len() as u64;
        let run = Run { start, end, range, hash: xxh3_64(own), head, lines_before, lines: lines(own) };
        self.pass_run(&run);
        Ok(Found::New(run, document))
    }

    fn pass_run(&mut self, run: &Run) {
        self.offset = run.range.end;
        self.lines_before += run.lines;
        self.text.drain(..run.len());
        // The next run is scanned from its start, as it would be after one that was recognized.
        (self.scanned, self.last_tag) = (0, 0);
        self.open.clear();
    }
}

impl<R: Read> Iterator for Cutter<'_, R> {
    type Item = Result<Found, Failure>;

    fn next(&mut self) -> Option<Self::Item> {
        self.last.take().map(|start| self.next_run(start))
    }
}
