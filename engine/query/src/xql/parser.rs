//! Recursive descent, one function to a level of precedence, loosest first.

use super::tokens::{self, Token};
use super::tree::{Compare, Filter, Kind, Name, Selector, Step, Term};
use crate::syntax::{MAX_DEPTH, syntax_error, too_deep};
use crate::{Error, Result, Span};

pub struct Parser<'a> {
    text: &'a str,
    tokens: Vec<(Token<'a>, Span)>,
    next: usize,
    /// How many brackets and negations are open.
    depth: usize,
    /// The greatest depth reached inside the innermost of them.
    deepest: usize,
}

pub fn query(text: &str) -> Result<Term<'_>> {
    let mut parser = Parser { text, tokens: tokens::split(text)?, next: 0, depth: 0, deepest: 0 };
    let query = parser.disjunction()?;
    if parser.peek(0) == Token::End { Ok(query) } else { Err(parser.expected("an operator or the end of the query")) }
}

fn is_word(token: Token, word: &str) -> bool {
    token == Token::Name(Name { prefix: None, local: word })
}

fn begins_step(token: Token) -> bool {
    matches!(token, Token::Name(_) | Token::Symbol("." | ".." | "@" | "("))
}

impl<'a> Parser<'a> {
    pub fn peek(&self, ahead: usize) -> Token<'a> {
        self.tokens.get(self.next + ahead).map_or(Token::End, |(token, _)| *token)
    }

    pub fn here(&self) -> Span {
        self.tokens[self.next].1
    }

    pub fn advance(&mut self) {
        self.next = (self.next + 1).min(self.tokens.len() - 1);
    }

    fn advance_if(&mut self, found: bool) -> bool {
        if found {
            self.advance();
        }
        found
    }

    fn eat(&mut self, symbol: &'static str) -> bool {
        self.advance_if(self.peek(0) == Token::Symbol(symbol))
    }

    pub fn expect(&mut self, symbol: &'static str) -> Result<()> {
        if self.eat(symbol) { Ok(()) } else { Err(self.expected(&format!("`{symbol}`"))) }
    }

    pub fn expected(&self, wanted: &str) -> Error {
        let span = self.here();
        let found = match self.peek(0) {
            Token::End => "the end of the query".into(),
            Token::String(_) => "a string".into(),
            _ => format!("`{:.60}`", &self.text[span.start as usize..span.end as usize]),
        };
        syntax_error(format!("expected {wanted}, found {found}"), span)
    }

    /// From `start` to the last token read.
    fn since(&self, start: Span) -> Span {
        start.to(self.tokens[self.next.saturating_sub(1)].1)
    }

    fn finish(&self, start: Span, kind: Kind<'a>) -> Term<'a> {
        Term { kind, span: self.since(start) }
    }

    /// Every cycle in the grammar passes through here.
    pub fn nested<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outside = std::mem::replace(&mut self.deepest, self.depth);
        self.deepen()?;
        self.depth += 1;
        let inside = rule(self)?;
        self.depth -= 1;
        self.deepest = self.deepest.max(outside);
        Ok(inside)
    }

    /// Counts a level above all that has been read, since a filter or a method wraps what stands before it.
    fn deepen(&mut self) -> Result<()> {
        self.deepest += 1;
        if self.deepest <= MAX_DEPTH { Ok(()) } else { Err(too_deep(self.here())) }
    }

    fn joined(
        &mut self,
        operator: &'static str,
        word: Option<&str>,
        operand: fn(&mut Self) -> Result<Term<'a>>,
        join: fn(Vec<Term<'a>>) -> Kind<'a>,
    ) -> Result<Term<'a>> {
        let start = self.here();
        let mut operands = vec![operand(self)?];
        while self.eat(operator) || self.advance_if(word.is_some_and(|word| is_word(self.peek(0), word))) {
            operands.push(operand(self)?);
        }
        Ok(if operands.len() == 1 { operands.remove(0) } else { self.finish(start, join(operands)) })
    }

    pub fn disjunction(&mut self) -> Result<Term<'a>> {
        self.joined("$or$", Some("or"), Self::conjunction, Kind::Or)
    }

    fn conjunction(&mut self) -> Result<Term<'a>> {
        self.joined("$and$", Some("and"), Self::negation, Kind::And)
    }

    fn negation(&mut self) -> Result<Term<'a>> {
        let (start, after) = (self.here(), self.peek(1));
        // `not` is an element's name wherever it can be one.
        let operand_follows = match after {
            Token::String(_) | Token::Number(_) | Token::Symbol("$not$" | "$any$" | "$all$") => true,
            _ => begins_step(after) && !is_word(after, "and") && !is_word(after, "or"),
        };
        if self.eat("$not$") || self.advance_if(is_word(self.peek(0), "not") && operand_follows) {
            let operand = self.nested(Self::negation)?;
            return Ok(self.finish(start, Kind::Not(Box::new(operand))));
        }
        self.joined("$union$", None, Self::intersection, Kind::Union)
    }

    fn intersection(&mut self) -> Result<Term<'a>> {
        self.joined("$intersect$", None, Self::comparison, Kind::Intersect)
    }

    fn comparison(&mut self) -> Result<Term<'a>> {
        let start = self.here();
        let for_all = !self.eat("$any$") && self.eat("$all$");
        let left = self.path()?;
        let Token::Compare(operator) = self.peek(0) else {
            return if for_all { Err(self.expected("a comparison, as in `$all$ price > 10`")) } else { Ok(left) };
        };
        self.advance();
        let right = self.path()?;
        Ok(self.finish(start, Kind::Compare(Box::new(Compare { left, operator, right, for_all }))))
    }

    fn path(&mut self) -> Result<Term<'a>> {
        let start = self.here();
        let mut after_double_slash = self.eat("//");
        let rooted = after_double_slash || self.eat("/");
        let mut steps: Vec<Step> = Vec::new();
        let mut goes_on = !rooted || after_double_slash || begins_step(self.peek(0));
        while goes_on {
            let term = self.step()?;
            let follows_attribute =
                steps.last().is_some_and(|last| matches!(last.term.selector(), Some(Selector::Attribute(_))));
            if follows_attribute && term.selector().is_some() {
                return Err(syntax_error("an attribute has nothing inside it to select", term.span));
            }
            steps.push(Step { after_double_slash, term });
            after_double_slash = self.eat("//");
            goes_on = after_double_slash || self.eat("/") || self.eat("!");
        }
        Ok(if !rooted && steps.len() == 1 {
            steps.remove(0).term
        } else {
            self.finish(start, Kind::Path { rooted, steps })
        })
    }

    /// Leaves a `!` before a function such as `ancestor(..)` to the path, where it means `/`.
    fn step(&mut self) -> Result<Term<'a>> {
        // What a step wraps is its own, so the steps before it add nothing to its depth.
        let outside = std::mem::replace(&mut self.deepest, self.depth);
        let start = self.here();
        let mut term = self.primary()?;
        let mut filters = Vec::new();
        while self.eat("[") {
            self.deepen()?;
            filters.push(self.nested(Self::filter)?);
            self.expect("]")?;
        }
        if !filters.is_empty() {
            term = self.finish(start, Kind::Filtered(Box::new(term), filters));
        }
        while let Some(method) = self.method_after_bang()? {
            self.deepen()?;
            term = self.finish(start, Kind::Method(Some(Box::new(term)), method));
        }
        self.deepest = self.deepest.max(outside);
        Ok(term)
    }

    fn filter(&mut self) -> Result<Filter<'a>> {
        if !matches!((self.peek(0), self.peek(1)), (Token::Number(_), Token::Symbol("]" | "," | "$to$"))) {
            return self.disjunction().map(Filter::Test);
        }
        let (start, mut ranges) = (self.here(), Vec::new());
        while ranges.is_empty() || self.eat(",") {
            let first = self.index()?;
            ranges.push((first, if self.eat("$to$") { self.index()? } else { first }));
        }
        Ok(Filter::Subscript(ranges, self.since(start)))
    }

    fn index(&mut self) -> Result<i64> {
        // No set is this large, so an index beyond it selects the same nodes.
        const FARTHEST: i64 = u32::MAX as i64;
        match self.peek(0) {
            Token::Number(digits) if !digits.contains('.') => {
                self.advance();
                let overflow = if digits.starts_with('-') { -FARTHEST } else { FARTHEST };
                Ok(digits.parse().unwrap_or(overflow).clamp(-FARTHEST, FARTHEST))
            }
            _ => Err(self.expected("a whole number as an index")),
        }
    }

    fn primary(&mut self) -> Result<Term<'a>> {
        let start = self.here();
        let kind = match self.peek(0) {
            Token::Name(Name { prefix: None, local }) if local != "*" && self.peek(1) == Token::Symbol("(") => {
                self.call(local)?
            }
            Token::Symbol("(") => {
                self.advance();
                let inner = self.nested(Self::disjunction)?;
                self.expect(")")?;
                Kind::Group(Box::new(inner))
            }
            _ => self.leaf()?,
        };
        Ok(self.finish(start, kind))
    }

    fn leaf(&mut self) -> Result<Kind<'a>> {
        let kind = match (self.eat("@"), self.peek(0)) {
            (true, Token::Name(name)) => Kind::Select(Selector::Attribute(name)),
            (true, _) => return Err(self.expected("the name of an attribute, or `*`")),
            (_, Token::Name(name)) => Kind::Select(Selector::Element(name)),
            (_, Token::String(text)) => Kind::String(text),
            (_, Token::Number(digits)) => Kind::Number(digits),
            (_, Token::Symbol(".")) => Kind::Context,
            (_, Token::Symbol("..")) => Kind::Parent,
            _ => return Err(self.expected("a name, a path or a value")),
        };
        self.advance();
        Ok(kind)
    }
}
