//! A matcher that tries one way after another, for what an automaton cannot do: back-references, and counts so large
//! that unrolling them would take too much memory. It counts its steps, and its stack is on the heap.

use regex_syntax::hir::{Class, ClassUnicode, Hir, HirKind, Look};

use super::syntax::{Bracket, Translated, too_large};
use crate::exec::Evaluator;
use crate::memory::Charge;
use crate::{Error, Result};

/// One call of a function may take so many steps, and [`STEPS_PER_BYTE`] more for each byte of its input.
const FREE_STEPS: usize = 20_000_000;
const STEPS_PER_BYTE: usize = 200;
const STEPS_BETWEEN_CHECKS: usize = 1 << 14;
const UNSET: usize = usize::MAX;

enum Step {
    Text(Box<[u8]>),
    Class(ClassUnicode),
    Anchor(Look),
    Reference(usize),
    /// Notes the position in a register.
    Save(usize),
    /// Goes on, and failing that goes there.
    Fork(usize),
    Jump(usize),
    /// A loop has two registers: its rounds so far, and where the last began.
    BeginLoop(usize),
    /// Chooses between another round and `exit`.
    Loop {
        register: usize,
        least: usize,
        most: usize,
        is_greedy: bool,
        exit: usize,
    },
    BeginRound(usize),
}

pub struct Program {
    steps: Vec<Step>,
    /// The first ones hold the start and the end of each group.
    registers: usize,
    ignores_case: bool,
}

impl Program {
    pub fn new(pattern: &Translated) -> Result<Program> {
        let tree = regex_syntax::parse(&pattern.text).map_err(|_| too_large())?;
        let registers = 2 * pattern.children.len();
        let mut program = Program { steps: Vec::new(), registers, ignores_case: pattern.ignores_case };
        program.add(&tree, &pattern.brackets);
        Ok(program)
    }

    /// The parser has limited the depth.
    fn add(&mut self, tree: &Hir, brackets: &[Bracket]) {
        match tree.kind() {
            HirKind::Empty => {}
            HirKind::Literal(text) => self.steps.push(Step::Text(text.0.clone())),
            HirKind::Class(Class::Unicode(class)) => self.steps.push(Step::Class(class.clone())),
            HirKind::Class(Class::Bytes(class)) => {
                self.steps.push(Step::Class(class.to_unicode_class().unwrap_or_else(ClassUnicode::empty)));
            }
            HirKind::Look(look) => self.steps.push(Step::Anchor(*look)),
            HirKind::Concat(parts) => parts.iter().for_each(|part| self.add(part, brackets)),
            HirKind::Capture(capture) => match brackets[capture.index as usize - 1] {
                Bracket::Reference(group) => self.steps.push(Step::Reference(group)),
                Bracket::Group(group) => {
                    self.steps.push(Step::Save(2 * group));
                    self.add(&capture.sub, brackets);
                    self.steps.push(Step::Save(2 * group + 1));
                }
            },
            HirKind::Alternation(branches) => {
                let mut jumps = Vec::new();
                for branch in &branches[..branches.len() - 1] {
                    let fork = self.reserve();
                    self.add(branch, brackets);
                    jumps.push(self.reserve());
                    self.steps[fork] = Step::Fork(self.steps.len());
                }
                self.add(&branches[branches.len() - 1], brackets);
                jumps.into_iter().for_each(|jump| self.steps[jump] = Step::Jump(self.steps.len()));
            }
            HirKind::Repetition(repeated) => {
                let register = self.registers;
                self.registers += 2;
                self.steps.push(Step::BeginLoop(register));
                let head = self.reserve();
                self.steps.push(Step::BeginRound(register));
                self.add(&repeated.sub, brackets);
                self.steps.push(Step::Jump(head));
                let (least, most) = (repeated.min as usize, repeated.max.map_or(usize::MAX, |most| most as usize));
                let exit = self.steps.len();
                self.steps[head] = Step::Loop { register, least, most, is_greedy: repeated.greedy, exit };
            }
        }
    }

    /// Makes room for a step whose target is not known yet.
    fn reserve(&mut self) -> usize {
        self.steps.push(Step::Jump(UNSET));
        self.steps.len() - 1
    }
}

enum Undo {
    Retry { step: usize, at: usize },
    Restore { register: usize, value: usize },
}

/// The searches of one program in one text, which share a budget.
pub struct Machine<'a> {
    program: &'a Program,
    text: &'a str,
    evaluator: &'a Evaluator<'a>,
    registers: Vec<usize>,
    trail: Vec<Undo>,
    charge: Charge,
    spent: usize,
    next_check: usize,
}

