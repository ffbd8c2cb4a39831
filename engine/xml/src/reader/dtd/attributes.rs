//! `<!ATTLIST ..>`: the types and defaults of attributes.

use smol_str::SmolStr;

use super::input::Parser;
use super::{Attribute, AttributeList};
use crate::Role;

const TYPES: [&str; 9] = ["CDATA", "ID", "IDREF", "IDREFS", "ENTITY", "ENTITIES", "NMTOKEN", "NMTOKENS", "NOTATION"];

impl Parser<'_, '_> {
    pub fn attribute_list(&mut self) -> Result<(), String> {
        let element = self.qname()?;
        while self.space()? && !self.rest().starts_with('>') {
            let name = self.qname()?;
            self.needed_space()?;
            let kind = self.attribute_type()?;
            self.needed_space()?;
            let default = self.default()?;
            if self.keeps_declarations() {
                // Hashing the element's name is work too, and it can be as long as the file.
                self.expander.spend(element.len())?;
                self.dtd.attributes.entry(element.as_str().into()).or_default().add(name, &kind, default);
            }
        }
        Ok(())
    }

    /// Empty for a list of choices.
    fn attribute_type(&mut self) -> Result<SmolStr, String> {
        if self.rest().starts_with('(') {
            return self.choices(|parser| parser.token("a name token", |_| true)).map(|()| SmolStr::default());
        }
        let kind = self.token("an attribute's type", |word| TYPES.contains(&word))?;
        if kind == "NOTATION" {
            self.needed_space()?;
            self.choices(Self::ncname)?;
        }
        Ok(kind)
    }

    fn choices(&mut self, choice: impl Fn(&mut Self) -> Result<SmolStr, String>) -> Result<(), String> {
        self.expect("(")?;
        loop {
            self.space()?;
            choice(self)?;
            self.space()?;
            if !self.eat("|") {
                return self.expect(")");
            }
        }
    }

    fn default(&mut self) -> Result<Option<String>, String> {
        if self.eat("#REQUIRED") || self.eat("#IMPLIED") {
            return Ok(None);
        } else if self.eat("#FIXED") {
            self.needed_space()?;
        }
        let (written, mut value) = (self.quoted()?, String::new());
        // Even a standalone document's other files may use their own entities.
        self.dtd.is_standalone = self.is_standalone && self.frames.is_empty();
        let dtd = self.keeps_declarations().then_some(&*self.dtd);
        self.expander.append_value(dtd, &written, &mut value)?;
        self.dtd.is_standalone = self.is_standalone;
        Ok(Some(value))
    }
}

impl AttributeList {
    fn add(&mut self, name: SmolStr, kind: &str, default: Option<String>) {
        if self.declared.contains_key(name.as_str()) {
            return;
        }
        let role = match kind {
            "ID" => Role::Id,
            "IDREF" | "IDREFS" => Role::Reference,
            _ => Role::Plain,
        };
        let attribute =
            Attribute { is_cdata: kind == "CDATA", role, default: default.is_some().then_some(self.defaults.len()) };
        if let Some(value) = default {
            self.binds_a_prefix |= name.starts_with("xmlns");
            self.defaults.push((name.clone(), attribute.normalize(value.into()).into_owned()));
        }
        self.declared.insert(name.as_str().into(), attribute);
    }
}
