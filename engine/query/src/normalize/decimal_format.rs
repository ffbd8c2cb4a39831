//! The decimal formats of a module. They reach `fn:format-number` as literal arguments, so a plan's key covers them.

use xweir_xml::Name;

use super::error;
use crate::atomic::Atomic;
use crate::functions::DecimalFormat;
use crate::plan::{Expr, Namespaces, Op};
use crate::xquery::ast;
use crate::{Result, Span};

#[derive(Clone, Default)]
pub struct DecimalFormats {
    declared: Vec<Declared>,
}

#[derive(Clone)]
struct Declared {
    name: Option<Name>,
    format: DecimalFormat,
    may_repeat: bool,
}

impl DecimalFormats {
    /// A name may be declared again if either declaration says `may_repeat`, and then the later one holds.
    pub fn declare(
        &mut self,
        name: Option<Name>,
        properties: &[(ast::Text, ast::Text)],
        may_repeat: bool,
        span: Span,
    ) -> Result<()> {
        if !may_repeat && self.declared.iter().any(|known| known.name == name && !known.may_repeat) {
            return error("XQST0111", "the prolog declares this decimal format twice", span);
        }
        let mut format = DecimalFormat::default();
        for (index, (property, value)) in properties.iter().enumerate() {
            if properties[..index].iter().any(|(earlier, _)| earlier.value == property.value) {
                return error("XQST0114", format!("{} is given twice", property.value), property.span);
            }
            format.set(&property.value, &value.value).map_err(|error| error.at(value.span))?;
        }
        format.check().map_err(|error| error.at(span))?;
        self.declared.retain(|known| known.name != name);
        self.declared.push(Declared { name, format, may_repeat });
        Ok(())
    }

    /// Adds to the two or three arguments of a call to `fn:format-number` the formats that it may ask for.
    pub fn append_to(&self, args: &mut Vec<Expr>, namespaces: &Namespaces, span: Span) {
        let default = self.declared.iter().find(|known| known.name.is_none());
        let mut added = default.map(|known| known.format.clone()).unwrap_or_default().arguments("").to_vec();
        if args.len() == 3 {
            for (name, format) in self.declared.iter().filter_map(|known| Some((known.name.as_ref()?, &known.format))) {
                added.extend(spellings(name, namespaces).flat_map(|spelling| format.arguments(&spelling)));
            }
        } else if default.is_some() {
            args.push(Expr::new(Op::Sequence, [], span));
        } else {
            return;
        }
        args.extend(added.into_iter().map(|text| Expr::literal(Atomic::String(text), span)));
    }
}

/// Every way to write `name` here, since the call may work its name out as it runs.
fn spellings(name: &Name, namespaces: &Namespaces) -> impl Iterator<Item = String> {
    let prefixes = namespaces.iter().enumerate().filter(|(at, (prefix, uri))| {
        let is_hidden = || namespaces[at + 1..].iter().any(|(inner, _)| inner == prefix);
        *uri == name.uri && !uri.is_empty() && !prefix.is_empty() && !is_hidden()
    });
    (prefixes.map(|(_, (prefix, _))| format!("{prefix}:{}", name.local)))
        .chain(name.uri.is_empty().then(|| name.local.to_string()))
        .chain([format!("Q{{{}}}{}", name.uri, name.local)])
}
