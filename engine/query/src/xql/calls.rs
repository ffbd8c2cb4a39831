//! Parses methods and functions, each of which has its own kind of argument.

use xweir_xml::chars;

use super::parser::Parser;
use super::tokens::{Token, leading_name};
use super::tree::{Kind, Method, Name, Property, Selector, Term};
use crate::{Error, Result, nearest};

const METHODS: [(&str, Method); 12] = [
    ("text", Method::Property(Property::Text)),
    ("value", Method::Property(Property::Text)),
    ("rawText", Method::Property(Property::RawText)),
    ("nodeName", Method::Property(Property::NodeName)),
    ("nodeType", Method::Property(Property::NodeType)),
    ("nodeTypeString", Method::Property(Property::NodeTypeString)),
    ("baseName", Method::Property(Property::BaseName)),
    ("prefix", Method::Property(Property::Prefix)),
    ("namespace", Method::Property(Property::Namespace)),
    ("index", Method::Index),
    ("end", Method::End),
    ("count", Method::Count),
];
const FUNCTIONS: &str = "ancestor attribute comment date element false node pi textNode true";
/// `id`, and what Perl's XML::XQL adds to the language.
const UNSUPPORTED: &str = "id DOM_nodeType document eval map new once subst abs chomp chop chr hex int join lc \
    lcfirst length oct ord reverse rindex split sprintf sqrt substr uc ucfirst";

fn method_named(name: &str) -> Option<Method> {
    METHODS.into_iter().find(|known| known.0 == name).map(|known| known.1)
}

impl<'a> Parser<'a> {
    /// Reads `!method()` if it comes next.
    pub fn method_after_bang(&mut self) -> Result<Option<Method>> {
        if self.peek(0) != Token::Symbol("!") {
            return Ok(None);
        }
        let (Token::Name(Name { prefix: None, local }), Token::Symbol("(")) = (self.peek(1), self.peek(2)) else {
            self.advance();
            return Err(self.expected("a method such as `text()` after `!`"));
        };
        let Some(method) = method_named(local) else { return Ok(None) };
        self.advance();
        self.advance();
        self.expect("(")?;
        self.refuse_argument(local)?;
        self.expect(")")?;
        Ok(Some(method))
    }

    /// Reads `name(..)`.
    pub fn call(&mut self, name: &str) -> Result<Kind<'a>> {
        let name_span = self.here();
        self.advance();
        self.expect("(")?;
        let kind = match (name, method_named(name)) {
            ("count", _) if !self.at_closing() => Kind::Method(Some(self.query_argument()?), Method::Count),
            (_, Some(method)) => self.refuse_argument(name).map(|()| Kind::Method(None, method))?,
            ("true" | "false", _) => Kind::Boolean(name == "true"),
            ("textNode", _) => Kind::Select(Selector::Text),
            ("comment", _) => Kind::Select(Selector::Comment),
            ("node", _) => Kind::Select(Selector::Node),
            ("pi", _) => Kind::Select(Selector::Instruction(self.target_argument()?)),
            ("element", _) => Kind::Select(Selector::Element(self.name_argument()?)),
            ("attribute", _) => Kind::Select(Selector::Attribute(self.name_argument()?)),
            ("ancestor", _) => Kind::Ancestor(self.query_argument()?),
            ("date", _) => Kind::Date(self.query_argument()?),
            _ if UNSUPPORTED.split(' ').any(|known| known == name) => {
                return Err(Error::unsupported(format!("the function `{name}()`")).at(name_span));
            }
            _ => {
                let hint = nearest(name, METHODS.iter().map(|known| known.0).chain(FUNCTIONS.split(' ')));
                let message = format!("XQL has no method or function `{name:.60}`{hint}");
                return Err(Error::new("XPST0017", message).at(name_span));
            }
        };
        self.expect(")")?;
        Ok(kind)
    }

    fn at_closing(&self) -> bool {
        self.peek(0) == Token::Symbol(")")
    }

    fn refuse_argument(&self, method: &str) -> Result<()> {
        match (method, self.peek(0)) {
            ("text" | "rawText", Token::Number(_) | Token::Name(_)) => {
                Err(Error::unsupported(format!("an argument to `{method}()`")).at(self.here()))
            }
            _ => Ok(()),
        }
    }

    fn query_argument(&mut self) -> Result<Box<Term<'a>>> {
        self.nested(Self::disjunction).map(Box::new)
    }

    fn name_argument(&mut self) -> Result<Name<'a>> {
        if self.at_closing() {
            return Ok(Name::ANY);
        }
        if let Token::String(text) = self.peek(0)
            && let Some((name, _)) = leading_name(text).filter(|(_, length)| *length == text.len())
        {
            self.advance();
            return Ok(name);
        }
        Err(self.expected("an XML name in quotes, or `)`"))
    }

    fn target_argument(&mut self) -> Result<Option<&'a str>> {
        match self.peek(0) {
            Token::Symbol(")") => Ok(None),
            Token::String(target) if chars::is_ncname(target) => {
                self.advance();
                Ok(Some(target))
            }
            _ => Err(self.expected("a target's name in quotes, or `)`")),
        }
    }
}
