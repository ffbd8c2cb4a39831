//! An XQL query as it was written.

use crate::Span;
use crate::xquery::ast::Comparison;

pub struct Term<'a> {
    pub kind: Kind<'a>,
    pub span: Span,
}

pub enum Kind<'a> {
    String(&'a str),
    Number(&'a str),
    Boolean(bool),
    Date(Box<Term<'a>>),

    Context,
    Parent,
    Select(Selector<'a>),
    Ancestor(Box<Term<'a>>),
    Group(Box<Term<'a>>),
    Filtered(Box<Term<'a>>, Vec<Filter<'a>>),
    /// Has a root or at least two steps.
    Path {
        rooted: bool,
        steps: Vec<Step<'a>>,
    },
    /// `subject!method()`, or with no subject `method()`.
    Method(Option<Box<Term<'a>>>, Method),

    Compare(Box<Compare<'a>>),
    Intersect(Vec<Term<'a>>),
    Union(Vec<Term<'a>>),
    Not(Box<Term<'a>>),
    And(Vec<Term<'a>>),
    Or(Vec<Term<'a>>),
}

pub struct Step<'a> {
    pub after_double_slash: bool,
    pub term: Term<'a>,
}

#[derive(Clone, Copy)]
pub enum Selector<'a> {
    Element(Name<'a>),
    Attribute(Name<'a>),
    Text,
    Comment,
    Instruction(Option<&'a str>),
    Node,
}

/// Either part may be `*`.
#[derive(Clone, Copy, PartialEq)]
pub struct Name<'a> {
    pub prefix: Option<&'a str>,
    pub local: &'a str,
}

impl Name<'_> {
    pub const ANY: Name<'static> = Name { prefix: None, local: "*" };
}

pub enum Filter<'a> {
    Test(Term<'a>),
    /// Inclusive ranges; a single index is a range from itself to itself.
    Subscript(Vec<(i64, i64)>, Span),
}

#[derive(Clone, Copy)]
pub enum Method {
    Property(Property),
    Index,
    End,
    Count,
}

/// What a method reads from one node, whatever set it is in.
#[derive(Clone, Copy, PartialEq)]
pub enum Property {
    Text,
    RawText,
    NodeName,
    NodeType,
    NodeTypeString,
    BaseName,
    Prefix,
    Namespace,
}

pub struct Compare<'a> {
    pub left: Term<'a>,
    pub operator: Operator,
    pub right: Term<'a>,
    pub for_all: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Operator {
    pub comparison: Comparison,
    pub ignores_case: bool,
}

impl Term<'_> {
    /// Whether, as a filter, it depends on the place of the tested node among the others.
    pub fn is_positional(&self) -> bool {
        match &self.kind {
            Kind::Method(None, method) => !matches!(method, Method::Property(_)),
            Kind::Method(Some(inner), _) | Kind::Date(inner) | Kind::Group(inner) | Kind::Not(inner) => {
                inner.is_positional()
            }
            Kind::Filtered(base, _) => base.is_positional(),
            Kind::Path { rooted: false, steps } => steps[0].term.is_positional(),
            Kind::Compare(compare) => compare.left.is_positional() || compare.right.is_positional(),
            Kind::Intersect(terms) | Kind::Union(terms) | Kind::And(terms) | Kind::Or(terms) => {
                terms.iter().any(Term::is_positional)
            }
            _ => false,
        }
    }

    /// What a step selects, before its filters.
    pub fn selector(&self) -> Option<Selector<'_>> {
        match &self.kind {
            Kind::Select(selector) => Some(*selector),
            Kind::Filtered(base, _) => base.selector(),
            _ => None,
        }
    }
}
