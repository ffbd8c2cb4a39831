//! A compiled pattern, and the search for its matches with whichever matcher suits it.

use std::cell::{OnceCell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use regex::{CaptureLocations, Regex};
use regex_syntax::hir::{Hir, HirKind};

use super::backtrack::{Machine, Program};
use super::class::Class;
use super::syntax::{self, Translated};
use crate::exec::Evaluator;
use crate::functions::Call;
use crate::{Error, Result};

/// How many compiled patterns a thread keeps.
const KEPT: usize = 16;
/// An automaton's search cannot be stopped, and at worst takes its width in steps for each byte. It may start if it
/// is within either bound.
const MAX_WIDTH: usize = 1_000;
const MAX_STEPS: usize = 1 << 28;
/// Text so short is within the bounds for any automaton that fits in memory.
const SHORT_TEXT: usize = 512;

thread_local! {
    /// The most recently used comes first.
    static RECENT: RefCell<Vec<Rc<Compiled>>> = RefCell::default();
}

pub struct Compiled {
    pattern: String,
    pub flags: String,
    pub translated: Translated,
    /// Takes time linear in the input, where the pattern allows one.
    automaton: Option<Regex>,
    class: Option<Class>,
    width: OnceCell<usize>,
    program: OnceCell<Result<Program>>,
    matches_empty: bool,
}

impl Compiled {
    /// The pattern is the second argument.
    pub fn of(call: &Call, flags_index: usize) -> Result<Rc<Compiled>> {
        let (pattern, flags) = (call.text(1), call.text(flags_index));
        RECENT.with_borrow_mut(|recent| {
            match recent.iter().position(|known| known.pattern == pattern && known.flags.bytes().eq(flags.bytes())) {
                Some(at) => recent[..=at].rotate_right(1),
                None => {
                    let compiled = Compiled::new(&pattern, &flags, call.evaluator)?;
                    recent.truncate(KEPT - 1);
                    recent.insert(0, Rc::new(compiled));
                }
            }
            Ok(recent[0].clone())
        })
    }

    fn new(pattern: &str, flags: &str, evaluator: &Evaluator) -> Result<Compiled> {
        evaluator.check_interrupt()?;
        let translated = syntax::translate(pattern, flags)?;
        let automaton = if translated.refers_back() { None } else { Regex::new(&translated.text).ok() };
        let (pattern, flags, width, program) = (pattern.into(), flags.into(), OnceCell::new(), OnceCell::new());
        let class = automaton.as_ref().and_then(|_| Class::of(&translated.text));
        let compiled = Compiled { pattern, flags, translated, automaton, class, width, program, matches_empty: false };
        Ok(Compiled { matches_empty: compiled.matches("", evaluator)?, ..compiled })
    }

    pub fn matches(&self, text: &str, evaluator: &Evaluator) -> Result<bool> {
        match self.automaton_for(text) {
            Some(automaton) if !self.has_false_last_line(text) => Ok(automaton.is_match(text)),
            _ => Ok(Search::new(self, text, false, evaluator).find()?.is_some()),
        }
    }

    /// For going through all matches, of which none may be empty.
    pub fn search<'a>(&'a self, text: &'a str, with_groups: bool, evaluator: &'a Evaluator) -> Result<Search<'a>> {
        match self.matches_empty {
            true => Err(Error::new("FORX0003", format!("the pattern {:?} matches the empty string", self.pattern))),
            false => Ok(Search::new(self, text, with_groups, evaluator)),
        }
    }

    #[inline]
    fn automaton_for(&self, text: &str) -> Option<&Regex> {
        let measure = || regex_syntax::parse(&self.translated.text).map_or(usize::MAX, |tree| width(&tree));
        let is_cheap = || *self.width.get_or_init(measure) <= MAX_WIDTH.max(MAX_STEPS / text.len());
        self.automaton.as_ref().filter(|_| text.len() <= SHORT_TEXT || is_cheap())
    }

    /// The automaton sees an empty line after a final newline, and XPath does not.
    fn has_false_last_line(&self, text: &str) -> bool {
        self.translated.has_line_anchors && text.ends_with('\n')
    }
}

/// About how many states of the automaton can be live at once.
fn width(tree: &Hir) -> usize {
    match tree.kind() {
        HirKind::Literal(text) => text.0.len(),
        HirKind::Capture(capture) => width(&capture.sub),
        HirKind::Repetition(counted) => {
            width(&counted.sub).saturating_mul(counted.max.unwrap_or(counted.min).max(1) as usize)
        }
        // Words share one tree of states.
        HirKind::Alternation(words) if tree.properties().is_alternation_literal() => {
            words.iter().map(width).max().unwrap_or(0)
        }
        HirKind::Alternation(parts) | HirKind::Concat(parts) => parts.iter().map(width).fold(0, usize::saturating_add),
        _ => 1,
    }
}

pub struct Search<'a> {
    automaton: Option<&'a Regex>,
    compiled: &'a Compiled,
    text: &'a str,
    evaluator: &'a Evaluator<'a>,
    last: Range<usize>,
    groups: Option<CaptureLocations>,
    /// Once there, it does the rest of the search.
    machine: Option<Machine<'a>>,
}

impl<'a> Search<'a> {
    fn new(compiled: &'a Compiled, text: &'a str, with_groups: bool, evaluator: &'a Evaluator) -> Search<'a> {
        let automaton = compiled.automaton_for(text);
        let groups = automaton.filter(|_| with_groups).map(Regex::capture_locations);
        Search { automaton, compiled, text, evaluator, last: 0..0, groups, machine: None }
    }

    /// The next match.
    #[inline]
    pub fn find(&mut self) -> Result<Option<Range<usize>>> {
        if let Some(class) = &self.compiled.class {
            return Ok(class.find(self.text, self.last.end).inspect(|found| self.last = found.clone()));
        }
        // Each search may read to the end of the input, so all of them together are not linear.
        self.evaluator.check_interrupt()?;
        let mut from = self.last.end;
        if let Some(automaton) = self.automaton.filter(|_| self.machine.is_none()) {
            let found = match &mut self.groups {
                Some(groups) => automaton.captures_read_at(groups, self.text, from),
                None => automaton.find_at(self.text, from),
            };
            let Some(found) = found else { return Ok(None) };
            if found.end() < self.text.len() || !self.compiled.has_false_last_line(self.text) {
                self.last = found.range();
                return Ok(Some(found.range()));
            }
            from = found.start();
        }
        self.backtrack(from)
    }

    fn backtrack(&mut self, from: usize) -> Result<Option<Range<usize>>> {
        let program = self.compiled.program.get_or_init(|| Program::new(&self.compiled.translated));
        let program = program.as_ref().map_err(Error::clone)?;
        let machine = self.machine.get_or_insert_with(|| Machine::new(program, self.text, self.evaluator));
        Ok(machine.find(from)?.map(|(start, end)| start..end).inspect(|found| self.last = found.clone()))
    }

    /// What a group captured in the last match.
    pub fn group(&self, number: usize) -> Option<Range<usize>> {
        let (start, end) = match &self.machine {
            _ if number == 0 => return Some(self.last.clone()),
            _ if number >= self.compiled.translated.children.len() => return None,
            Some(machine) => machine.group(number)?,
            None => self.groups.as_ref()?.get(number)?,
        };
        Some(start..end)
    }
}
