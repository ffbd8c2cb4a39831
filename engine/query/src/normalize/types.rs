//! Sequence types, kind tests and casts.

use std::sync::Arc;

use xweir_xml::{Kind, NodeTest, chars};

use super::annotations::Annotated;
use super::names::XS;
use super::{Normalizer, error};
use crate::atomic::AtomicType;
use crate::plan::{CheckMode, Clause, Expr, Op};
use crate::value::{ItemType, Occurrence, SequenceType, Signature};
use crate::xquery::ast::{self, KindTest};
use crate::{Result, Span, nearest};

/// `value`, checked against its declared type if it has one.
pub(super) fn checked(value: Expr, expected: Option<SequenceType>, mode: CheckMode, role: &str) -> Expr {
    match expected {
        Some(expected) => value.under(Op::Check { expected, mode, role: role.into() }),
        None => value,
    }
}

impl Normalizer<'_> {
    pub(super) fn optional_type(&self, written: &Option<ast::SequenceType>) -> Result<Option<SequenceType>> {
        written.as_ref().map(|written| self.sequence_type(written)).transpose()
    }

    pub(super) fn sequence_type(&self, written: &ast::SequenceType) -> Result<SequenceType> {
        let Some((item, occurrence)) = &written.items else {
            return Ok(SequenceType::new(ItemType::Any, Occurrence::Zero));
        };
        let occurrence = match occurrence {
            ast::Occurrence::One => Occurrence::One,
            ast::Occurrence::ZeroOrOne => Occurrence::Optional,
            ast::Occurrence::ZeroOrMore => Occurrence::Many,
            ast::Occurrence::OneOrMore => Occurrence::AtLeastOne,
        };
        Ok(SequenceType::new(self.item_type(item)?, occurrence))
    }

    pub(super) fn item_type(&self, written: &ast::ItemType) -> Result<ItemType> {
        match written {
            ast::ItemType::Item => Ok(ItemType::Any),
            ast::ItemType::Atomic(name) => self.atomic_type(name, "XPST0051").map(ItemType::Atomic),
            ast::ItemType::Node(test) => self.kind_test(test),
            ast::ItemType::Function { annotations, signature } => {
                self.is_private(annotations, Annotated::FunctionType)?;
                let of = |(parameters, result): &(Vec<ast::SequenceType>, _)| {
                    let parameters = parameters.iter().map(|it| self.sequence_type(it)).collect::<Result<_>>()?;
                    Ok(Arc::new(Signature { name: None, parameters, result: self.sequence_type(result)? }))
                };
                signature.as_deref().map(of).transpose().map(ItemType::Function)
            }
            ast::ItemType::Map(of) => {
                let of = of
                    .as_deref()
                    .map(|(key, value)| Ok(Arc::new((self.atomic_type(key, "XPST0051")?, self.sequence_type(value)?))));
                of.transpose().map(ItemType::Map)
            }
            ast::ItemType::Array(of) => {
                of.as_deref().map(|of| self.sequence_type(of).map(Arc::new)).transpose().map(ItemType::Array)
            }
        }
    }

    fn atomic_type(&self, written: &ast::QName, code: &str) -> Result<AtomicType> {
        let name = self.element_name(written)?;
        let unknown = || {
            format!(
                "there is no atomic type {name}{}",
                nearest(&name.to_string(), AtomicType::all().map(|of| of.to_string()))
            )
        };
        AtomicType::named(&name.local)
            .filter(|_| name.uri == XS)
            .map_or_else(|| error(code, unknown(), written.span), Ok)
    }

    pub(super) fn kind_test(&self, written: &KindTest) -> Result<ItemType> {
        let of_kind = |kind| Ok(ItemType::Node(NodeTest::of_kind(kind)));
        match written {
            KindTest::Node => Ok(ItemType::Node(NodeTest::ANY)),
            KindTest::Text => of_kind(Kind::Text),
            KindTest::Comment => of_kind(Kind::Comment),
            KindTest::NamespaceNode => Ok(ItemType::NamespaceNode),
            KindTest::Document(None) => of_kind(Kind::Document),
            KindTest::Document(Some(root)) => match self.kind_test(root)? {
                ItemType::Node(root) => Ok(ItemType::DocumentOf(root)),
                other => Ok(other),
            },
            KindTest::ProcessingInstruction(None) => of_kind(Kind::ProcessingInstruction),
            KindTest::ProcessingInstruction(Some(target)) if chars::is_ncname(&target.value) => {
                Ok(ItemType::Node(NodeTest::new(Some(Kind::ProcessingInstruction), None, Some(&target.value))))
            }
            KindTest::ProcessingInstruction(Some(target)) => {
                error("XPTY0004", format!("{:?} is not a name", target.value), target.span)
            }
            KindTest::Element { name, type_name, .. } => {
                let name = name.as_ref().map(|name| self.element_name(name)).transpose()?;
                self.annotated(Kind::Element, name, type_name, &["anyType", "untyped"])
            }
            KindTest::Attribute { name, type_name } => {
                let name = name.as_ref().map(|name| self.name(name, "")).transpose()?;
                self.annotated(
                    Kind::Attribute,
                    name,
                    type_name,
                    &["anyType", "anySimpleType", "anyAtomicType", "untypedAtomic"],
                )
            }
            KindTest::SchemaElement(name) | KindTest::SchemaAttribute(name) => {
                error("XPST0008", format!("no schema declares {}", self.element_name(name)?), name.span)
            }
        }
    }

    /// No node is validated, so a test with a type other than those in `untyped` passes none.
    fn annotated(
        &self,
        kind: Kind,
        name: Option<xweir_xml::Name>,
        of: &Option<ast::QName>,
        untyped: &[&str],
    ) -> Result<ItemType> {
        let test = ItemType::Node(name.map_or(NodeTest::of_kind(kind), |name| NodeTest::named(kind, &name)));
        let Some(written) = of else { return Ok(test) };
        match self.element_name(written)? {
            of if of.uri == XS && untyped.contains(&of.local.as_str()) => Ok(test),
            of if of.uri == XS && ["untyped", "anySimpleType"].contains(&of.local.as_str()) => Ok(ItemType::Nothing),
            _ => self.atomic_type(written, "XPST0008").map(|_| ItemType::Nothing),
        }
    }

    pub(super) fn cast_target(&self, target: &ast::SingleType) -> Result<Target> {
        let name = self.element_name(&target.name)?;
        if name.uri == XS && ["anyAtomicType", "anySimpleType", "NOTATION"].contains(&name.local.as_str()) {
            return error("XPST0080", format!("nothing can be cast to {name}"), target.name.span);
        }
        Target::named(&name).map_or_else(|| self.atomic_type(&target.name, "XQST0052").map(Target::One), Ok)
    }

    pub(super) fn cast(&mut self, value: Expr, to: Target, span: Span) -> Expr {
        let by_prefix = || Op::ResolveName { namespaces: self.namespaces.clone(), code: "FORG0001" };
        match to {
            Target::One(AtomicType::QName) => Expr::new(by_prefix(), [value], span),
            Target::One(to) => Expr::new(Op::Cast(to), [value], span),
            Target::List(of) => {
                let (text, token) = (self.temporary("."), self.temporary("."));
                let string = SequenceType::new(ItemType::Atomic(AtomicType::String), Occurrence::Optional);
                let collapsed = Expr::call("fn:normalize-space", [Expr::variable(text, span)], span);
                // An empty list has one empty token, which fails as it should.
                let tokens = Expr::call("fn:tokenize", [collapsed], span);
                let or_empty =
                    Expr::new(Op::If, [tokens.clone().under(Op::Exists), tokens, Expr::variable(text, span)], span);
                let clauses = [
                    Clause::each(text, checked(value, Some(string), CheckMode::Coerce, "a list")),
                    Clause::each(token, or_empty),
                ];
                Expr::flwor(clauses, Expr::variable(token, span).under(Op::Cast(of)), span)
            }
        }
    }
}

/// What a value can be cast to.
#[derive(Clone, Copy)]
pub(super) enum Target {
    One(AtomicType),
    List(AtomicType),
}

impl Target {
    pub fn named(name: &xweir_xml::Name) -> Option<Target> {
        match Some(name.local.as_str()).filter(|_| name.uri == XS)? {
            "anyAtomicType" | "NOTATION" => None,
            "NMTOKENS" => Some(Target::List(AtomicType::NmToken)),
            "IDREFS" => Some(Target::List(AtomicType::IdRef)),
            "ENTITIES" => Some(Target::List(AtomicType::Entity)),
            local => AtomicType::named(local).map(Target::One),
        }
    }
}