impl<'a> Machine<'a> {
    pub fn new(program: &'a Program, text: &'a str, evaluator: &'a Evaluator<'a>) -> Machine<'a> {
        let (registers, trail, charge) = (vec![UNSET; program.registers], Vec::new(), Charge::default());
        Machine { program, text, evaluator, registers, trail, charge, spent: 0, next_check: STEPS_BETWEEN_CHECKS }
    }

    /// The first match that starts at `from` or later.
    pub fn find(&mut self, from: usize) -> Result<Option<(usize, usize)>> {
        while self.back_up().is_some() {}
        for start in (from..=self.text.len()).filter(|&start| self.text.is_char_boundary(start)) {
            if let Some(end) = self.run(start)? {
                return Ok(Some((start, end)));
            }
        }
        Ok(None)
    }

    pub fn group(&self, number: usize) -> Option<(usize, usize)> {
        Some((self.registers[2 * number], self.registers[2 * number + 1])).filter(|&(_, end)| end != UNSET)
    }

    fn run(&mut self, start: usize) -> Result<Option<usize>> {
        let mut state = Some((0, start));
        while let Some((step, at)) = state {
            if step == self.program.steps.len() {
                return Ok(Some(at));
            }
            self.spent += 1;
            if self.spent >= self.next_check {
                self.check_cost()?;
            }
            state = self.advance(step, at).or_else(|| self.back_up());
        }
        Ok(None)
    }

    /// The next step and position, unless this way fails.
    fn advance(&mut self, step: usize, mut at: usize) -> Option<(usize, usize)> {
        let (rest, next) = (&self.text[at..], step + 1);
        match self.program.steps[step] {
            Step::Text(ref text) => at += rest.as_bytes().starts_with(text).then_some(text.len())?,
            Step::Class(ref class) => {
                let (c, ranges) = (rest.chars().next()?, class.ranges());
                ranges.get(ranges.partition_point(|range| range.end() < c)).filter(|range| range.start() <= c)?;
                at += c.len_utf8();
            }
            Step::Anchor(anchor) => self.is_at(anchor, at).then_some(())?,
            Step::Reference(group) => at += self.repeated(group, rest)?,
            Step::Save(register) => self.set(register, at),
            Step::Fork(other) => self.trail.push(Undo::Retry { step: other, at }),
            Step::Jump(target) => return Some((target, at)),
            Step::BeginLoop(register) => {
                self.set(register, 0);
                self.set(register + 1, UNSET);
            }
            Step::BeginRound(register) => {
                self.set(register, self.registers[register] + 1);
                self.set(register + 1, at);
            }
            Step::Loop { register, least, most, is_greedy, exit } => {
                // A round that read nothing could be repeated for ever, so it also makes up the least count.
                let rounds = self.registers[register];
                if rounds == most || self.registers[register + 1] == at {
                    return Some((exit, at));
                } else if rounds >= least {
                    let (first, second) = if is_greedy { (next, exit) } else { (exit, next) };
                    self.trail.push(Undo::Retry { step: second, at });
                    return Some((first, at));
                }
            }
        }
        Some((next, at))
    }

    /// In XPath no line begins or ends after a final newline.
    fn is_at(&self, anchor: Look, at: usize) -> bool {
        let (before, after) = self.text.split_at(at);
        match anchor {
            Look::Start => before.is_empty(),
            Look::StartLF => before.is_empty() || before.ends_with('\n') && !after.is_empty(),
            Look::EndLF => after.starts_with('\n') || after.is_empty() && !before.ends_with('\n'),
            _ => after.is_empty(),
        }
    }

    /// The length of the copy of a group that `rest` starts with. A group that took no part counts as empty.
    fn repeated(&mut self, group: usize, rest: &str) -> Option<usize> {
        let (start, end) = self.group(group).unwrap_or_default();
        let mut found = rest.chars();
        for wanted in self.text[start..end].chars() {
            self.spent += 1;
            let is_variant =
                |c: char| c.to_lowercase().eq(wanted.to_lowercase()) || c.to_uppercase().eq(wanted.to_uppercase());
            found.next().filter(|&c| c == wanted || self.program.ignores_case && is_variant(c))?;
        }
        Some(rest.len() - found.as_str().len())
    }

    fn set(&mut self, register: usize, value: usize) {
        self.trail.push(Undo::Restore { register, value: std::mem::replace(&mut self.registers[register], value) });
    }

    /// Returns to the latest choice that has a way left.
    fn back_up(&mut self) -> Option<(usize, usize)> {
        loop {
            match self.trail.pop()? {
                Undo::Retry { step, at } => return Some((step, at)),
                Undo::Restore { register, value } => self.registers[register] = value,
            }
        }
    }

    fn check_cost(&mut self) -> Result<()> {
        let limit = FREE_STEPS + STEPS_PER_BYTE * self.text.len();
        if self.spent > limit {
            let message = format!("the regular expression backtracks too much: the limit here is {limit} steps");
            return Err(Error::new(Error::LIMIT, message));
        }
        self.next_check = self.spent + STEPS_BETWEEN_CHECKS;
        self.charge.follow(self.trail.capacity() * size_of::<Undo>())?;
        self.evaluator.check_interrupt()
    }
}
