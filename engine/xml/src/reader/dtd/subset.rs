//! The DOCTYPE, and what stands between the declarations of its two subsets.

use super::input::{Frame, Parser};
use super::{Definition, Dtd, Entity};
use crate::reader::expand::Expander;
use crate::reader::{Malformed, prolog};

/// Reads the DOCTYPE at `at` into `dtd`, and returns where it ends.
pub fn read(document: &str, at: usize, dtd: &mut Dtd, expander: &mut Expander) -> Result<usize, Malformed> {
    let is_standalone = dtd.is_standalone;
    let (frames, parameters) = Default::default();
    let mut parser = Parser { document, at, frames, dtd, expander, parameters, is_standalone, lacks_a_file: false };
    parser.doctype().map_err(|cause| parser.locate(cause))?;
    Ok(parser.at)
}

impl Parser<'_, '_> {
    fn doctype(&mut self) -> Result<(), String> {
        self.expect("<!DOCTYPE")?;
        self.needed_space()?;
        self.qname()?;
        let file = if self.blanks() && !self.rest().starts_with(['[', '>']) { self.external_id(false)? } else { None };
        self.blanks();
        if self.eat("[") {
            while !(self.frames.is_empty() && self.eat("]")) {
                self.unless_missing(Self::step)?;
            }
            self.blanks();
        }
        self.expect(">")?;
        if let Some(file) = file.filter(|_| self.dtd.missing.is_none()) {
            let definition = Definition::File(file.into());
            let subset = Entity { reference: "".into(), definition, in_internal_subset: true };
            self.unless_missing(|parser| {
                let body = parser.enter(&subset)?;
                parser.frames.push(Frame { body, sections: Some(0) });
                Ok(())
            })?;
            while !self.frames.is_empty() {
                self.unless_missing(Self::step)?;
            }
        }
        Ok(())
    }

    /// Without a file, those that include it may not even parse. So reading goes on in the internal subset.
    fn unless_missing(&mut self, work: impl FnOnce(&mut Self) -> Result<(), String>) -> Result<(), String> {
        match work(self) {
            Err(missing) if std::mem::take(&mut self.lacks_a_file) => {
                self.dtd.missing.get_or_insert(missing);
                let internal = self.frames.iter().take_while(|frame| frame.body.file.is_none()).count();
                self.frames.truncate(internal);
                self.expander.leave_to(internal);
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Whether declarations still count.
    pub fn keeps_declarations(&self) -> bool {
        self.dtd.missing.is_none() || self.is_standalone
    }

    /// Reads one declaration, or one thing between them.
    fn step(&mut self) -> Result<(), String> {
        if self.blanks() {
            Ok(())
        } else if self.rest().is_empty() {
            match self.frames.last() {
                Some(Frame { sections: None | Some(0), .. }) => self.pop(),
                Some(_) => return self.expected("`]]>`"),
                None => return self.expected("`]>`"),
            }
            Ok(())
        } else if self.rest().starts_with('%') {
            match self.keeps_declarations() {
                true => self.include(Some(0)),
                false => self.skip_reference(),
            }
        } else if self.eat("<!--") {
            self.until("--")?;
            if self.eat(">") { Ok(()) } else { Err("a comment holds `--`".into()) }
        } else if self.eat("<?") {
            prolog::check_target(&self.token("a name", |_| true)?)?;
            if self.blanks() { self.until("?>").map(drop) } else { self.expect("?>") }
        } else if self.eat("<![") {
            self.section()
        } else if self.open_sections().is_some_and(|open| *open > 0) && self.eat("]]>") {
            self.open_sections().into_iter().for_each(|open| *open -= 1);
            Ok(())
        } else {
            self.declaration()
        }
    }

    /// What the entity holds may rest on the file that is missing.
    fn skip_reference(&mut self) -> Result<(), String> {
        self.expect("%")?;
        self.ncname()?;
        self.expect(";")
    }

    fn declaration(&mut self) -> Result<(), String> {
        // A file's name is relative to where its declaration begins, which may be an entity that ends inside it.
        let base = self.file();
        let Some(keyword) = ["<!ELEMENT", "<!ATTLIST", "<!ENTITY", "<!NOTATION"].into_iter().find(|it| self.eat(it))
        else {
            return self.expected("a declaration");
        };
        self.needed_space()?;
        match keyword {
            "<!ELEMENT" => self.element()?,
            "<!ATTLIST" => self.attribute_list()?,
            "<!ENTITY" => self.entity(base.as_deref())?,
            _ => self.notation()?,
        }
        self.space()?;
        self.expect(">")
    }

    fn open_sections(&mut self) -> Option<&mut usize> {
        self.frames.iter_mut().rev().find_map(|frame| frame.sections.as_mut())
    }

    fn section(&mut self) -> Result<(), String> {
        if self.file().is_none() {
            return Err("the internal subset cannot hold a section that begins with `<![`".into());
        }
        self.space()?;
        let keyword = self.token("INCLUDE or IGNORE", |word| matches!(word, "INCLUDE" | "IGNORE"))?;
        self.space()?;
        self.expect("[")?;
        if keyword == "INCLUDE" {
            self.open_sections().into_iter().for_each(|open| *open += 1);
            return Ok(());
        }
        let mut depth = 1_usize;
        while depth > 0 {
            match self.rest().find(['<', ']']) {
                Some(length) => self.advance(length),
                None if self.frames.last().is_some_and(|frame| frame.sections.is_none()) => {
                    self.pop();
                    continue;
                }
                None => return Err("an IGNORE section lacks its `]]>`".into()),
            }
            if self.eat("<![") {
                depth += 1;
            } else if self.eat("]]>") {
                depth -= 1;
            } else {
                self.advance(1);
            }
        }
        Ok(())
    }
}
