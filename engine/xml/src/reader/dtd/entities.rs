//! `<!ENTITY ..>` and `<!NOTATION ..>`, and the names of the files that they give.

use smol_str::format_smolstr;

use super::input::Parser;
use super::{Definition, Entity};
use crate::chars;
use crate::reader::references::Reference;

impl Parser<'_, '_> {
    /// `base` is the file in which the declaration began.
    pub fn entity(&mut self, base: Option<&str>) -> Result<(), String> {
        let is_parameter = self.eat("%");
        if is_parameter {
            self.needed_space()?;
        }
        let name = self.ncname()?;
        self.needed_space()?;
        let definition = if self.at_quote() {
            let (written, mut text) = (self.quoted()?, String::new());
            self.append_replacement(&written, &mut text)?;
            Definition::Text(text.into())
        } else {
            let file = self.external_id(false)?.unwrap_or_default();
            if self.space()? && !is_parameter && self.eat("NDATA") {
                self.needed_space()?;
                self.ncname()?;
                Definition::Unparsed
            } else {
                let file = join(base.unwrap_or(""), &file);
                self.expander.spend(file.len())?;
                Definition::File(file.into())
            }
        };
        if self.keeps_declarations() {
            let (sign, entities) =
                if is_parameter { ('%', &mut self.parameters) } else { ('&', &mut self.dtd.entities) };
            let reference = format_smolstr!("{sign}{name};");
            entities.entry(name).or_insert(Entity {
                reference,
                definition,
                in_internal_subset: self.frames.is_empty(),
            });
        } else if !is_parameter {
            self.dtd.ignored_entities.insert(name);
        }
        Ok(())
    }

    /// Characters and parameter entities are resolved where an entity is declared, and general ones where it is used.
    fn append_replacement(&mut self, mut written: &str, text: &mut String) -> Result<(), String> {
        while let Some(at) = written.find(['&', '%']) {
            let (before, from_sign) = written.split_at(at);
            text.push_str(before);
            if let Some(rest) = from_sign.strip_prefix('&') {
                let reference;
                (reference, written) = Reference::split(rest, self.expander.is_version_1_1())?;
                match reference {
                    Reference::Numbered(c) => text.push(c),
                    _ => text.push_str(&from_sign[..from_sign.len() - written.len()]),
                }
                continue;
            }
            let name;
            (name, written) = (from_sign[1..].split_once(';').filter(|(name, _)| chars::is_ncname(name)))
                .ok_or("in an entity's value, `%` begins no reference; write `&#37;`")?;
            self.check_reference_is_allowed()?;
            if let Some(body) = self.enter_parameter(name)? {
                self.append_replacement(&body.text[body.start..], text)?;
                self.expander.leave();
            }
        }
        text.push_str(written);
        Ok(())
    }

    pub fn notation(&mut self) -> Result<(), String> {
        self.ncname()?;
        self.needed_space()?;
        self.external_id(true).map(drop)
    }

    /// The system identifier, which only a notation can do without.
    pub fn external_id(&mut self, of_notation: bool) -> Result<Option<String>, String> {
        let keyword = self.token("SYSTEM or PUBLIC", |word| matches!(word, "SYSTEM" | "PUBLIC"))?;
        if keyword == "PUBLIC" {
            self.needed_space()?;
            let is_allowed = |c: &char| c.is_ascii_alphanumeric() || " \r\n-'()+,./:=?;!*#@$_%".contains(*c);
            if let Some(wrong) = self.quoted()?.chars().find(|c| !is_allowed(c)) {
                return Err(format!("a public identifier cannot hold {wrong:?}"));
            }
            if of_notation {
                return (self.space()? && self.at_quote()).then(|| self.quoted()).transpose();
            }
        }
        self.needed_space()?;
        self.quoted().map(Some)
    }
}

/// What `reference`, found in the file `base`, is for the document.
fn join(base: &str, reference: &str) -> String {
    let is_absolute = reference.starts_with('/') || reference.split('/').next().is_some_and(|it| it.contains(':'));
    match base.rfind(['/', '\\']) {
        Some(slash) if !is_absolute => [&base[..=slash], reference].concat(),
        _ => reference.into(),
    }
}
