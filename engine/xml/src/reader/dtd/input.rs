//! The tokens of a DTD, from the document and from the parameter entities that are open above it.
//!
//! An entity's text counts as if a space stood on each side of it, so no token spans two of them.

use std::rc::Rc;

use foldhash::HashMap;
use smol_str::SmolStr;

use super::{Dtd, Entity, is_token_char};
use crate::chars;
use crate::reader::Malformed;
use crate::reader::expand::{Body, Expander};

pub struct Frame {
    /// Its `start` moves on as it is read.
    pub body: Body,
    /// For an entity between declarations, which must hold whole ones: how many INCLUDE sections it has open.
    pub sections: Option<usize>,
}

pub struct Parser<'a, 'r> {
    pub document: &'a str,
    pub at: usize,
    pub frames: Vec<Frame>,
    pub dtd: &'a mut Dtd,
    pub expander: &'a mut Expander<'r>,
    pub parameters: HashMap<SmolStr, Entity>,
    /// Whether the document says `standalone="yes"`.
    pub is_standalone: bool,
    /// Set with an error that only says that a file is missing.
    pub lacks_a_file: bool,
}

impl Parser<'_, '_> {
    pub fn rest(&self) -> &str {
        match self.frames.last() {
            Some(Frame { body, .. }) => &body.text[body.start..],
            None => &self.document[self.at..],
        }
    }

    pub fn advance(&mut self, bytes: usize) {
        *self.frames.last_mut().map_or(&mut self.at, |frame| &mut frame.body.start) += bytes;
    }

    /// The innermost file being read, other than the document.
    pub fn file(&self) -> Option<Rc<str>> {
        self.frames.iter().rev().find_map(|frame| frame.body.file.clone())
    }

    pub fn locate(&self, cause: String) -> Malformed {
        let mut bodies = self.frames.iter().rev().map(|frame| &frame.body);
        let cause = self.expander.locate(cause);
        let cause = match bodies.find_map(|body| Some((body, body.file.as_ref()?))) {
            Some((body, file)) => Malformed::at(&body.text, body.start, cause).inside(file),
            None => cause,
        };
        Malformed::at(self.document, self.at, cause)
    }

    pub fn expected<T>(&self, what: &str) -> Result<T, String> {
        let found: String = self.rest().chars().take_while(|&c| c != '\n').take(20).collect();
        Err(match found.as_str() {
            _ if self.rest().is_empty() => format!("the DTD ends where it needs {what}"),
            "" => format!("the DTD needs {what} at the end of the line"),
            _ => format!("the DTD needs {what} before `{found}`"),
        })
    }

    pub fn eat(&mut self, token: &str) -> bool {
        let is_next = self.rest().starts_with(token);
        self.advance(if is_next { token.len() } else { 0 });
        is_next
    }

    pub fn expect(&mut self, token: &str) -> Result<(), String> {
        if self.eat(token) { Ok(()) } else { self.expected(&format!("`{token}`")) }
    }

    /// Skips white space, and no references.
    pub fn blanks(&mut self) -> bool {
        let length = self.rest().bytes().take_while(|&byte| chars::is_space(byte as char)).count();
        self.advance(length);
        length > 0
    }

    /// Skips white space inside a declaration, into and out of parameter entities, and tells whether there was any.
    pub fn space(&mut self) -> Result<bool, String> {
        let mut found = false;
        loop {
            found |= self.blanks();
            let rest = self.rest();
            if rest.is_empty() && self.frames.last().is_some_and(|frame| frame.sections.is_none()) {
                self.pop();
            } else if rest.strip_prefix('%').is_some_and(|name| name.starts_with(chars::is_name_start)) {
                self.check_reference_is_allowed()?;
                self.include(None)?;
            } else {
                return Ok(found);
            }
            found = true;
        }
    }

    pub fn needed_space(&mut self) -> Result<(), String> {
        if self.space()? { Ok(()) } else { self.expected("white space") }
    }

    pub fn check_reference_is_allowed(&self) -> Result<(), String> {
        let refusal = "in the internal subset, a parameter entity can stand only between declarations";
        self.file().map(drop).ok_or_else(|| refusal.into())
    }

    /// Goes on in the entity whose `%name;` comes next.
    pub fn include(&mut self, sections: Option<usize>) -> Result<(), String> {
        self.expect("%")?;
        let name = self.ncname()?;
        self.expect(";")?;
        let body = self.enter_parameter(&name)?;
        self.frames.extend(body.map(|body| Frame { body, sections }));
        Ok(())
    }

    /// One that was never declared is empty; only a validator must refuse it.
    pub fn enter_parameter(&mut self, name: &str) -> Result<Option<Body>, String> {
        match self.parameters.get(name).cloned() {
            Some(entity) => self.enter(&entity).map(Some),
            None if self.is_standalone && self.frames.is_empty() => {
                Err(format!("the entity `%{name};` is not declared"))
            }
            None => Ok(None),
        }
    }

    pub fn enter(&mut self, entity: &Entity) -> Result<Body, String> {
        self.expander.enter(entity)?.inspect_err(|_| self.lacks_a_file = true)
    }

    pub fn pop(&mut self) {
        self.frames.pop();
        self.expander.leave();
    }

    /// A run of name characters that passes `test`.
    pub fn token(&mut self, what: &str, test: impl Fn(&str) -> bool) -> Result<SmolStr, String> {
        let token = SmolStr::new(self.rest().split(|c| !is_token_char(c)).next().unwrap_or(""));
        if token.is_empty() || !test(&token) {
            return self.expected(what);
        }
        self.advance(token.len());
        Ok(token)
    }

    /// The name of an element or an attribute.
    pub fn qname(&mut self) -> Result<SmolStr, String> {
        self.token("a name", |name| chars::split_qname(name).is_some())
    }

    /// The name of an entity or a notation.
    pub fn ncname(&mut self) -> Result<SmolStr, String> {
        self.token("a name with no colon", chars::is_ncname)
    }

    pub fn at_quote(&self) -> bool {
        self.rest().starts_with(['"', '\''])
    }

    pub fn quoted(&mut self) -> Result<String, String> {
        match ["\"", "'"].into_iter().find(|quote| self.eat(quote)) {
            Some(quote) => self.until(quote),
            None => self.expected("a value in quotes"),
        }
    }

    /// The text before `end`, which is skipped too.
    pub fn until(&mut self, end: &str) -> Result<String, String> {
        let (text, _) = self.rest().split_once(end).ok_or_else(|| format!("the DTD lacks a closing `{end}`"))?;
        let text = text.to_string();
        self.advance(text.len() + end.len());
        Ok(text)
    }
}
